"""FISTA (Beck and Teboulle) with L known: the inner method of the restart schemes."""

import jax.numpy as jnp
from jax import Array

from benchmarks.baselines.oracle import Oracle, repeat
from jaxadareg._problem.point import Point


def next_t(t: Array) -> Array:
    return (1 + jnp.sqrt(1 + 4 * t * t)) / 2


def fista(
    oracle: Oracle, start: Point, lipschitz: Array, steps: Array
) -> tuple[Oracle, Point, Array]:
    """x_K, evaluated, and t_K, for K calls. Then φ(x_K) − φ* ≤ L·D²/(2·t_K²)."""

    def step(oracle: Oracle, state: tuple) -> tuple[Oracle, tuple]:
        k, last_t, x, y = state
        t = next_t(last_t)
        reached = oracle.descend(y, lipschitz)
        momentum = jnp.where(k + 1 < steps, (t - 1) / next_t(t), 0)
        oracle, y = oracle(reached + momentum * (reached - x))
        return oracle, (k + 1, t, reached, y)

    first = (0, 0.0, start.x, start)
    oracle, (_, t, _, end) = repeat(step, oracle, first, until=lambda state: state[0] >= steps)
    return oracle, end, t
