"""Reductions over blocks: all of a pytree when `axis` is None, else each slice along `axis`.

Leaves are never joined, so a sharded x stays sharded.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._jax.platform import has_explicit_sharding
from jaxadareg._jax.tree import PyTree, real_dtype, total
from jaxadareg.prox._numerics import root, squared_modulus, unit_for
from jaxadareg.prox._parameters import fitted, inexact, scalar, spread

Axis = int | tuple[int, ...] | None

_SHORT_AXIS = 3


def static_axis(axis: int | Sequence[int] | None) -> Axis:
    if axis is None:
        return None
    return tuple(map(int, axis)) if isinstance(axis, Sequence) else int(axis)


def check_axes(leaf: Array, axis: int | tuple[int, ...]) -> tuple[int, ...]:
    """`axis` as a tuple of axes that `leaf` has."""
    axes = (axis,) if isinstance(axis, int) else axis
    if not all(-leaf.ndim <= a < leaf.ndim for a in axes):
        raise ValueError(f"a prox term has axis={axis}, but x has a leaf of shape {leaf.shape}")
    return axes


def _pieces(x: PyTree, axis: Axis) -> Iterator[Array]:
    """The leaves, cut along an axis so short that entrywise arithmetic beats a reduction."""
    for leaf in jax.tree.leaves(x):
        is_short = isinstance(axis, int) and 1 < jnp.shape(leaf)[axis] <= _SHORT_AXIS
        is_short = is_short and not has_explicit_sharding(leaf)
        yield from jnp.split(leaf, leaf.shape[axis], axis) if is_short else [leaf]  # type: ignore[arg-type]


def block_sum(x: PyTree, axis: Axis = None) -> Array:
    return total(jnp.sum(leaf, axis, keepdims=axis is not None) for leaf in _pieces(x, axis))


def block_max(x: PyTree, axis: Axis = None) -> Array:
    keepdims = axis is not None
    largest = (jnp.max(v, axis, keepdims=keepdims, initial=-jnp.inf) for v in _pieces(x, axis))
    return functools.reduce(jnp.maximum, largest)


def block_unit(x: PyTree, axis: Axis = None) -> Array:
    """A constant near the largest modulus in each block."""
    return unit_for(block_max(jax.tree.map(jnp.abs, lax.stop_gradient(x)), axis))


def block_squares(x: PyTree, unit: Array, axis: Axis) -> Array:
    """‖x/unit‖² of each block. XLA would store the quotients if they were cut afterwards."""
    return block_sum([squared_modulus(v / unit.astype(v.dtype)) for v in _pieces(x, axis)], axis)


def block_norm(x: PyTree, axis: Axis = None) -> Array:
    """Euclidean norms that neither overflow nor underflow, with derivative 0 at 0."""
    unit = block_unit(x, axis)
    return unit * root(block_squares(x, unit, axis))


def blockwise(
    function: Callable[..., PyTree], axis: Axis, x: PyTree, *parameters: PyTree
) -> PyTree:
    """`function(blocks, *parameters)`, where a parameter has one value for each block."""
    x = inexact(x)
    if axis is None:
        return function(x, *(scalar(parameter, x) for parameter in parameters))

    def apply(leaf: Array, *values: ArrayLike) -> PyTree:
        if leaf.size == 0:
            return leaf
        axes = check_axes(leaf, axis)
        reduced = {a % leaf.ndim for a in axes}
        shape = tuple(size for a, size in enumerate(leaf.shape) if a not in reduced)
        arrays = (fitted(value, shape, real_dtype(leaf)) for value in values)
        return function(leaf, *(jnp.expand_dims(a, axes) if a.ndim else a for a in arrays))

    return jax.tree.map(apply, x, *(spread(parameter, x) for parameter in parameters))


def real_total(values: PyTree) -> Array:
    """The sum of all entries, where empty leaves may be complex."""
    return block_sum(jax.tree.map(jnp.real, values))
