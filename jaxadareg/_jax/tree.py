"""Vector-space operations on pytrees, real or complex.

Inner products are sums of products, not `optax.tree_utils.tree_vdot`: that flattens each leaf,
which gathers a sharded matrix, and its dot cannot fuse with the arithmetic that feeds it.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._jax import reductions
from jaxadareg._jax.platform import has_explicit_sharding

PyTree = Any


def real_dtype(x: PyTree) -> jnp.dtype:
    """The dtype of the norm of `x`."""
    return jnp.finfo(jnp.result_type(*jax.tree.leaves(x))).dtype


def epsilon(x: PyTree) -> float:
    return float(jnp.finfo(real_dtype(x)).eps)


def size(x: PyTree) -> int:
    return sum(map(jnp.size, jax.tree.leaves(x)))


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def add(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(operator.add, x, y)


def sub(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, x, y)


def scale(factor: ArrayLike, x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.dtype) * leaf, x)


def times(factors: PyTree | None, x: PyTree) -> PyTree:
    """Each entry of `x` times its own real factor. None stands for ones."""
    if factors is None:
        return x
    return jax.tree.map(lambda factor, leaf: factor.astype(leaf.dtype) * leaf, factors, x)


def add_scaled(x: PyTree, factor: ArrayLike, y: PyTree) -> PyTree:
    """x + factor·y."""
    return add(x, scale(factor, y))


def products(x: PyTree, y: PyTree) -> PyTree:
    """The terms of the real inner product Re⟨x, y⟩."""
    return jax.tree.map(lambda a, b: (a.conj() * b).real if jnp.iscomplexobj(a) else a * b, x, y)


def squares(x: PyTree) -> PyTree:
    return products(x, x)


def moduli(x: PyTree) -> PyTree:
    return jax.tree.map(jnp.abs, x)


def support(sizes: PyTree) -> PyTree:
    """1 where one of the `moduli` is positive, and 0 elsewhere."""
    return jax.tree.map(lambda v: (v > 0).astype(v.dtype), sizes)


def dot(x: PyTree, y: PyTree) -> Array:
    """The real inner product Re⟨x, y⟩."""
    return total(map(jnp.sum, jax.tree.leaves(products(x, y))))


def _reduce(trees: Sequence[PyTree], combine: Any, together: Any) -> Sequence[Array]:
    by_leaf = map(together, zip(*map(jax.tree.leaves, trees), strict=True))
    return [functools.reduce(combine, parts) for parts in zip(*by_leaf, strict=True)]


def sums(*trees: PyTree) -> Sequence[Array]:
    """The sum of the entries of each tree."""
    return _reduce(trees, lax.add, reductions.sums)


def maxima(*trees: PyTree) -> Sequence[Array]:
    """The largest entry of each tree. No entry may be negative, and a NaN may be missed."""
    return _reduce(trees, lax.max, reductions.maxima)


def as_unit(length: Array) -> Array:
    """`length`, moved into the range where it has a finite reciprocal."""
    tiny = jnp.finfo(length.dtype).tiny
    return jnp.clip(lax.stop_gradient(length), tiny, 1 / tiny)


def squared_norm(x: PyTree) -> Array:
    return dot(x, x)


def max_abs(x: PyTree) -> Array:
    largest = (jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(x))
    return functools.reduce(jnp.maximum, largest)


def norm(x: PyTree) -> Array:
    """‖x‖, scaled first so that the squares neither overflow nor underflow."""
    unit = as_unit(max_abs(x))
    return unit * jnp.sqrt(squared_norm(scale(1 / unit, x)))


def norms(*vectors: PyTree) -> list[Array]:
    """`norm` of each vector, in two passes for all. They have one structure."""
    units = [as_unit(largest) for largest in maxima(*moduli(vectors))]
    scaled = (scale(1 / unit, vector) for unit, vector in zip(units, vectors, strict=True))
    totals = sums(*map(squares, scaled))
    return [unit * jnp.sqrt(total) for unit, total in zip(units, totals, strict=True)]


def where(condition: ArrayLike, x: PyTree, y: PyTree) -> PyTree:
    """`x` or `y`, at no cost for the leaves that they share."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), x, y)


def zeros_like(x: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, x)


def is_placed(leaf: Any) -> bool:
    """Whether `leaf` is traced, or lies on several devices."""
    is_spread = isinstance(leaf, jax.core.Tracer) or len(getattr(leaf, "devices", set)()) > 1
    return is_spread or has_explicit_sharding(leaf)


def real_ones_like(x: PyTree) -> PyTree:
    """On the host where that serves, since `jax.numpy` would compile a program to make them."""

    def ones(leaf: Array) -> Any:
        dtype = real_dtype(leaf)
        return jnp.ones_like(leaf, dtype) if is_placed(leaf) else np.ones(leaf.shape, dtype)

    return jax.tree.map(ones, x)


def noise_like(x: PyTree, seed: ArrayLike = 0) -> PyTree:
    """Entries of either sign and of size 0.5 to 1.5, which pass for random.

    Signs alone would cancel exactly in a sparse row. `jax.random` would depend on JAX's settings.
    """
    leaves, structure = jax.tree.flatten(x)

    def of_leaf(leaf: Array, first: int) -> Array:
        bits = jnp.asarray(seed, jnp.uint32) * np.uint32(0x9E3779B9) + np.uint32(first % 2**32)
        for axis in range(leaf.ndim):
            stride = np.uint32(math.prod(leaf.shape[axis + 1 :]) % 2**32)
            bits += stride * lax.broadcasted_iota(jnp.uint32, leaf.shape, axis)
        for factor in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's finaliser
            bits = (bits ^ (bits >> 16)) * np.uint32(factor)
        centred = (bits >> 16).astype(real_dtype(leaf)) / 2**15 - 1
        noise = jnp.where(centred < 0, centred - 0.5, centred + 0.5)
        return jnp.zeros_like(leaf) + noise.astype(leaf.dtype)

    firsts = itertools.accumulate(map(jnp.size, leaves), initial=1)
    return jax.tree.unflatten(structure, map(of_leaf, leaves, firsts))


def astype(x: PyTree, dtype: Any) -> PyTree:
    """`x` with its real floating-point leaves in `dtype`."""

    def convert(leaf: Any) -> Any:
        is_real = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        is_ready = isinstance(leaf, Array) and leaf.dtype == dtype and not leaf.weak_type
        return jnp.asarray(leaf, dtype) if is_real and not is_ready else leaf

    return jax.tree.map(convert, x)
