"""Exact, linear-time fits along a chain: total variation and monotone regression.

Both minimise ‖u − x‖²/2 plus a cost on each step from uᵢ to uᵢ₊₁, by dynamic programming
(Johnson's algorithm; with one side only it is pool-adjacent-violators). The best cost of the first
i entries, as a function of uᵢ, has a piecewise linear derivative whose knots fit in a deque. A
forward sweep finds bounds with uᵢ = clip(uᵢ₊₁, lowerᵢ, upperᵢ), and a backward sweep applies them.

The sweeps only find the runs of equal entries, and are not differentiated. The answer is a mean
over each run, so its derivative costs one scatter and one gather.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._jax import varying
from jaxadareg.prox._numerics import polished, unit_for


def denoise(x: Array, weights: Array) -> Array:
    """argminᵤ Σ weightsᵢ·|uᵢ₊₁ − uᵢ| + ‖u − x‖²/2 for a vector `x`."""
    centred = lax.stop_gradient(x - jnp.mean(x))
    variation = jnp.abs(centred) + jnp.finfo(x.dtype).eps * jnp.abs(x)
    edges = jnp.pad(capped(weights, variation), 1)
    widening = lax.stop_gradient(jnp.diff(edges))
    lower, upper = _bounds(jnp.stack([centred - widening, centred + widening], axis=1)).T
    levels = _trace_back(lower, upper)
    jumps = jnp.pad(jnp.sign(jnp.diff(levels)), 1)
    ends = (jumps[1:] != 0) | (edges[1:] == 0)
    rough = lax.stop_gradient(levels + jnp.mean(x))
    return _run_means(x + jnp.diff(jumps * edges), ends, rough)


def fit_decreasing(x: Array) -> Array:
    """The non-increasing vector nearest to the vector `x`."""
    lower = _bounds(lax.stop_gradient(x)[:, None])[:, 0]
    levels = lax.cummax(lower, reverse=True)
    ends = jnp.append(lower[:-1] >= levels[1:], True)
    means = _run_means(x, ends, levels)
    return polished(means, lax.cummin(lax.stop_gradient(means)))


def capped(thresholds: Array, x: Array) -> Array:
    """`thresholds`, lowered to a size that already outweighs all of `x`, so that sums are safe."""
    cap = 4 * x.size * unit_for(jnp.max(jnp.abs(lax.stop_gradient(x))))
    return jnp.where(thresholds > cap, cap, thresholds)


def _bounds(starts: Array) -> Array:
    """The forward sweep. Column 0 scans the deque from its left end, and column 1 from its right.

    A scan starts from a pool of one entry, absorbs knots while they lie beyond the pool's mean, and
    leaves the pool as a new knot. Each trip of the loop absorbs or leaves one knot. Their number is
    fixed at its upper bound: under `vmap`, a loop of varying length copies the deque on each trip.
    """
    length, sides = starts.shape
    scans = length * sides
    queue = jnp.append(starts.ravel(), starts[-1, -1])

    def trip(state: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
        knots, bounds, (scan, left, right), (count, mass, mean) = state
        from_right = (scan & (sides - 1)) == 1
        inward = jnp.where(from_right, jnp.int32(-1), jnp.int32(1))
        sign, end = inward.astype(mass.dtype), jnp.where(from_right, right, left)
        # Writing before reading, to a slot that is free anyway, lets XLA update in place.
        knots = _write(knots, end - inward, sign * jnp.stack([count, mass]))
        bounds = _write(bounds, scan, mean)
        knot = _read(knots, end)
        # A scan from the right stops at the knot that the same entry has just left.
        available = right - left >= from_right.astype(jnp.int32)
        absorbs = available & (sign * (mean - knot[1] / knot[0]) > 0)
        end = jnp.where(absorbs, end + inward, end - inward)
        scan = jnp.where(absorbs, scan, lax.min(scan + 1, jnp.int32(scans)))
        count = jnp.where(absorbs, count + sign * knot[0], 1)
        mass = jnp.where(absorbs, mass + sign * knot[1], _read(queue, scan))
        left, right = jnp.where(from_right, left, end), jnp.where(from_right, end, right)
        # From JAX 0.12.2, a long chain is 30 times slower if a trip has over eight kernels.
        places, pool = jnp.stack([scan, left, right]), jnp.stack([count, mass, mass / count])
        return (knots, bounds, places, pool), None

    knots = jnp.ones((scans + 2, 2), starts.dtype)
    places = jnp.array([0, length + 1, length], jnp.int32)
    state = knots, jnp.zeros_like(queue), places, jnp.stack([knots[0, 0], queue[0], queue[0]])
    bounds = lax.scan(trip, varying.over(varying.axes_of(state), state), length=2 * scans)[0][1]
    return bounds[:-1].reshape(length, sides)


def _read(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _write(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _trace_back(lower: Array, upper: Array) -> Array:
    def step(following: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        level = jnp.clip(following, *bounds)
        return level, level

    return lax.scan(step, lower[-1], (lower, upper), reverse=True)[1]


def _run_means(x: Array, ends: Array, rough: Array) -> Array:
    """The mean of `x` over each run. Summing differences from a `rough` mean keeps more digits."""
    runs = jnp.cumsum(ends, dtype=jnp.int32) - ends.astype(jnp.int32)

    def run_sums(values: Array) -> Array:
        return jnp.zeros_like(values).at[runs].add(values, indices_are_sorted=True)

    sizes = jnp.maximum(run_sums(jnp.ones_like(runs)), 1).astype(x.dtype)
    return rough + (run_sums(x - rough) / sizes)[runs]
