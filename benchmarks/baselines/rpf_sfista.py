"""Sujanani and Monteiro's RPF-SFISTA (arXiv:2410.04248), with the settings of its experiments.

It is FISTA for a guessed strong convexity μ, restarted with a smaller μ when a test fails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.baselines.line_search import backtrack, curvature
from benchmarks.baselines.oracle import Oracle, repeat
from jaxadareg._jax import tree

BETA = 1.25
CHI = 0.001
FIRST_LIPSCHITZ = 10.0
MU_CUT, LIPSCHITZ_CUT = 0.1, 0.4


class _Cycle(NamedTuple):
    centre: Array
    x: Array
    y: Array
    weight: Array  # A
    tau: Array
    mu: Array
    lipschitz: Array


def _new_cycle(centre: Array, mu: Array, lipschitz: Array) -> _Cycle:
    return _Cycle(centre, centre, centre, 0.0, 1.0, mu, lipschitz)


@jax.jit
def run(oracle: Oracle, x0: Array) -> tuple[Oracle, Array]:
    def step(oracle: Oracle, state: tuple) -> tuple[Oracle, tuple]:
        (centre, x, last_y, A, tau, mu, M), best, best_height = state

        def trial(oracle: Oracle, M: Array) -> tuple[Oracle, Array, tuple]:
            a = (tau + jnp.sqrt(tau**2 + 4 * tau * A * M)) / (2 * M)
            oracle, w = oracle((A * last_y + a * x) / (A + a))
            oracle, y = oracle(oracle.descend(w, M))
            least = 2 * curvature(w, y, M) / (1 - CHI)
            return oracle, least <= M, (a, w.x - y.x, y, least)

        oracle, M, (a, move, y, least) = backtrack(trial, oracle, M, BETA)
        mu = jnp.where(jnp.isinf(mu), least, mu)
        height = oracle.height(y)
        # Near the solution φ ties within rounding, and then the newer point is the better.
        is_best = height <= best_height + 8 * tree.epsilon(x) * jnp.abs(height)
        best, best_height = tree.where(is_best, (y.x, height), (best, best_height))

        gain = mu * a / 2
        x = (tau * x + gain * y.x - a * M * move) / (tau + gain)
        fails = jnp.sum((best - centre) ** 2) < CHI * (A + a) * M * jnp.sum(move**2)
        cycle = tree.where(
            fails,
            _new_cycle(best, MU_CUT * mu, LIPSCHITZ_CUT * M),
            _Cycle(centre, x, y.x, A + a, tau + gain, mu, M),
        )
        return oracle, (cycle, best, best_height)

    first = (_new_cycle(x0, jnp.inf, FIRST_LIPSCHITZ), x0, jnp.inf)
    oracle, (_, best, _) = repeat(step, oracle, first)
    return oracle, best
