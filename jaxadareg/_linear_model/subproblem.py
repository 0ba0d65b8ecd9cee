"""The small problem on the working set."""

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.precision import matmul
from jaxadareg._jax.tree import PyTree
from jaxadareg._linear_model.design import Design
from jaxadareg._linear_model.working_set import GRAM_DTYPE, WorkingSet
from jaxadareg._problem.objective import Objective, TracedTerm
from jaxadareg._problem.point import Point
from jaxadareg._problem.staging import stage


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
