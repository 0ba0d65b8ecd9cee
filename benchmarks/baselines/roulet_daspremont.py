"""Roulet and d'Aspremont's grid of restart schedules, each run for a budget of N steps.

"Sharpness, restart and acceleration", arXiv:1702.03828. The inner method is FISTA, made monotone
by keeping the lower of each block's two ends, which costs no further call.
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from benchmarks.baselines.fista import fista
from benchmarks.baselines.oracle import Oracle, repeat
from jaxadareg._jax import tree


def grid_shape(steps: int | Array) -> tuple[Array, Array]:
    """The numbers of first periods 2^i, and of growth rates 2^−j with the constant schedule."""
    bits = jnp.log2(steps)
    # The margin keeps a power of 2 from rounding across its integer.
    return jnp.floor(bits + 1e-9).astype(int), jnp.ceil(bits - 1e-9).astype(int) + 1


def _period(i: ArrayLike, j: ArrayLike, k: ArrayLike) -> Array:
    """t_k of schedule (i, j)."""
    return jnp.ceil((1 << i) * jnp.where(j == 0, 1, jnp.exp(k / (1 << j))))


@functools.cache
def grid_calls(steps: int) -> int:
    """The calls that `run` takes, which do not depend on the problem."""
    periods, rates = map(int, grid_shape(steps))
    lengths = np.asarray(jax.jit(_period)(*np.ogrid[1 : periods + 1, :rates, 1 : steps + 1]))
    totals = np.cumsum(lengths, axis=-1)
    return 1 + int(np.where(totals >= steps, totals, np.inf).min(axis=-1).sum())


@jax.jit
def run(oracle: Oracle, x0: Array, *, lipschitz: Array, steps: Array) -> tuple[Oracle, Array]:
    """`steps` is N. The answer is known only at the end, so each hit costs the whole grid."""
    periods, rates = grid_shape(steps)
    oracle, start = replace(oracle, goal=jnp.full_like(oracle.goal, -1))(x0)
    origin = (start, oracle.height(start))

    def lower(one: tuple, other: tuple) -> tuple:
        return tree.where(one[1] < other[1], one, other)

    def schedule(oracle: Oracle, state: tuple) -> tuple[Oracle, tuple]:
        index, best = state
        i, j = 1 + index // rates, index % rates

        def block(oracle: Oracle, state: tuple) -> tuple[Oracle, tuple]:
            k, spent, here = state
            period = _period(i, j, k)
            oracle, end, _ = fista(oracle, here[0], lipschitz, period)
            return oracle, (k + 1, spent + period, lower(here, (end, oracle.height(end))))

        first = (1, 0.0, origin)
        oracle, (*_, end) = repeat(block, oracle, first, until=lambda state: state[1] >= steps)
        return oracle, (index + 1, lower(end, best))

    oracle, (_, (best, _)) = repeat(
        schedule, oracle, (0, origin), until=lambda state: state[0] == periods * rates
    )
    counts = jnp.isfinite(oracle.hits) & oracle.is_open
    return replace(oracle, hits=jnp.where(counts, oracle.count, jnp.inf)), best.x
