"""Units for the entries of x and the rows of K, so that the user's own do not matter.

It is Ruiz's equilibration, with norms estimated from products with random signs (Bradley and
Murray, 2011). With H the Hessian of f, each row of D·H·D gets a norm of 1. With a K, each row of
R·K·D does, and the columns of D·H·D + (R·K·D)ᵀ(R·K·D) get equal ones.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree

# How far each sweep is believed. The first ones cross orders of magnitude, and the last average.
_BELIEF = np.array([1, 1, 0.99, 0.9, 0.6, 0.4, 0.3])
SWEEPS = len(_BELIEF)
_PROBES = 4  # of K in a sweep
# The mean square of a normal variable, over its geometric mean square.
_NORMAL_SPREAD = 3.56


class Operator(NamedTuple):
    """K, with the factors R on its rows."""

    forward: Callable[[PyTree], PyTree]
    adjoint: Callable[[PyTree], PyTree]
    x: PyTree  # any vector that it takes
    rows: PyTree


def swept(
    columns: PyTree, bends: PyTree, sweep: Array, K: Operator | None = None
) -> tuple[PyTree, PyTree, Array]:
    """D and R after the sweep of this number from 1, and whether they have settled.

    `bends` is |D·H·D·v| for a noise v. An entry with no response moves with the rest.
    """
    belief = jnp.asarray(_BELIEF, tree.real_dtype(bends)).at[sweep - 1].get(mode="clip")
    if K is None:
        # An exponential can change the level by any factor, so only the spread is bounded.
        least, level = tree.epsilon(bends) ** 2, geometric_mean(bends)
        squares = jax.tree.map(
            lambda v: jnp.where(v > 0, jnp.clip(v / level, least, 1 / least) ** 2, 0), bends
        )
        typical = _NORMAL_SPREAD * geometric_mean(squares, least / _NORMAL_SPREAD)
        factors = jax.tree.map(lambda v: lax.rsqrt(jnp.sqrt(_blend(v, typical, belief))), squares)
        return tree.scale(lax.rsqrt(level), tree.times(factors, columns)), None, jnp.bool_(False)

    squares = mean_square(K.rows, K.forward, columns, K.x, sweep)
    are_even = jnp.all(jnp.stack([_is_even(leaf) for leaf in jax.tree.leaves(squares)]))
    rows = tree.times(jax.tree.map(lambda leaf: _corrections(leaf, belief), squares), K.rows)
    squares = mean_square(columns, K.adjoint, rows, K.forward(K.x), sweep)
    squares = tree.add_scaled(bends, 1 / jnp.maximum(geometric_mean(squares), 1), squares)
    factors = _corrections(tree.scale(1 / geometric_mean(squares), squares), belief)
    (change,) = tree.maxima(jax.tree.map(lambda factor: jnp.abs(jnp.log(factor)), factors))
    return tree.times(factors, columns), rows, are_even & (change < 0.2)


def powers_of_two(scales: PyTree) -> PyTree:
    """The nearest, up to 1/ε, to `scales` whose least is 1. Such a change of units is exact."""

    def nearest(leaf: Array) -> Array:
        capped = jnp.minimum(leaf, 1 / tree.epsilon(leaf))
        return lax.reduce_precision(capped, jnp.finfo(leaf.dtype).nexp, mantissa_bits=0)

    return jax.tree.map(nearest, scales)


def geometric_mean(values: PyTree, otherwise: float = 1) -> Array:
    """Of the entries that are positive and finite, if there are any."""
    is_seen = jax.tree.map(lambda v: (v > 0) & (v < jnp.inf), values)
    logs = jax.tree.map(lambda seen, v: jnp.log(jnp.where(seen, v, 1)), is_seen, values)
    total, count = tree.sums(logs, jax.tree.map(lambda s, v: s.astype(v.dtype), is_seen, values))
    return jnp.where(count > 0, jnp.exp(total / jnp.maximum(count, 1)), otherwise)


def mean_square(
    left: PyTree, product: Callable[[PyTree], PyTree], right: PyTree, like: PyTree, sweep: Array
) -> PyTree:
    """The squared norms of the rows of left·product·right, from a few noises."""

    def add_one(probe: Array, total: PyTree) -> PyTree:
        noise = tree.times(right, tree.noise_like(like, _PROBES * sweep + probe))
        return tree.add_scaled(total, 1 / _PROBES, tree.squares(tree.times(left, product(noise))))

    zeros = tree.zeros_like(tree.squares(tree.times(left, product(like))))
    return lax.fori_loop(np.int32(0), np.int32(_PROBES), add_one, zeros)


def _blend(squares: Array, typical: Array, belief: Array) -> Array:
    return jnp.where(squares > 0, (1 - belief) * typical + belief * squares, typical)


def _corrections(squares: PyTree, belief: Array) -> PyTree:
    """The factors that bring `squares` toward 1."""
    tiny, typical = jnp.finfo(belief.dtype).tiny ** 0.5, geometric_mean(squares)

    def correction(square: Array) -> Array:
        blend = _blend(jnp.where(square > 0, jnp.clip(square, tiny, 1 / tiny), 0), typical, belief)
        # Noise in the columns would be matched by the rows, and so never be found again.
        return lax.rsqrt(jnp.where(_is_even(square), geometric_mean(blend), blend))

    return jax.tree.map(correction, squares)


def _is_even(squares: Array) -> Array:
    """Whether they differ as the means of a few squares of one normal variable would."""
    typical, size = geometric_mean(squares), max(squares.size, 1)
    ratios = jnp.where(squares > 0, squares / typical, 1)
    most, over_least = tree.maxima(ratios, 1 / ratios)
    is_narrow = jnp.sum(ratios) <= 1.6 * size
    return is_narrow & (most <= 2 + 1.5 * math.log(size)) & (over_least <= 3 * size**0.75)
