"""One loop for all that is not a fast step, so that f and the prox are compiled once for it.

The start, the line searches and the measurements are phases. A phase proposes a point, the loop
takes the prox and evaluates f there, and the phase digests the result and names the next phase.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax import tree, varying
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.metric import Metric
from jaxadareg._problem.objective import Objective
from jaxadareg._problem.point import Evaluation, Point, certify, slope_squares, stationarity
from jaxadareg._solvers.state import Limits, S, State, WarmStart

# f at the start, perhaps again at its projection, and one step that gives a certificate.
_LEAST_EVALS = 3

# The phases. READY says that none is pending.
READY, START, SEARCH, LOOK_AHEAD, APG_ITER, CHECK, EQUILIBRATE, FAR = np.arange(8, dtype=np.int32)
STARTING = START, SEARCH, LOOK_AHEAD


class Setup(NamedTuple):
    """What stays the same while the phases run."""

    objective: Objective
    metric: Metric
    limits: Limits
    warm: WarmStart | None


class Probing(NamedTuple):
    """The search for new scales."""

    draft: PyTree  # D·√L
    largest: Array  # entry of (x, ∇f/L) in those scales, or 0 at first
    retreat: Array  # the factor on the length of a probe
    has_left_domain: Array


class Work(NamedTuple):
    """What the phases keep between their evaluations."""

    phase: Array
    count: Array  # type: ignore[assignment]  # of the evaluations in this phase
    held: Point  # what each trial is compared with: at first, the state's point
    lipschitz: Array  # the next L to try
    failed: Array  # the largest L that has failed, or 0
    growth: Array  # the factor by which to move L if the curvature gives no lead
    passes: Array  # whether APGIter's trial has passed its tests so far
    far_slope: Array  # of φ far ahead, or 0 if it is unknown
    probing: Probing


class Job(NamedTuple, Generic[S]):
    state: S
    work: Work

    def going_on(self, state: S | None = None, **changes: PyTree) -> "Job[S]":
        return Job(self.state if state is None else state, self.work._replace(**changes))

    def ended(self) -> "Job[S]":
        return self.going_on(phase=READY)


class Proposal(NamedTuple):
    """The point x_k + share·(prox(u, t) − x_k), with x_k the round's and t = 1/`stiffness`.

    u is `origin`, less t·∇f at the held point if it `descends`.
    """

    origin: PyTree
    stiffness: Array
    lipschitz: Array  # which the trial is measured with
    descends: Array | bool = False
    skips_prox: Array | bool = False
    share: Array | float = 1.0


class Trial(NamedTuple):
    """An evaluated proposal beside the held point. Inner products are divided by unit²."""

    point: Point
    lipschitz: Array
    unit: Array
    largest: tuple[Array, Array]  # entries of x, and of ∇f/L
    ss: Array  # s is the move from the held point
    sy: Array  # y is the change in ∇f/L
    yy: Array
    s_norm: Array
    y_norm: Array
    slope_s: Array  # ⟨∇f/L at the held point, s⟩
    subgrad_s: Array  # ⟨ξ/L, s⟩
    subgrad_from_anchor: Array  # ⟨ξ/L, x − x_0⟩, with x_0 the round's
    held_size: Array
    mapping_norm: Array  # ‖g_L‖ at the held point, if the trial is its T_L
    euclidean_mapping_norm: Array
    residual: Array  # the trial's, in the metric

    def in_units_of_f(self, product: Array) -> Array:
        return self.lipschitz * self.unit * product * self.unit

    def value_noise(self, held: Point) -> Array:
        """`point.value_noise` at the held point, for the trial's L."""
        size = self.in_units_of_f(self.held_size)
        return 8 * tree.epsilon(held.x) * (jnp.abs(held.value) + size)


class Phase(NamedTuple):
    code: np.int32
    propose: Callable[[Setup, Job], Proposal]
    digest: Callable[[Setup, Job, Trial], Job]


def gradient_step(job: Job, lipschitz: Array) -> Proposal:
    """T_L of the held point."""
    return Proposal(job.work.held.x, lipschitz, lipschitz, descends=True)


def run_phases(setup: Setup, phases: Sequence[Phase], state: State, first: Array) -> Job:
    """From the phase `first` until nothing is pending, or the budget is spent."""
    zero = jnp.zeros_like(state.lipschitz)
    probing = Probing(state.scales, zero, zero + 1, zero > 0)
    work = Work(
        first, jnp.int32(0), state.point, state.lipschitz, zero, zero, zero > 0, zero, probing
    )
    budget = jnp.maximum(setup.limits.max_evals, _LEAST_EVALS)

    def is_due(job: Job) -> Array:
        return (job.work.phase != READY) & (job.state.num_evals < budget)

    def advance(job: Job) -> Job:
        active = [job.work.phase == phase.code for phase in phases]
        proposals = [phase.propose(setup, job) for phase in phases]
        trial = _evaluate(setup, job, _merged(proposals[0], active, proposals))
        state = replace(job.state, num_evals=job.state.num_evals + 1)
        job = job.going_on(state, count=job.work.count + 1)
        return _merged(job, active, [phase.digest(setup, job, trial) for phase in phases])

    return varying.while_loop(is_due, advance, Job(state, work))


def _merged(default: PyTree, active: Sequence[Array], options: Sequence[PyTree]) -> PyTree:
    """The active option. A leaf costs nothing for the options that leave it at its default."""

    def merge(leaf: Array, *others: Array) -> Array:
        merged = leaf
        for is_active, other in zip(active, others, strict=True):
            merged = merged if other is leaf else jnp.where(is_active, other, merged)
        return merged

    return jax.tree.map(merge, default, *options)


def _evaluate(setup: Setup, job: Job, proposal: Proposal) -> Trial:
    origin, stiffness, lipschitz, descends, skips_prox, share = proposal
    step = 1 / stiffness
    source = tree.where(
        descends, tree.sub(origin, setup.metric.step(step, job.work.held.grad)), origin
    )
    output = setup.objective.term.prox(source, step, setup.metric.weights)
    x = tree.where(skips_prox, source, output)
    x_k = job.state.round.x
    x = tree.where(share == 1, x, tree.add_scaled(x_k, share, tree.sub(x, x_k)))
    subgrad = setup.metric.slope(stiffness, tree.sub(source, x))
    reached = Evaluation(x, *setup.objective.value_and_grad(x), subgrad)
    return _compare(setup.metric, job.work.held, job.state.round.anchor, reached, lipschitz)


def _compare(metric: Metric, held: Point, anchor: PyTree, reached: Evaluation, L: Array) -> Trial:
    before, after, pull = (
        metric.step(1 / L, g) for g in (held.grad, reached.grad, reached.subgrad)
    )
    s, y = tree.sub(reached.x, held.x), metric.step(1 / L, tree.sub(reached.grad, held.grad))
    vectors = reached.x, after, held.x, before
    largest = tree.maxima(*(tree.moduli(metric.from_x(vector)) for vector in vectors))
    unit = tree.as_unit(jnp.maximum(jnp.maximum(*largest[:2]), jnp.maximum(*largest[2:])))

    pairs = (s, s), (s, y), (y, y), (before, s), (pull, s), (pull, tree.sub(reached.x, anchor))
    *products, x_squares, step_squares = metric.products(
        unit, *pairs, (held.x, held.x), (before, before)
    )
    mapping, gap = (stationarity(g, reached.subgrad) for g in (held.grad, reached.grad))
    slopes = (mapping, metric.units), (mapping, None), (gap, metric.units)
    squares = (slope_squares(slope, factors, L, unit) for slope, factors in slopes)
    point, sums, roots = certify(
        reached, metric, L, unit, *products, tree.add(x_squares, step_squares), *squares
    )
    norms = (L * unit * root for root in roots[-3:])
    measures = *sums[:3], roots[0], roots[2], *sums[3:-3], *norms
    return Trial._make((point, L, unit, tuple(largest[:2]), *measures))
