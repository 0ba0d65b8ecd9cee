"""Vector-space operations on pytrees, real or complex.

Inner products are sums of products, not `optax.tree_utils.tree_vdot`: that flattens each leaf,
which gathers a sharded matrix, and its dot cannot fuse with the arithmetic that feeds it.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

PyTree = Any

# Up to this size several sums are fastest in one serial kernel, and beyond it apart.
_SERIAL_SIZE = 2**14


def real_dtype(x: PyTree) -> jnp.dtype:
    """The dtype of the norm of `x`."""
    return jnp.finfo(jnp.result_type(*jax.tree.leaves(x))).dtype


def epsilon(x: PyTree) -> float:
    return float(jnp.finfo(real_dtype(x)).eps)


def has_explicit_sharding(leaf: Array) -> bool:
    return any(jax.typeof(leaf).sharding.spec)


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def add(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(operator.add, x, y)


def sub(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, x, y)


def scale(factor: ArrayLike, x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.dtype) * leaf, x)


def add_scaled(x: PyTree, factor: ArrayLike, y: PyTree) -> PyTree:
    """x + factor·y."""
    return add(x, scale(factor, y))


def products(x: PyTree, y: PyTree) -> PyTree:
    """The terms of the real inner product Re⟨x, y⟩."""
    return jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), x, y)


def dot(x: PyTree, y: PyTree) -> Array:
    """The real inner product Re⟨x, y⟩."""
    return total(map(jnp.sum, jax.tree.leaves(products(x, y))))


def sums(*trees: PyTree) -> Sequence[Array]:
    """The sum of the entries of each tree, in as few kernels as pays."""

    def of_leaves(leaves: Sequence[Array]) -> Sequence[Array]:
        first = leaves[0]
        if first.size > _SERIAL_SIZE or has_explicit_sharding(first):
            return [jnp.sum(leaf) for leaf in leaves]
        zeros = (np.zeros((), first.dtype),) * len(leaves)
        return jax.lax.reduce(tuple(leaves), zeros, add, tuple(range(first.ndim)))

    by_leaf = map(of_leaves, zip(*map(jax.tree.leaves, trees), strict=True))
    return [total(parts) for parts in zip(*by_leaf, strict=True)]


def dots(unit: Array, *pairs: tuple[PyTree, PyTree]) -> Sequence[Array]:
    """Re⟨x/unit, y/unit⟩ for each pair. A unit near their size keeps the products in range."""
    return sums(*(products(scale(1 / unit, x), scale(1 / unit, y)) for x, y in pairs))


def as_unit(size: Array) -> Array:
    """`size`, moved into the range where it has a finite reciprocal."""
    tiny = jnp.finfo(size.dtype).tiny
    return jnp.clip(jax.lax.stop_gradient(size), tiny, 1 / tiny)


def squared_norm(x: PyTree) -> Array:
    return dot(x, x)


def max_abs(x: PyTree) -> Array:
    largest = (jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(x))
    return functools.reduce(jnp.maximum, largest)


def norm(x: PyTree) -> Array:
    """‖x‖, scaled first so that the squares neither overflow nor underflow."""
    unit = as_unit(max_abs(x))
    return unit * jnp.sqrt(squared_norm(scale(1 / unit, x)))


def where(condition: ArrayLike, x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), x, y)


def zeros_like(x: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, x)


def scattered_like(x: PyTree) -> PyTree:
    """Numbers in [0, 1), in a fixed pattern that no problem shares."""

    def of_leaf(leaf: Array) -> Array:
        index = jnp.uint32(1) + sum(
            jax.lax.broadcasted_iota(jnp.uint32, leaf.shape, axis) * jnp.uint32(2 * axis + 1)
            for axis in range(leaf.ndim)
        )
        bits = (index * index * jnp.uint32(2654435761)) >> 16
        return jnp.zeros_like(leaf) + bits.astype(leaf.dtype) / 2**16

    return jax.tree.map(of_leaf, x)
