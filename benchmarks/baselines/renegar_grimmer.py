"""Renegar and Grimmer's synchronous scheme: copies of FISTA that restart on a fall of 2ⁿ·ε.

"A simple nearly-optimal restart scheme for speeding up first-order methods", arXiv:1803.00151.
Not checked against the paper's text. A step of one copy takes two calls: a gradient at the
extrapolated point, and φ at the iterate.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.baselines.fista import next_t
from benchmarks.baselines.oracle import Oracle, repeat
from jaxadareg._jax import tree

# Copies are stored in blocks of this many, so that a new ε seldom compiles again.
_BLOCK = 96


class _Copy(NamedTuple):
    x: Array
    height: Array
    y: Array
    t: Array
    posted: Array  # the point that last met this copy's task, which the next copy down reads
    posted_height: Array


def num_copies(accuracy: float) -> int:
    """Copies −1 to N, for a target `accuracy` in φ."""
    return max(0, math.ceil(-math.log2(accuracy))) + 2


def run(oracle: Oracle, x0: Array, *, lipschitz: float, epsilon: float) -> tuple[Oracle, Array]:
    """The scheme aims at φ − φ* ≤ ε²/(2L), which gives ‖g_L‖ ≤ ε by Lemma 2.1 (iv)."""
    accuracy = epsilon**2 / (2 * lipschitz)
    copies = num_copies(accuracy)
    return _run(oracle, x0, lipschitz, accuracy, copies, _BLOCK * math.ceil(copies / _BLOCK))


@functools.partial(jax.jit, static_argnames="room")
def _run(
    oracle: Oracle, x0: Array, lipschitz: Array, accuracy: Array, copies: Array, room: int
) -> tuple[Oracle, Array]:
    def read(all_: _Copy, index: Array) -> _Copy:
        return jax.tree.map(lambda column: column[index], all_)

    def step(oracle: Oracle, state: tuple) -> tuple[Oracle, tuple]:
        # Copies go from the lowest up, so a post is read in the next round.
        index, own, above, all_ = state
        is_top = index == copies - 1
        takes_post = ~is_top & (above.posted_height < own.height)
        x, height = tree.where(takes_post, (above.posted, above.posted_height), (own.x, own.height))
        has_met_task = own.posted_height - height >= accuracy * 2.0 ** (index - 1)
        own = tree.where(has_met_task, own._replace(posted=x, posted_height=height), own)
        own = tree.where(has_met_task & ~is_top, own._replace(x=x, y=x, t=1.0), own)

        oracle, y = oracle(own.y)
        oracle, point = oracle(oracle.descend(y, lipschitz))
        ahead = point.x + (own.t - 1) / next_t(own.t) * (point.x - own.x)
        own = own._replace(x=point.x, height=oracle.height(point), y=ahead, t=next_t(own.t))
        all_ = jax.tree.map(lambda column, entry: column.at[index].set(entry), all_, own)
        index = (index + 1) % copies
        # Reading only after the write lets XLA update the table in place.
        return oracle, (index, read(all_, index), read(all_, (index + 1) % copies), all_)

    oracle, start = oracle(x0)
    height = oracle.height(start)
    first = _Copy(x0, height, x0, jnp.ones_like(height), x0, height)
    all_ = jax.tree.map(lambda entry: jnp.broadcast_to(entry, (room, *entry.shape)), first)
    oracle, (*_, all_) = repeat(step, oracle, (0, first, first, all_))
    points = jnp.concatenate([all_.x, all_.posted])
    return oracle, points[jnp.argmin(jnp.concatenate([all_.height, all_.posted_height]))]
