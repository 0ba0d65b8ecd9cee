"""A cycle by primal-dual steps, for a large x whose gradient and K are cheap.

A step is a linearised cycle with the penalty σ: that of Condat and Vũ (2013), with Chen, Lan and
Ouyang's momentum on f (2014). It needs no sum over x, so it costs a fraction of the solver's. The
steps run in epochs, each of which restarts the momentum. The cycle is judged like any other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import decided, unrolled_while
from jaxadareg._jax.jaxprs import reads
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian.descent import Orders
from jaxadareg._lagrangian.newton import MOST_UNKNOWNS
from jaxadareg._lagrangian.step_sizes import StepSizes
from jaxadareg._lagrangian.subproblem import Envelope, Outcome, Split, Subproblem
from jaxadareg._problem.coupling import CompositeObjective, Rows
from jaxadareg._problem.metric import divided
from jaxadareg._problem.point import in_range
from jaxadareg._run.history import History
from jaxadareg._run.log import Log
from jaxadareg._solvers.shortcuts.choice import quasi_newton_pays

_RELAXATION = 1.5  # The most that Condat's theorem allows for these steps.
# The first cycle aims to cut its residual to the first share. Later ones aim at one stage of the
# verdict, since longer stages would hide how sensitive x has become. The last share is enough.
_FIRST_FALL, _FALL, _ENOUGH_FALL = 0.02, 0.1, 1 / 3
# A residual that grows so much shows steps that are too long, and the cycle is void.
_BLOW_UP = 10


def applies(problem: CompositeObjective, x: PyTree) -> bool:
    """K is affine if its adjoint does not depend on x."""
    forward, backward = problem.coupling.forward, problem.coupling.backward
    x_at = range(len(backward.constants), len(backward.constants) + len(jax.tree.leaves(x)))
    if tree.size(x) <= MOST_UNKNOWNS or reads(backward.program.jaxpr, x_at):
        return False
    return not quasi_newton_pays(problem.plain, x, forward, backward)


class _Pair(NamedTuple):
    x: PyTree
    mean: PyTree  # of the epoch's x, which is the better estimate
    duals: Rows
    log: Log


class _Unrelaxed(NamedTuple):
    """One step, before it is relaxed."""

    x: PyTree
    subgrad: PyTree  # of Ψ at x
    parts: Split
    mapping: PyTree  # the sum of the slopes that moved x
    log: Log


class _Cycle(NamedTuple):
    x: PyTree
    subgrad: PyTree
    target: Rows
    duals: Rows
    sizes: StepSizes
    first_residual: Array
    residual: Array
    log: Log


def descend(
    problem: CompositeObjective,
    subproblem: Subproblem,
    sizes: StepSizes,
    orders: Orders,
    log: Log,
    unroll: int | None,
) -> tuple[Outcome, StepSizes, Log]:
    """The outcome, the sizes for the next cycle, and the log with the cycle's steps in it."""
    x, duals, unknown = subproblem.centre, subproblem.duals, jnp.full_like(sizes.sigma, jnp.inf)
    fall = jnp.where(orders.excess > 1, jnp.maximum(0.5 / orders.excess, _FALL), _FALL)
    fall = jnp.where(orders.excess < jnp.inf, fall, _FIRST_FALL)

    def spent(now: _Cycle) -> Array:
        return now.log.num_evals - log.num_evals

    def goal(now: _Cycle) -> Array:
        return jnp.maximum(fall * now.first_residual, orders.least_goal)

    def is_due(now: _Cycle) -> Array:
        is_short = (now.residual > goal(now)) & (now.residual < _BLOW_UP * now.first_residual)
        return (spent(now) == 0) | (is_short & (spent(now) < orders.max_evals))

    def epoch(now: _Cycle) -> _Cycle:
        """The first has no steps, and only measures the start."""
        length = jnp.minimum(now.sizes.epoch, orders.max_evals - spent(now))
        end = _epoch(problem, now, jnp.where(spent(now) > 0, length - 1, 0), orders, unroll)
        return _after_epoch(problem, now, end, orders.stiffness)

    last = varying.while_loop(
        is_due, epoch, _Cycle(x, x, duals, duals, sizes, unknown, unknown, log)
    )
    slack = jnp.where(last.residual <= _BLOW_UP * last.first_residual, 0, unknown)
    has_arrived = last.residual <= jnp.maximum(goal(last), _ENOUGH_FALL * last.first_residual)
    found, count = (last.x, last.x, last.target, last.duals, last.subgrad), spent(last)
    outcome = Outcome(*found, (slack, slack), unknown, has_arrived, count, count)
    return outcome, last.sizes, last.log.spent(-count, -count)


def _move(problem: CompositeObjective, sizes: StepSizes, now: _Pair, share: Array) -> _Unrelaxed:
    """f is evaluated this `share` of the way from the mean to x, and limits the step by as much."""
    (x, mean, duals, log), coupling, metric = now, problem.coupling, sizes.metric(problem, now.x)
    value, grad = problem.plain.value_and_grad(ahead := _toward(mean, share, x))
    stiffness = in_range(share * sizes.lipschitz + sizes.sigma * sizes.squared_norm)
    slope = tree.add(grad, coupling.adjoint(x, duals))
    source = tree.sub(x, metric.step(1 / stiffness, slope))
    new = decided(problem.plain.term.prox(source, 1 / stiffness, metric.weights))
    subgrad = metric.slope(stiffness, tree.sub(source, new))

    image = coupling.forward(decided(tree.add(new, tree.sub(new, x))))
    parts = Envelope(coupling.term, duals, sizes.row_units(duals), sizes.sigma).split(image)
    mapping, log = tree.add(slope, subgrad), log.spent(1, 1)
    if log.history is not None:
        figures = tree.norm(mapping), problem.total(ahead, value), sizes.lipschitz, sizes.sigma
        log = log.with_row(History(*figures, log.num_evals, log.num_steps))
    return _Unrelaxed(new, subgrad, parts, mapping, log)


def _toward(start: PyTree, share: Array | float, end: PyTree) -> PyTree:
    return start if start is end else tree.add_scaled(start, share, tree.sub(end, start))


def _epoch(
    problem: CompositeObjective, start: _Cycle, length: Array, orders: Orders, unroll: int | None
) -> _Pair:
    sizes, before = start.sizes, start.log.num_steps
    # With a smaller share, K and no longer f would limit the step.
    least = jnp.fmin(sizes.sigma * sizes.squared_norm / sizes.lipschitz, 1)

    def step(now: _Pair) -> _Pair:
        share = jnp.maximum(2 / (now.log.num_steps - before + 2).astype(least.dtype), least)
        move = _move(problem, sizes, now, share)
        x, duals = _toward((now.x, now.duals), _RELAXATION, (move.x, move.parts.duals))
        mean = _toward(now.mean, share, move.x)
        return _Pair(x, mean, duals, move.log.reported(orders.reading))

    first = _Pair(start.x, start.x, start.duals, start.log)
    return unrolled_while(lambda now: now.log.num_steps < before + length, step, first, unroll)


def _after_epoch(
    problem: CompositeObjective, start: _Cycle, end: _Pair, stiffness: Array
) -> _Cycle:
    """One plain step from the mean gives a pair that can be judged, and its residual."""
    sizes, metric = start.sizes, start.sizes.metric(problem, start.x)
    move = _move(problem, sizes, end._replace(x=end.mean), jnp.ones_like(stiffness))
    duals, rows = move.parts.duals, sizes.row_units(start.duals)
    way, length, slope = tree.norms(
        metric.from_x(tree.sub(move.x, start.x)), metric.from_x(move.x), metric.to_x(move.mapping)
    )
    dual_way, dual_step = tree.norms(
        *(divided(tree.sub(duals, earlier), rows) for earlier in (start.duals, end.duals))
    )
    residual = jnp.hypot(slope, stiffness / sizes.sigma * dual_step)
    # The rounding of x, times σ·‖K‖², must stay well below the residual.
    highest = residual / (10 * tree.epsilon(way) * length * sizes.squared_norm)
    sizes, first = tree.where(
        start.first_residual == jnp.inf,
        (sizes, residual),
        (sizes.after_epoch(way, dual_way, highest), start.first_residual),
    )
    return _Cycle(move.x, move.subgrad, move.parts.target, duals, sizes, first, residual, move.log)
