"""Coordinates in which the columns are centred, and steps in which they have one length."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._jax import tree
from jaxadareg._jax.precision import matmul
from jaxadareg._jax.tree import PyTree
from jaxadareg._linalg.scales import powers_of_two
from jaxadareg._linear_model.design import Design
from jaxadareg._problem.objective import TracedTerm

# Columns whose lengths are within this ratio all get one step.
_EVEN = 2


class ColumnScales(NamedTuple):
    scales: PyTree  # as in `Metric`
    level: Array  # the squared length of a column in them
    is_even: Array


class Frame(NamedTuple):
    """The intercept is b + means·w here. It is left alone if Ψ has a say in it."""

    means: Array
    centred: ColumnScales
    raw: ColumnScales
    is_off_centre: Array  # whether some column's mean is above its spread


def frame_of(design: Design, term: TracedTerm, x: PyTree) -> Frame:
    means, squares = design.moments(_is_free(design, term, x) if design.has_intercept else None)
    raw = squares + design.matrix.shape[0] * means * means
    is_off_centre = jnp.any(raw > 2 * squares)
    return Frame(means, _scales(design, squares, x), _scales(design, raw, x), is_off_centre)


def _is_free(design: Design, term: TracedTerm, x: PyTree) -> Array:
    """Whether the prox leaves the intercept as it is, however large or small."""
    (w, b), eps = design.split(x), tree.epsilon(x)

    def is_kept(size: Array) -> Array:
        probe = design.joined(x, w, jnp.full_like(b, size))
        return jnp.all(
            design.split(term.prox(probe, jnp.asarray(eps**-2, w.dtype), None))[1] == size
        )

    return jnp.all(lax.map(is_kept, jnp.array([1, -1, eps**-3, -(eps**-3)], w.dtype)))


def _scales(design: Design, squares: Array, x: PyTree) -> ColumnScales:
    w, b = design.split(x)
    own = None if b is None else jnp.full_like(b, design.matrix.shape[0])
    squares = design.joined(x, jnp.zeros_like(w) + squares.reshape(-1, *[1] * (w.ndim - 1)), own)
    (level,) = tree.maxima(squares)

    def ratio(square: Array) -> Array:  # A column of zeros may have any scale.
        return jnp.where(square > 0, jnp.sqrt(level / square), 1)

    ratios = jax.tree.map(ratio, squares)
    is_even = tree.maxima(ratios)[0] <= _EVEN
    return ColumnScales(
        tree.where(is_even, tree.real_ones_like(x), powers_of_two(ratios)), level, is_even
    )


def shifted(design: Design, means: Array, x: PyTree) -> PyTree:
    """x in the frame, or with `means` turned, back out of it."""
    w, b = design.split(x)
    return x if b is None else design.joined(x, w, b + matmul(means, w))


def tilted(design: Design, means: Array, grad: PyTree) -> PyTree:
    """A gradient out of the frame, or with `means` turned, into it."""
    w, b = design.split(grad)
    return grad if b is None else design.joined(grad, w + _outer(means, b), b)


def _outer(means: Array, b: Any) -> Array:
    return means * b if jnp.ndim(b) == 0 else means[:, None] * b[None]
