"""Algorithm 1, APGIter: one step of Nesterov's method on φ + σ‖x − x_0‖²/2.

A trial evaluates f at four points in turn: y, z, the regularised step from z, and T_L(z). It
departs from print only in that each test allows for rounding, a trial fails where f is not finite,
and the search gives up after `MAX_TRIALS` or when the budget ends.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import decided
from jaxadareg._problem.point import Point, in_range, stationarity
from jaxadareg._solvers import phases
from jaxadareg._solvers.paper.pg_iter import MAX_TRIALS, fits, next_lipschitz
from jaxadareg._solvers.phases import Job, Phase, Proposal, Setup, Trial
from jaxadareg._solvers.settings import Settings
from jaxadareg._solvers.state import S, State

_Y, _Z, _REGULARIZED, _PLAIN = range(4)
_STAGES = 4


class Step(NamedTuple):
    """What a finished APGIter hands to the algorithm around it."""

    iterate: Point  # x_{k+1}
    output: Point  # T_M(x_{k+1}), where the trial went on to evaluate it
    has_output: Array
    mapping_norm: Array  # ‖g_M(x_{k+1})‖, or infinity if no L passed


DescentTest = Callable[[Setup, Point, Trial], Array]


def apg_iter(
    settings: Settings,
    stepped: Callable[[Setup, S, Step], S],
    third_test: DescentTest | None = None,
) -> Phase:
    """`stepped` is the algorithm around it."""
    return Phase(
        phases.APG_ITER, _propose, functools.partial(_digest, settings, stepped, third_test)
    )


def evals_per_trial(test_descent: bool) -> int:
    """Without the third test, T_L(z) is evaluated only as the last output of a solve."""
    return _STAGES if test_descent else _STAGES - 1


def _gain(state: State) -> Array:
    """Line 5, times σ."""
    weight = state.round.weight
    c = 2 * (state.sigma / state.round.lipschitz) * (1 + weight)
    return (c + jnp.sqrt(c) * jnp.sqrt(c + 4 * weight)) / 2


def _propose(setup: Setup, job: Job) -> Proposal:
    state, held, stage = job.state, job.work.held, job.work.count % _STAGES
    anchor, _, shift, weight, L = state.round
    is_first, gain = weight == 0, _gain(state)
    sigma = jnp.where(stage == _PLAIN, 0, state.sigma)
    stiffness, share = state.sigma * (1 + weight) / weight, gain / (weight + gain)
    # Lines 1 and 6: v by Remark 3.2, and y between x_k and v.
    origin = tree.where(is_first, anchor, tree.sub(anchor, shift))
    y = Proposal(
        origin, jnp.where(is_first, L, stiffness), L, False, is_first, jnp.where(is_first, 1, share)
    )
    # Lines 7 and 8: T^σ_{L+σ} of y and of z, and T_L(z).
    origin = tree.add_scaled(held.x, sigma / (L + sigma), tree.sub(anchor, held.x))
    return tree.where(stage == _Y, y, Proposal(origin, L + sigma, L, descends=True))


def _digest(
    settings: Settings,
    stepped: Callable[[Setup, S, Step], S],
    third_test: DescentTest | None,
    setup: Setup,
    job: Job,
    trial: Trial,
) -> Job:
    (state, work), stage = job, (job.work.count - 1) % _STAGES
    third = third_test is None or third_test(setup, work.held, trial)
    passes = ((stage == _Y) | work.passes) & _passes(stage, work.held, trial, third)
    is_last, norm = stage == _PLAIN, trial.mapping_norm
    if third_test is None:
        norm = jnp.where(is_last, norm, _mapping_norm(setup, work.held, trial.lipschitz))
        is_last |= (stage == _REGULARIZED) & ~(passes & (norm <= setup.limits.tolerance))
    is_done = is_last & (passes | (work.count >= MAX_TRIALS * _STAGES))

    passes = decided(passes)
    # Lines 2 and 4.
    raised = in_range(settings.gamma_inc * trial.lipschitz)
    retrying = replace(state, round=state.round._replace(lipschitz=raised))
    state = tree.where(
        is_last, tree.where(passes, _advanced(settings, setup, job), retrying), state
    )
    has_output = (stage == _PLAIN) & passes & trial.point.is_finite
    step = Step(work.held, trial.point, has_output, jnp.where(passes, norm, jnp.inf))
    finished = replace(state, lipschitz=trial.lipschitz, num_steps=state.num_steps + 1)
    return job.going_on(
        tree.where(is_done, stepped(setup, finished, step), state),
        phase=jnp.where(is_done, phases.READY, work.phase),
        count=work.count + jnp.where(is_last, _PLAIN - stage, 0),
        held=tree.where(stage <= _Z, trial.point, work.held),
        passes=passes,
    )


def _passes(stage: Array, held: Point, trial: Trial, third: Array | bool) -> Array:
    """Line 9, as far as this stage can tell."""
    passes = jnp.where(stage == _PLAIN, third, fits(held, trial))
    passes = jnp.where(stage == _Z, trial.point.is_finite & _is_cocoercive(trial), passes)
    return jnp.where(stage == _Y, jnp.isfinite(trial.point.value), passes)


def _is_cocoercive(trial: Trial) -> Array:
    """The first test, ⟨Δg, Δx⟩ ≥ ‖Δg‖²/L, as ‖Δg/L − Δx/2‖ ≤ ‖Δx/2‖ plus rounding."""
    length = trial.s_norm
    rounding = 2 * tree.epsilon(length) * (length + trial.point.size * (1 / trial.unit))
    return trial.yy - trial.sy <= rounding * (length + rounding)


def descends(setup: Setup, z: Point, trial: Trial, rise_of_psi: Array | float = jnp.inf) -> Array:
    """The third test, φ(T_L(z)) ≤ φ(z). A bound from convexity serves without the values of Ψ."""
    rise = jnp.fmin(trial.in_units_of_f(trial.subgrad_s), rise_of_psi) + (
        trial.point.value - z.value
    )
    return jnp.isfinite(trial.point.value) & (rise <= trial.value_noise(z))


def descends_by_value(setup: Setup, z: Point, trial: Trial) -> Array:
    term = setup.objective.term
    rise = term.value(trial.point.x) - term.value(z.x) if term.has_value else jnp.inf
    return descends(setup, z, trial, rise)


def _mapping_norm(setup: Setup, z: Point, lipschitz: Array) -> Array:
    """‖g_L(z)‖ with no evaluation, in the Euclidean norm."""
    source = tree.add_scaled(z.x, -1 / lipschitz, z.grad)
    x = setup.objective.term.prox(source, 1 / lipschitz, None)
    return tree.norm(stationarity(z.grad, tree.scale(lipschitz, tree.sub(source, x))))


def _advanced(settings: Settings, setup: Setup, job: Job) -> State:
    """Lines 11 to 13."""
    state, z, gain = job.state, job.work.held, _gain(job.state)
    anchor, _, shift, weight, M = state.round
    share = gain / (1 + weight + gain)
    kept = tree.where(weight == 0, tree.zeros_like(shift), tree.scale(1 - share, shift))
    shift = tree.add(kept, setup.metric.step(share / state.sigma, z.grad))
    round_ = state.round._make((anchor, z.x, shift, weight + gain, next_lipschitz(settings, M)))
    return replace(state, round=round_)
