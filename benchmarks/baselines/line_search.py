"""Backtracking, for the baselines that are not told L."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.baselines.oracle import Oracle, repeat
from jaxadareg._problem.point import Point, value_noise

# One trial at a given M: the oracle after it, whether it passes, and what it found.
Trial = Callable[[Oracle, Array], tuple[Oracle, Array, Any]]


class Descent(NamedTuple):
    point: Point  # T_M(x)
    lipschitz: Array  # M
    norm: Array  # ‖g_M(x)‖
    secant: Array  # ‖Δ∇f‖/‖Δx‖ along the step


def backtrack(
    trial: Trial, oracle: Oracle, lipschitz: Array, factor: float = 2.0
) -> tuple[Oracle, Array, Any]:
    """Multiply M by `factor` until a trial passes. Returns that M and what the trial found."""

    def attempt(oracle: Oracle, last: tuple[Array, Array, Any]) -> tuple[Oracle, Any]:
        M = factor * last[0]
        oracle, passes, found = trial(oracle, M)
        return oracle, (M, passes, found)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(trial, oracle, lipschitz)[2])
    first = (lipschitz / factor, jnp.asarray(False), nothing)
    oracle, (M, _, found) = repeat(attempt, oracle, first, until=lambda last: last[1])
    return oracle, M, found


def curvature(start: Point, end: Point, lipschitz: Array) -> Array:
    """The least M for which f(end) ≤ f(start) + ⟨∇f(start), move⟩ + M‖move‖²/2.

    Where rounding hides the difference of values, the gradients decide. Otherwise a baseline
    that lowers M would stall near the solution, through no fault of its own.
    """
    move = end.x - start.x
    by_values = end.value - start.value - jnp.vdot(start.grad, move)
    by_gradients = jnp.vdot(end.grad - start.grad, move) / 2
    noise = value_noise(start, lipschitz)
    rise = jnp.clip(by_gradients, by_values - noise, by_values + noise)
    return jnp.where(jnp.any(move != 0), 2 * rise / jnp.vdot(move, move), 0)


def try_descent(oracle: Oracle, start: Point, M: Array) -> tuple[Oracle, Array, Descent]:
    """One proximal gradient step, and whether φ(T_M(x)) ≤ m_M(x; T_M(x))."""
    oracle, end = oracle(oracle.descend(start, M))
    length = jnp.linalg.norm(end.x - start.x)
    secant = jnp.linalg.norm(end.grad - start.grad) / length
    return oracle, curvature(start, end, M) <= M, Descent(end, M, M * length, secant)


def descent(oracle: Oracle, start: Point, lipschitz: Array) -> tuple[Oracle, Descent]:
    """A proximal gradient step from `start`, with M doubled until it passes."""
    oracle, _, found = backtrack(lambda now, M: try_descent(now, start, M), oracle, lipschitz)
    return oracle, found
