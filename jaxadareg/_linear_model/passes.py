"""Passes on the working set, with one gradient of the full problem between them.

With a Gram matrix a pass minimises a quadratic model, which makes this a proximal Newton method.
Nothing here is certified: the solver goes on from the result, on the full problem.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._jax import tree
from jaxadareg._jax.control import NEVER, once_if
from jaxadareg._jax.tree import PyTree
from jaxadareg._linear_model import subproblem, working_set
from jaxadareg._linear_model.design import Design
from jaxadareg._linear_model.frame import Frame, shifted, tilted
from jaxadareg._linear_model.restriction import restricted
from jaxadareg._linear_model.working_set import WorkingSet
from jaxadareg._problem.metric import divided, metric_of
from jaxadareg._problem.objective import Objective, TracedTerm
from jaxadareg._problem.point import Point, in_range
from jaxadareg._run import loop
from jaxadareg._solvers.shortcuts import lbfgs
from jaxadareg._solvers.shortcuts.memory import blank_memory
from jaxadareg._solvers.state import AdaRegState, Limits, cold_start
from jaxadareg._stop.accuracy import targets_for
from jaxadareg._stop.request import Request

# While the set or the model may still change, a pass lowers the residual by this factor only.
_FALL = 0.03
# A column counts as urgent once its slope is within this factor of moving it off 0.
_ALMOST = 1.25
_IDLE_PASSES, _PASS_STEPS, _BACKTRACKS = 3, 1000, 12
# So many steps in a row that gain little mean that rounding is in the way.
_MOST_SETBACKS = 25
# Two to begin with, and one pass's search.
LEAST_EVALS = 2 + _BACKTRACKS
# With the default stop, steps on a Gram matrix aim at this relative residual, or at the rounding
# floor. Other steps cost about as much as the stop's products, which gain digits faster.
_GRAM_AIM = 1e-11


class Model(NamedTuple):
    design: Design
    term: TracedTerm
    frame: Frame
    request: Request


class Fit(NamedTuple):
    """An x in the frame, with its predictions."""

    x: PyTree
    z: Array
    value: Array
    slopes: Array  # of the loss


class Review(NamedTuple):
    grad: PyTree
    urges: Array  # of each column to leave 0
    residual: Array  # in the user's coordinates
    scaled_residual: Array
    size: Array


class Pass(NamedTuple):
    fit: Fit
    review: Review
    working: WorkingSet
    state: AdaRegState  # on the working set
    curvature: Array  # along a typical entry, in the centred scales
    first_norm: Array
    lowest: Array
    idle_passes: Array
    num_evals: Array


def run(model: Model, x0: PyTree) -> Pass:
    design, none = model.design, jnp.int32(0)
    w, b = design.split(x0)
    z = jnp.zeros((design.matrix.shape[0], *w.shape[1:]), w.dtype)
    z = once_if(jnp.any(w != 0), lambda _: design.predictions(w, None), z)
    fit = _fit(design, shifted(design, model.frame.means, x0), z if b is None else z + b)
    curvature = in_range(model.frame.centred.level * loss_curvature(design, fit))
    whole = working_set.dense_matrix(design, model.frame.means) if design.is_whole else None
    review = _reviewed(model, whole, fit, curvature)

    working = working_set.empty(design, z)
    few = _taken(design, working.indices, x0)
    method = model.request.solver.method(
        Objective(design.loss, model.term, False), few, has_given_scales=True
    )
    state = replace(method.blank_state(few, cold_start(few, True)), lipschitz=curvature)
    state = replace(state, deadline=jnp.int32(NEVER))  # The safeguard is for the full problem.
    figures = curvature, review.residual, review.scaled_residual
    first = Pass(fit, review, working, state, *figures, none, none + 2)
    is_due = functools.partial(_is_due, model)
    return lax.while_loop(is_due, functools.partial(_next_pass, model, whole), first)


def _fit(design: Design, x: PyTree, z: Array) -> Fit:
    value, _, slopes = design.loss(z)
    return Fit(x, z, value, slopes)


def loss_curvature(design: Design, fit: Fit) -> Array:
    """The mean second derivative of the loss, from one more evaluation."""
    size = jnp.maximum(
        tree.max_abs(fit.z), jnp.abs(fit.value) / tree.as_unit(jnp.sum(jnp.abs(fit.slopes)))
    )
    stride = tree.epsilon(fit.z) ** (1 / 3) * jnp.where(size > 0, size, 1)
    noise = tree.noise_like(fit.z)
    change = design.loss(fit.z + stride * noise)[2] - fit.slopes
    measured = tree.dot(change, noise) / (stride * tree.squared_norm(noise))
    return jnp.where(measured > 0, measured, tree.max_abs(fit.slopes) / tree.as_unit(size))


def _reviewed(model: Model, whole: Array | None, fit: Fit, curvature: Array) -> Review:
    design, means, metric = (
        model.design,
        model.frame.means,
        metric_of(model.term, model.frame.centred.scales),
    )
    if whole is None:
        total = jnp.sum(fit.slopes, axis=0) if design.has_intercept else None
        grad = tilted(design, -means, design.joined(fit.x, design.correlations(fit.slopes), total))
    else:
        grad = subproblem.gradient(design, whole, fit.slopes, fit.x)

    def move(boost: float) -> PyTree:
        source = tree.sub(fit.x, metric.step(boost / curvature, grad))
        return tree.sub(fit.x, model.term.prox(source, 1 / curvature, metric.weights))

    mapping = metric.slope(curvature, move(1))
    urges = jnp.abs(design.split(metric.from_x(move(_ALMOST)))[0])
    urges = jnp.max(urges.reshape(len(urges), -1), axis=1)
    return Review(
        grad=grad,
        urges=urges / tree.as_unit(jnp.max(urges)),
        residual=tree.norm(tilted(design, means, mapping)),
        scaled_residual=tree.norm(tree.times(metric.scales, mapping)),
        size=tree.norm(metric.from_x(fit.x)) + tree.norm(metric.to_x(grad)) / curvature,
    )


def _last_goal(model: Model, now: Pass) -> Array:
    """The scaled residual at which the full problem should be found solved."""
    review, (rtol, atol) = now.review, model.request.tolerances
    floor = tree.epsilon(now.fit.x) * now.curvature * review.size
    if model.request.tolerances.is_default:
        length = tree.norm(divided(now.fit.x, model.frame.centred.scales))
        aim = targets_for(now.fit.x).rtol if model.design.bend is None else _GRAM_AIM
        return jnp.maximum(floor, aim * now.curvature * length)
    tolerance = 0 if atol is None else atol
    tolerance += (
        0 if rtol is None else rtol * jnp.fmax(model.request.scales.mapping_norm, now.first_norm)
    )
    return jnp.maximum(
        floor, 0.7 * tolerance * review.scaled_residual / tree.as_unit(review.residual)
    )


def _is_due(model: Model, now: Pass) -> Array:
    is_short = now.review.scaled_residual > _last_goal(model, now)
    has_room = (
        model.design.is_whole or jnp.sum(_is_used(model.design, now.fit.x)) < model.design.width
    )
    has_budget = (
        jnp.maximum(now.num_evals + _BACKTRACKS, now.state.num_steps) < model.request.max_evals
    )
    return is_short & has_room & has_budget & (now.idle_passes < _IDLE_PASSES)


def _is_used(design: Design, x: PyTree) -> Array:
    w = design.split(x)[0]
    return jnp.any(w.reshape(len(w), -1) != 0, axis=1)


def _taken(design: Design, indices: Array, x: PyTree, fill: float = 0) -> PyTree:
    if design.is_whole:
        return x
    w, b = design.split(x)
    return design.joined(x, w.at[indices].get(mode="fill", fill_value=fill), b)


def _placed(design: Design, indices: Array, few: PyTree, like: PyTree) -> PyTree:
    if design.is_whole:
        return few
    (w, b), zeros = design.split(few), jnp.zeros_like(design.split(like)[0])
    return design.joined(like, zeros.at[indices].set(w, mode="drop"), b)


def _next_pass(model: Model, whole: Array | None, now: Pass) -> Pass:
    design, fit, review, indices = model.design, now.fit, now.review, now.working.indices
    if not design.is_whole:
        indices = working_set.chosen(indices, _is_used(design, fit.x), review.urges)
    is_first = now.state.num_steps == 0
    working, bending = working_set.updated(
        design, now.working, indices, model.frame.means, fit.z, is_first
    )
    columns: Any = whole if design.is_whole else working.block

    is_same = jnp.all(indices == now.working.indices)
    share = jnp.where(is_same, jnp.minimum(bending, _FALL), _FALL)
    goal = jnp.maximum(0.5 * _last_goal(model, now), share * review.scaled_residual)
    state = _descended(model, now._replace(working=working), columns, goal, is_same)
    x = _placed(design, indices, state.point.x, fit.x)
    fit, evals = _searched(model, fit, x, subproblem.predictions(design, columns, state.point.x))
    if design.bend is None:
        evals += state.num_steps - now.state.num_steps

    review = _reviewed(model, whole, fit, now.curvature)
    has_fallen = review.scaled_residual < 0.7 * now.lowest
    has_grown = jnp.sum(_is_used(design, fit.x)) > jnp.sum(_is_used(design, now.fit.x))
    lowest = jnp.where(has_fallen, review.scaled_residual, now.lowest)
    idle_passes = jnp.where(has_fallen, 0, now.idle_passes + jnp.where(has_grown, 0, 1))
    figures = now.curvature, now.first_norm, lowest, idle_passes
    return Pass(fit, review, working, state, *figures, now.num_evals + evals)


def _descended(model: Model, now: Pass, columns: Array, goal: Array, is_same: Array) -> AdaRegState:
    """Quasi-Newton steps on the working set, until the scaled residual is within `goal`."""
    design, indices, last, request = model.design, now.working.indices, now.state, model.request
    w = design.split(now.fit.x)[0]
    term = model.term if design.is_whole else restricted(model.term, w, indices)
    x, grad = (_taken(design, indices, vector) for vector in (now.fit.x, now.review.grad))
    unknown = jnp.full_like(goal, jnp.finfo(goal.dtype).max)  # At ∞, any trial would be accepted.
    start = Point(x, now.fit.value, grad, unknown, now.review.size, unknown)
    objective = subproblem.as_objective(design, now.working, columns, term, start)

    hessian = tree.where(is_same, last.memory.hessian, lbfgs.emptied(last.memory.hessian))
    scales = _taken(design, indices, model.frame.centred.scales, 1)
    first = replace(last, point=start, scales=scales, memory=blank_memory(x, hessian))
    spent = jnp.maximum(now.num_evals, last.num_steps)
    most = last.num_steps + jnp.clip(request.max_evals - spent - _BACKTRACKS, 1, _PASS_STEPS)

    def is_done(state: AdaRegState) -> Array:
        is_stuck = (state.num_steps >= most) | (state.memory.setbacks >= _MOST_SETBACKS)
        return is_stuck | (state.point.scaled_residual <= goal)

    method = request.solver.method(objective, x, has_given_scales=True)._replace(phases=())
    stop = loop.Until(is_done, Limits(jnp.inf, goal))
    return loop.run(method, objective, stop, loop.Run(first, None), unroll=request.unroll).state


def _searched(model: Model, old: Fit, x: PyTree, z: Array) -> tuple[Fit, Array]:
    """The first point on the way back from `x` where φ is no higher, and the evaluations spent."""
    before = old.value + model.term.value(old.x)
    noise = 30 * tree.epsilon(x) * (jnp.abs(before) + tree.dot(*tree.moduli((old.slopes, old.z))))

    def trial(carry: tuple[Fit, Array, Array]) -> tuple[Fit, Array, Array]:
        back = 1 - 0.3 ** carry[1].astype(z.dtype)
        fit = _fit(model.design, *jax.tree.map(lambda a, b: a + back * (b - a), (x, z), old[:2]))
        is_lower = fit.value + model.term.value(fit.x) <= before + noise
        return tree.where(is_lower, fit, old), carry[1] + 1, is_lower

    first = old, jnp.int32(0), jnp.bool_(False)
    return lax.while_loop(lambda carry: ~carry[2] & (carry[1] < _BACKTRACKS), trial, first)[:2]
