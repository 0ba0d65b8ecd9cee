"""Nesterov's method for an unknown strong convexity μ.

"Gradient methods for minimizing composite functions", Math. Program. 140 (2013), Section 5.3,
with γ_u = γ_d = 2. Each stage halves the gradient mapping, and a run that takes too long halves μ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.baselines.line_search import Descent, backtrack, descent
from benchmarks.baselines.oracle import Oracle, repeat
from jaxadareg._jax import tree


class _Run(NamedTuple):
    """Method (4.9) on f̃ = f − μ‖x − c‖²/2 and Ψ + μ‖x − c‖²/2, from the stage's centre c."""

    x: Array
    slopes: Array  # Σ a·∇f̃
    weight: Array  # A
    mu: Array
    lipschitz: Array
    check: Descent  # the plain step from x


@jax.jit
def run(oracle: Oracle, x0: Array, *, estimate: Array) -> tuple[Oracle, Array]:
    """`estimate` is the first M."""

    def stage(oracle: Oracle, state: tuple) -> tuple[Oracle, tuple]:
        point, mu, M = state
        oracle, first = descent(oracle, point, M)
        centre = first.point.x
        mu = jnp.where(jnp.isinf(mu), first.secant, mu)
        oracle, last = repeat(
            lambda now, run_: _step(now, run_, first),
            oracle,
            _Run(centre, jnp.zeros_like(centre), 0.0, mu, first.lipschitz, first),
            until=lambda run_: run_.check.norm <= first.norm / 2,
        )
        return oracle, (last.check.point, last.mu, last.check.lipschitz)

    oracle, start = oracle(x0)
    oracle, (point, *_) = repeat(stage, oracle, (start, jnp.inf, estimate))
    return oracle, point.x


def _step(oracle: Oracle, state: _Run, first: Descent) -> tuple[Oracle, _Run]:
    x, slopes, A, mu, M, _ = state
    centre, scale = first.point.x, 1 + mu * A
    v = jnp.where(A > 0, oracle.prox(centre - slopes / scale, A / scale), centre)

    def trial(oracle: Oracle, M: Array) -> tuple[Oracle, Array, tuple]:
        a = (scale + jnp.sqrt(scale**2 + 2 * M * scale * A)) / M
        oracle, y = oracle((A * x + a * v) / (A + a))
        oracle, z = oracle(oracle.descend(y, M + mu))
        move = z.x - y.x
        change = z.grad - y.grad - mu * move
        bend = jnp.vdot(change, move)
        # Where f̃ curves down, μ is too large and no M would pass. The paper leaves this open.
        return oracle, (bend < 0) | (M * bend >= jnp.vdot(change, change)), (a, z, bend < 0)

    oracle, M, (a, z, is_concave) = backtrack(trial, oracle, M)
    slopes = slopes + a * (z.grad - mu * (z.x - centre))
    oracle, check = descent(oracle, z, M / 2)
    check = tree.where(check.lipschitz > 0, check, state.check)  # The oracle may have closed.
    advanced = _Run(z.x, slopes, A + a, mu, M / 2, check)

    # The test (5.14), as printed.
    is_late = check.lipschitz / (A + a) * (1 + first.secant / first.lipschitz) <= mu**2 / 4
    fails = (is_late | is_concave) & (check.norm > first.norm / 2)
    again = _Run(centre, jnp.zeros_like(centre), 0.0, mu / 2, first.lipschitz, check)
    return oracle, tree.where(fails, again, advanced)
