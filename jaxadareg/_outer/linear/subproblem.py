"""The small problem on the working set, and quasi-Newton steps on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._core.metric import Metric
from jaxadareg._core.objective import Objective, TracedTerm
from jaxadareg._core.point import Point
from jaxadareg._core.staging import stage
from jaxadareg._jax import tree
from jaxadareg._jax.control import unrolled_while
from jaxadareg._jax.precision import matmul
from jaxadareg._jax.tree import PyTree
from jaxadareg._outer.linear.design import Design
from jaxadareg._outer.linear.working_set import GRAM_DTYPE, WorkingSet
from jaxadareg._solvers.phases import Setup
from jaxadareg._solvers.shortcuts import quasi_newton
from jaxadareg._solvers.shortcuts.shortcut import Memory, blank_memory
from jaxadareg._solvers.state import Limits

# So many steps in a row that gain little mean that rounding is in the way.
_MOST_SETBACKS = 25


def predictions(design: Design, columns: Array, x: PyTree) -> Array:
    """`columns` is the whole centred matrix, or the block of the working set."""
    w, b = design.split(x)
    z = matmul(columns, w) if design.is_whole else matmul(w.T, columns).T
    return z if b is None else z + b


def gradient(design: Design, columns: Array, slopes: Array, like: PyTree) -> PyTree:
    """The transpose of `predictions`."""
    total = jnp.sum(slopes, axis=0) if design.has_intercept else None
    pulls = matmul(slopes.T, columns).T if design.is_whole else matmul(columns, slopes)
    return design.joined(like, pulls, total)


def as_objective(
    design: Design, working: WorkingSet, columns: Array, term: TracedTerm, start: Point
) -> Objective:
    """The loss itself, or with a Gram matrix its quadratic model at `start`."""

    def exact(x: PyTree) -> tuple[Array, None, PyTree]:
        value, _, slopes = design.loss(predictions(design, columns, x))
        return value, None, gradient(design, columns, slopes, x)

    if design.bend is None:
        return Objective(stage(exact, start.x), term, False)
    # Rounding must not give the model a direction that curves down.
    ridge = 4 * float(jnp.finfo(GRAM_DTYPE).eps) * jnp.diagonal(working.gram)  # type: ignore[arg-type]
    ones = jnp.ones_like(working.anchor)
    cross, corner = design.split(
        gradient(design, columns, design.bend(working.anchor, ones), start.x)
    )

    def model(x: PyTree) -> tuple[Array, None, PyTree]:
        w, b = design.split(move := tree.sub(x, start.x))
        change = matmul(working.gram, w) + ridge * w, None  # type: ignore[arg-type]
        if b is not None:
            change = change[0] + b * cross, tree.dot(cross, w) + b * corner  # type: ignore[assignment]
        grad = tree.add(start.grad, design.joined(x, *change))
        return start.value + tree.dot(tree.add(start.grad, grad), move) / 2, None, grad

    return Objective(stage(model, start.x), term, False)


class Descent(NamedTuple):
    point: Point
    lipschitz: Array
    memory: Memory
    steps: Array


def descend(
    objective: Objective, metric: Metric, first: Descent, goal: Array, most: Array, unroll: Any
) -> Descent:
    """Until the scaled residual is within `goal`, or `first.steps` has grown to `most`."""
    setup = Setup(None, objective, metric, Limits(jnp.inf, goal), None)

    def is_due(now: Descent) -> Array:
        is_short = ~(now.point.scaled_residual <= goal)
        return is_short & (now.steps < most) & (now.memory.setbacks < _MOST_SETBACKS)

    def step(now: Descent) -> Descent:
        move = quasi_newton.step(setup, now.point, now.lipschitz, now.memory, is_scaled=True)
        point = tree.where(move.is_accepted, move.trial, now.point)
        return Descent(point, move.lipschitz, move.memory, now.steps + 1)

    memory = jax.tree.map(jnp.asarray, blank_memory(first.point.x, first.memory.hessian))
    return unrolled_while(is_due, step, first._replace(memory=memory), unroll)
