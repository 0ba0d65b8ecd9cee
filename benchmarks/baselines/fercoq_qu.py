"""Fercoq and Qu's AdaRES: FISTA restarted at a period that follows a guess q of μ/L.

"Adaptive restart of accelerated gradient methods under local quadratic growth condition",
arXiv:1709.02300. Not checked against the paper's text. The test below is sound: if
φ − φ* ≥ q·L·dist²/2, then φ(T(u)) − φ* ≤ 8‖g(u)‖²/(qL), each block of FISTA multiplies that gap
by at most 1/(q·t_K²), and ‖g(x)‖² ≤ 2L·(φ(x) − φ*).
"""

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.baselines.fista import fista
from benchmarks.baselines.oracle import Oracle, repeat
from jaxadareg._problem.point import Point

FIRST_GUESS = 0.1


@jax.jit
def run(oracle: Oracle, x0: Array, *, lipschitz: Array) -> tuple[Oracle, Array]:
    def stage(oracle: Oracle, state: tuple[Point, Array]) -> tuple[Oracle, tuple[Point, Array]]:
        u, q = state
        period = jnp.ceil(2 * jnp.sqrt(jnp.e / q) - 1)

        def block(oracle: Oracle, state: tuple) -> tuple[Oracle, tuple]:
            point, promised, _ = state
            oracle, point, t = fista(oracle, point, lipschitz, period)
            promised /= q * t**2
            return oracle, (point, promised, oracle.mapping_norm(point, lipschitz) ** 2 > promised)

        promised = 16 * oracle.mapping_norm(u, lipschitz) ** 2 / q
        oracle, point = oracle(oracle.descend(u, lipschitz))
        first = (point, promised, False)
        oracle, (point, *_) = repeat(block, oracle, first, until=lambda state: state[2])
        return oracle, (point, q / 2)

    oracle, start = oracle(x0)
    oracle, (point, _) = repeat(stage, oracle, (start, FIRST_GUESS))
    return oracle, point.x
