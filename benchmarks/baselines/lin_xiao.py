"""Lin and Xiao's AdapAPG, for an unknown strong convexity μ.

"An adaptive accelerated proximal gradient method and its homotopy continuation for sparse
optimization", ICML 2014, Algorithms 2 and 3, with the settings of its experiments.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.baselines.line_search import backtrack, try_descent
from benchmarks.baselines.oracle import Oracle, repeat
from jaxadareg._jax import tree

THETA = 0.1
GAMMA_MU = 10.0
FIRST_MU = 0.01  # μ_0 and L_min, as a share of the first M


class _Reference(NamedTuple):
    """The step that began this stage."""

    x: Array
    norm: Array
    spread: Array  # 1 + S/M


class _Momentum(NamedTuple):
    x: Array
    previous: Array
    alpha: Array
    tau: Array


@jax.jit
def run(oracle: Oracle, x0: Array, *, estimate: Array) -> tuple[Oracle, Array]:
    """`estimate` is the first M."""
    lowest = FIRST_MU * estimate

    def step(oracle: Oracle, state: tuple) -> tuple[Oracle, tuple]:
        reference, (x, previous, last_alpha, tau), mu, M = state

        def trial(oracle: Oracle, M: Array) -> tuple:
            alpha = jnp.sqrt(mu / M)
            momentum = alpha * (1 - last_alpha) / (last_alpha * (1 + alpha))
            return try_descent(*oracle(x + momentum * (x - previous)), M)

        oracle, M, found = backtrack(trial, oracle, M)
        z, alpha = found.point.x, jnp.sqrt(mu / M)
        succeeds = found.norm <= THETA * reference.norm
        fails = ~succeeds & (2 * jnp.sqrt(2 * tau) * M / mu * reference.spread <= THETA)
        reached = _Reference(z, found.norm, 1 + found.secant / M)
        reference = tree.where(succeeds, reached, reference)
        momentum = tree.where(
            succeeds | fails,
            _Momentum(reference.x, reference.x, 1.0, 1.0),
            _Momentum(z, x, alpha, (1 - alpha) * tau),
        )
        M = jnp.where(succeeds | fails, M, jnp.maximum(lowest, M / 2))
        return oracle, (reference, momentum, jnp.where(fails, mu / GAMMA_MU, mu), M)

    # With an infinite norm to beat, the first step becomes the first reference.
    first = (_Reference(x0, jnp.inf, 1.0), _Momentum(x0, x0, 1.0, 1.0), lowest, estimate)
    oracle, (_, momentum, *_) = repeat(step, oracle, first)
    return oracle, momentum.x
