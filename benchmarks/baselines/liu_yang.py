"""Liu and Yang's adaAGC, which is told ρ and guesses c in dist ≤ c·(φ − φ*)^(1/ρ).

"Adaptive accelerated gradient converging method under Hölderian error bound condition", NIPS 2017.
Not checked against the paper's text. Least certain are δ for ρ < 2, the cap on the steps of a
round, and the two settings below.
"""

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.baselines.oracle import Oracle, repeat
from jaxadareg._jax import tree

FIRST_GUESS = 10.0
GROWTH = 2.0


def regularization(lipschitz: Array, rho: Array, gap: Array, guess: Array, norm: Array) -> Array:
    """δ, for a stage that must halve the gradient mapping from `norm`."""
    theta = 1 / rho
    flat = (norm ** (1 - 2 * theta) / (guess * 2**theta)) ** (1 / (1 - theta)) / 16
    sharp = 1 / (32 * guess**2 * gap ** (2 * theta - 1))
    return jnp.minimum(lipschitz / 32, jnp.where(rho >= 2, flat, sharp))


@jax.jit
def run(
    oracle: Oracle, x0: Array, *, lipschitz: Array, rho: Array, gap: Array
) -> tuple[Oracle, Array]:
    """`gap` is φ(x0) − φ*, which is used only if ρ < 2."""
    L = lipschitz

    def round_(oracle: Oracle, state: tuple) -> tuple[Oracle, tuple]:
        """Nesterov's dual gradient method on φ + δ‖x − anchor‖²/2."""
        anchor, norm, guess = state
        delta = regularization(L, rho, gap, guess, norm)
        allowed = jnp.ceil(jnp.sqrt(2 * L / delta) * jnp.log(jnp.sqrt(L * (L + delta)) / delta))

        def step(oracle: Oracle, state: tuple) -> tuple[Oracle, tuple]:
            k, _, point, v, slopes, A = state
            scale = 1 + delta * A
            a = (scale + jnp.sqrt(scale**2 + 2 * L * scale * A)) / L
            oracle, y = oracle((A * point.x + a * v) / (A + a))
            pulled = y._replace(grad=y.grad + delta * (y.x - anchor.x))
            oracle, point = oracle(oracle.descend(pulled, L + delta))
            slopes, A = slopes + a * point.grad, A + a
            v = oracle.prox(anchor.x - slopes / (1 + delta * A), A / (1 + delta * A))
            return oracle, (k + 1, oracle.mapping_norm(point, L) <= norm / 2, point, v, slopes, A)

        first = (0, False, anchor, anchor.x, jnp.zeros_like(x0), 0.0)
        oracle, (_, succeeds, point, *_) = repeat(
            step, oracle, first, until=lambda state: state[1] | (state[0] > allowed)
        )
        # A round that the oracle cuts short hands back its last point.
        keeps = succeeds | ~oracle.is_open
        return oracle, tree.where(keeps, (point, norm / 2, guess), (anchor, norm, GROWTH * guess))

    oracle, start = oracle(x0)
    first = (start, oracle.mapping_norm(start, L), FIRST_GUESS)
    oracle, (point, *_) = repeat(round_, oracle, first)
    return oracle, point.x
