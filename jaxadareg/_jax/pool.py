"""A loop over a whole batch, in which the members that have ended cost nothing.

`vmap` of a `while_loop` runs every member until the last has ended. Here each turn gathers a group
of those that still run, gives them one trip side by side, and scatters them back.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxadareg._jax import batching, masks, platform, tree, varying
from jaxadareg._jax.control import NEVER
from jaxadareg._jax.tree import PyTree

T = TypeVar("T")

# A group holds a copy of its members' own data, of which this many entries count as one unknown.
_ENTRIES = 512
# It takes about this many members to make up for reading a matrix that they share.
_SHARERS = 64
# A short trip is repeated this many times for each gather.
_BLOCK = 16


def while_loop(
    is_due: Callable[[T], Array],
    step: Callable[[T], T],
    first: T,
    place: Callable[[T], Array],
    unknowns: int,
) -> T:
    """`lax.while_loop`. Side by side, the members with the lowest `place` go first.

    A negative one marks a trip of another kind, which the rest of a group would have to sit out.
    Such members wait until they fill a group of their own, or no others are left.
    """
    if (grouping := batching.grouping()) is None:
        return varying.while_loop(is_due, step, first)

    def queued(now: T) -> tuple[T, Array]:
        return now, jnp.where(is_due(now), jnp.minimum(place(now), NEVER - 1), NEVER)

    first = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), first)
    with batching.in_group():  # A rule for `vmap` must be handed all that the trip reads.
        traced = jax.make_jaxpr(lambda now: queued(step(now)))(first)
    start = queued(first)
    structure = jax.tree.structure(start)

    def trip(data: list[Array], now: tuple[T, Array]) -> tuple[T, Array]:
        leaves = masks.evaluated(traced.jaxpr, data, jax.tree.leaves(now[0]))
        return jax.tree.unflatten(structure, leaves)

    @custom_vmap
    def loop(data: list[Array], now: tuple[T, Array]) -> tuple[T, Array]:
        return varying.while_loop(lambda now: now[1] < NEVER, functools.partial(trip, data), now)

    @loop.def_vmap
    def rule(size: int, is_batched: Any, data: list[Array], now: PyTree) -> tuple[PyTree, PyTree]:
        own = {at: leaf for at, leaf in enumerate(data) if is_batched[0][at]}
        entries, shared = tree.size(own) // size, tree.size(data) - tree.size(own)
        filling = grouping.unknowns // (unknowns + entries // _ENTRIES)
        sharing = min(shared // (unknowns + entries), _SHARERS)
        width = min(max(int(grouping.share * size), filling, sharing, 1), size)

        def member_trip(own: dict[int, Array], now: PyTree) -> PyTree:
            return trip([own.get(at, leaf) for at, leaf in enumerate(data)], now)

        now = jax.tree.map(
            lambda v, has: v if has else lax.broadcast(v, (size,)), now, is_batched[1]
        )
        return _in_groups(jax.vmap(member_trip), own, now, width), jax.tree.map(lambda _: True, now)

    return loop(list(traced.consts), start)[0]


def while_in_blocks(
    is_due: Callable[[T], Array], step: Callable[[T], T], first: T, unknowns: int
) -> T:
    """`while_loop`, for a trip that costs little more than gathering its members would."""
    if batching.grouping() is None:
        return varying.while_loop(is_due, step, first)

    def block(carry: tuple[T, Array]) -> tuple[T, Array]:
        def is_on(inner: tuple[T, Array]) -> Array:
            return is_due(inner[0]) & (inner[1] < carry[1] + _BLOCK)

        return varying.while_loop(is_on, lambda inner: (step(inner[0]), inner[1] + 1), carry)

    start = first, jnp.int32(0)
    return while_loop(lambda now: is_due(now[0]), block, start, lambda now: now[1], unknowns)[0]


def _in_groups(trip: Callable[..., Any], own: PyTree, first: PyTree, width: int) -> PyTree:
    """Each device draws its part of a group from its own members, so a sharded batch stays put."""
    size = len(first[1])
    devices = math.gcd(size, platform.most_devices(first))
    own, first = jax.tree.map(
        lambda v: v.reshape(devices, size // devices, *v.shape[1:]), (own, first)
    )

    def turn(everyone: PyTree) -> PyTree:
        members, is_chosen = _next_group(everyone[1], -(-width // devices))
        group = jax.tree.map(functools.partial(_gathered, members), (own, everyone))
        put = functools.partial(_scattered, jnp.where(is_chosen, members, size))
        return jax.tree.map(put, everyone, trip(*group))

    last = varying.while_loop(lambda now: jnp.any(now[1] < NEVER), turn, first)
    return jax.tree.map(lambda v: lax.collapse(v, 0, 2), last)


def _next_group(places: Array, width: int) -> tuple[Array, Array]:
    """Its members on each device, and which count. The others repeat one, and so add no work."""
    is_waiting, is_ready = places < 0, (places >= 0) & (places < NEVER)
    is_short = jnp.sum(is_waiting, axis=1, dtype=jnp.int32) < width
    waits_on = jnp.any(is_short & jnp.any(is_ready, axis=1))
    places = jnp.where(is_waiting != waits_on, places, NEVER)
    places, members = lax.sort_key_val(places, lax.broadcasted_iota(jnp.int32, places.shape, 1))
    is_chosen = places[:, :width] < NEVER
    return jnp.where(is_chosen, members[:, :width], members[:, :1]), is_chosen


def _gathered(members: Array, leaf: Array) -> Array:
    rows = jax.vmap(lambda own, at: own.at[at].get(mode="promise_in_bounds"))(leaf, members)
    return lax.collapse(rows, 0, 2)


def _scattered(members: Array, leaf: Array, rows: Array) -> Array:
    rows = rows.reshape(*members.shape, *rows.shape[1:])
    return jax.vmap(lambda own, at, new: own.at[at].set(new, mode="drop"))(leaf, members, rows)
