"""Conjugate gradients that report failure, which JAX's `cg` does not.

Rounding turns a zero eigenvalue into a tiny one, and dividing by that gives a huge answer with a
small residual. But features on different scales have tiny eigenvalues that are real. So the
iteration pauses at a flat direction, and goes on only if its curvature stands clear of the noise.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import NEVER
from jaxadareg._jax.tree import PyTree

Linear = Callable[[PyTree], PyTree]


class _Closest(NamedTuple):
    x: PyTree
    squared: Array
    steps: Array


class _Krylov(NamedTuple):
    x: PyTree
    residual: PyTree
    direction: PyTree
    squared: Array
    steps: Array
    best: _Closest
    floor: Array  # a direction with no more curvature than this is flat
    is_paused: Array


def solve(
    apply: Linear, b: PyTree, rtol: Array, b_error: Array, budget: Array | None
) -> tuple[PyTree, Array]:
    """x with `apply(x)` = `b`, and whether it was found. `b` is known only to within `b_error`.

    `apply` is symmetric and positive semidefinite, with a norm near 1, and so is the size of `b`.
    """
    eps, first = tree.epsilon(b), tree.squared_norm(b)
    most = jnp.minimum(min(20 * tree.size(b) + 1000, NEVER), NEVER if budget is None else budget)

    def is_due(state: _Krylov) -> Array:
        has_left = ~(eps**2 * state.squared <= state.best.squared)
        has_stalled = state.steps // 4 > state.best.steps + 2500
        is_done = state.squared <= rtol**2 * first
        return ~(is_done | has_left | has_stalled | state.is_paused) & (state.steps < most)

    def stretch(carry: tuple[_Krylov, Array]) -> tuple[_Krylov, Array]:
        state = varying.while_loop(is_due, lambda state: _step(apply, state), carry[0])
        unit = tree.scale(1 / tree.as_unit(tree.norm(state.direction)), state.direction)
        # A tripled vector rounds differently. One loop compiles `apply` once for all three.
        probes = jax.tree.map(lambda x, p: jnp.stack([x, p, 3 * p]), state.best.x, unit)
        images = lax.map(apply, probes)
        reached, image, tripled = (jax.tree.map(itemgetter(i), images) for i in range(3))
        curvature = tree.dot(unit, image)
        noise = tree.norm(tree.add_scaled(image, -1 / 3, tripled))
        resumes = state.is_paused & (curvature > 10 * noise)
        state = state._replace(floor=curvature / 4, is_paused=state.is_paused & ~resumes)
        return state, tree.norm(tree.sub(reached, b))

    zeros, zero, size = tree.zeros_like(b), jnp.int32(0), jnp.sqrt(first)
    floor = jnp.full_like(first, 16 * eps)
    start = _Krylov(
        zeros, b, b, first, zero, _Closest(zeros, first, zero), floor, jnp.asarray(False)
    )
    state, miss = varying.while_loop(lambda carry: is_due(carry[0]), stretch, (start, size))

    # The recurrence's residual can drift from the true one, which alone counts.
    rounding = jnp.minimum(30 * eps * tree.norm(state.best.x), 0.01 * size)
    return state.best.x, miss <= 100 * rtol * size + rounding + b_error


def _step(apply: Linear, state: _Krylov) -> _Krylov:
    p, image = state.direction, apply(state.direction)
    bend, extent = tree.sums(tree.products(p, image), tree.products(p, p))
    is_flat = ~(bend > state.floor * extent)
    length = jnp.where(is_flat, 0, state.squared / bend)
    x = tree.add_scaled(state.x, length, p)
    residual = tree.add_scaled(state.residual, -length, image)
    squared, steps = tree.squared_norm(residual), state.steps + 1
    p = tree.where(is_flat, p, tree.add_scaled(residual, squared / state.squared, p))
    # On a singular system, rounding makes the iterates leave again after they have arrived.
    best = tree.where(squared < state.best.squared, _Closest(x, squared, steps), state.best)
    return _Krylov(x, residual, p, squared, steps, best, state.floor, is_flat)
