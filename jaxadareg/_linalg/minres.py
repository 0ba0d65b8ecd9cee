"""MINRES (Paige and Saunders, 1975), for the indefinite systems that multipliers bring.

JAX has none. A singular system is solved if it can be, as with redundant constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import pool, tree, varying
from jaxadareg._jax.control import NEVER
from jaxadareg._jax.tree import PyTree
from jaxadareg._linalg.conjugate_gradient import Linear


class _Rotation(NamedTuple):
    cosine: Array
    sine: Array


class _Lanczos(NamedTuple):
    x: PyTree
    lanczos: tuple[PyTree, PyTree]  # the last two vectors, the older first
    directions: tuple[PyTree, PyTree]
    rotations: tuple[_Rotation, _Rotation]
    coupling: Array  # β, between the two Lanczos vectors
    residual: Array  # its norm by the recurrence, with a sign
    is_flat: Array  # whether the residual lies in the null space
    steps: Array


class _Restart(NamedTuple):
    x: PyTree
    residual: PyTree
    miss: Array
    has_helped: Array
    steps: Array


def solve(
    apply: Linear, b: PyTree, rtol: Array, b_error: Array, budget: Array | None
) -> tuple[PyTree, Array]:
    """As `conjugate_gradient.solve`, for an `apply` that is symmetric but may be indefinite."""
    eps, size = tree.epsilon(b), tree.norm(b)
    most = jnp.minimum(min(100 * tree.size(b) + 1000, NEVER), NEVER if budget is None else budget)

    def is_due(state: _Lanczos) -> Array:
        """Below the rounding of x's image, the steps would only run along the null space."""
        goal = rtol * size + 8 * eps * jnp.sqrt(tree.squared_norm(state.x))
        return (jnp.abs(state.residual) > goal) & ~state.is_flat & (state.steps < most)

    def refine(now: _Restart) -> _Restart:
        """The recurrence's residual drifts from the true one, so it starts again from that."""
        state = pool.while_in_blocks(
            is_due, lambda state: _step(apply, state), _start(now), tree.size(b)
        )
        x = tree.add(now.x, state.x)
        residual = tree.sub(b, apply(x))
        miss = tree.norm(residual)
        better = tree.where(miss < now.miss, (x, residual, miss), now[:3])
        return _Restart(*better, miss < now.miss / 2, state.steps)  # type: ignore[call-arg]

    def is_open(now: _Restart) -> Array:
        return now.has_helped & (now.miss > 10 * rtol * size) & (now.steps < most)

    first = _Restart(tree.zeros_like(b), b, size, jnp.asarray(True), jnp.int32(0))
    last = varying.while_loop(is_open, refine, first)
    rounding = jnp.minimum(30 * eps * tree.norm(last.x), 0.01 * size)
    return last.x, last.miss <= 100 * rtol * size + rounding + b_error


def _start(now: _Restart) -> _Lanczos:
    zeros, zero = tree.zeros_like(now.x), jnp.zeros_like(now.miss)
    first, still = tree.scale(1 / tree.as_unit(now.miss), now.residual), _Rotation(zero + 1, zero)
    vectors = (zeros, first), (zeros, zeros)
    return _Lanczos(zeros, *vectors, (still, still), zero, now.miss, zero > 0, now.steps)


def _step(apply: Linear, state: _Lanczos) -> _Lanczos:
    (before, vector), (older, old), beta = state.lanczos, state.rotations, state.coupling
    image = tree.add_scaled(apply(vector), -beta, before)
    alpha = tree.dot(vector, image)
    image = tree.add_scaled(image, -alpha, vector)
    next_beta = jnp.sqrt(tree.squared_norm(image))

    # The new column of the tridiagonal matrix, after the last two rotations.
    far, near = older.sine * beta, old.cosine * older.cosine * beta + old.sine * alpha
    pivot = old.cosine * alpha - old.sine * older.cosine * beta
    is_flat = ~(jnp.hypot(pivot, old.cosine * next_beta) > 16 * tree.epsilon(vector))
    inverse = jnp.where(is_flat, 0, 1 / tree.as_unit(jnp.hypot(pivot, next_beta)))
    rotation = _Rotation(inverse * pivot, inverse * next_beta)

    direction = tree.add_scaled(vector, -far, state.directions[0])
    direction = tree.scale(inverse, tree.add_scaled(direction, -near, state.directions[1]))
    return _Lanczos(
        x=tree.add_scaled(state.x, rotation.cosine * state.residual, direction),
        lanczos=(vector, tree.scale(1 / tree.as_unit(next_beta), image)),
        directions=(state.directions[1], direction),
        rotations=(old, rotation),
        coupling=next_beta,
        residual=-rotation.sine * state.residual,
        is_flat=is_flat,
        steps=state.steps + 1,
    )
