"""The level τ with Σ max(xᵢ − τ, 0) = total, found without sorting.

The sum is convex and piecewise linear in τ, so Newton's method ends on the right piece after a
few passes over x (Michelot's algorithm). That search is not differentiated: one more Newton step
on the support that it found is the closed form, and carries every derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._jax import varying
from jaxadareg._jax.tree import PyTree, sums, times
from jaxadareg.prox._blocks import Axis, block_max, block_sum
from jaxadareg.prox._numerics import polished

# Each pass at least halves the support or the excess, so only rounding could reach this.
_MAX_PASSES = 200


class Cut(NamedTuple):
    """x cut at the level τ."""

    level: Array
    support: PyTree
    above: PyTree  # max(x − τ, 0), more accurate than that formula


def cut(x: PyTree, total: Array, axis: Axis, weights: PyTree | None = None) -> Cut:
    """Cut each block of `x` so that what is above the level, times `weights`, sums to `total`."""
    fixed_x, fixed_total = lax.stop_gradient((x, total))
    top = block_max(fixed_x, axis)
    # A large common offset would leave τ too few digits. Removing it is exact on the support.
    lowest = top - fixed_total if weights is None else _lowest(fixed_x, fixed_total, axis, weights)
    offset = jnp.where(jnp.abs(top) > 2 * (top - lowest), top, 0)
    centred = jax.tree.map(lambda leaf: leaf - offset, x)
    level = _search(lax.stop_gradient(centred), fixed_total, top - offset, axis, weights)

    # With total = 0 the answer is 0 for every x, even where the largest entries tie.
    gaps = jax.tree.map(lambda v: jnp.where(total > 0, v, lax.stop_gradient(v)) - level, centred)
    support = jax.tree.map(lambda gap: ~(gap < 0), gaps)
    excess, count = _excess_and_count(gaps, total, axis, weights)
    correction = excess / count

    def above(gap: Array, supported: Array) -> Array:
        height = jnp.where(supported, gap - correction, 0)
        return polished(height, jnp.maximum(height, 0))

    return Cut(offset + level + correction, support, jax.tree.map(above, gaps, support))


def cut_to_ball(sizes: PyTree, radius: Array, axis: Axis) -> tuple[Array, Cut]:
    """Whether each block of `sizes` ≥ 0 sums to at most `radius`, and its cut where it does not."""
    length = lax.stop_gradient(block_sum(sizes, axis))
    # A ball of radius 0 has no inside: its projection is constant.
    inside = (length <= radius) & (radius > 0)
    return inside, cut(sizes, jnp.where(inside, 0, radius), axis)


def _lowest(x: PyTree, total: Array, axis: Axis, weights: PyTree) -> Array:
    """The level at which one entry alone makes up the total."""
    return block_max(jax.tree.map(lambda v, weight: v - total / weight, x, weights), axis)


def _excess_and_count(
    gaps: PyTree, total: Array, axis: Axis, weights: PyTree | None
) -> tuple[Array, Array]:
    heights = jax.tree.map(lambda gap: jnp.where(gap < 0, 0, gap), gaps)
    ones = jax.tree.map(lambda gap: (gap >= 0).astype(gap.dtype), gaps)
    terms = times(weights, heights), times(weights, ones)
    mass, count = sums(*terms) if axis is None else (block_sum(term, axis) for term in terms)
    return mass - total, count


def _search(x: PyTree, total: Array, top: Array, axis: Axis, weights: PyTree | None) -> Array:
    noise = 2 * jnp.finfo(top.dtype).eps * total

    def newton(state: tuple[Any, ...]) -> tuple[Any, ...]:
        level, last_count, _, passes, _ = state
        gaps = jax.tree.map(lambda v: v - level, x)
        excess, count = _excess_and_count(gaps, total, axis, weights)
        moving = (count != last_count) & (jnp.abs(excess) > noise)
        level = jnp.where(moving, jnp.minimum(level + excess / count, top), level)
        return level, count, jnp.any(moving) & (passes < _MAX_PASSES), passes + 1, excess

    lowest = top - total if weights is None else _lowest(x, total, axis, weights)
    start = (lowest, jnp.zeros_like(top), jnp.asarray(True), jnp.int32(0), top)
    level, *_, excess = varying.while_loop(lambda state: state[2], newton, start)
    # A level that was rounded down onto many equal entries must leave them out of the support.
    return jnp.where(excess > noise, jnp.nextafter(level, top), level)
