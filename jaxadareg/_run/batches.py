"""What `vmap` does with a solve: its members run side by side, or one after another.

Side by side, the members of a group wait for its slowest. On one CPU device that wins only where it
turns many products with a large, dense, shared matrix into one.
"""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, export, lax
from jax.custom_batching import custom_vmap

from jaxadareg._jax import batching, platform, tree
from jaxadareg._jax.batching import Grouping
from jaxadareg._jax.jaxprs import has_primitive, sparse_entries
from jaxadareg._jax.precision import with_plain_cpu_products
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.staging import run_sealed

T = TypeVar("T")

# A step costs as much as reading this many shared entries for each unknown, of which it has at
# least this many. Sharing must save several times that, and several times a member's own data.
_STEP_PASSES, _LEAST_UNKNOWNS, _MARGIN = 128, 128, 8
_FEWEST_SIDE_BY_SIDE = 4
# A sparse product holds the matrix's entries once for each member. This many fill a device.
_SPARSE_PRODUCTS = "bcoo_dot_general", "bcsr_dot_general", "sparse_product"
_ENTRIES_AT_ONCE = 2**22


def run_members(
    function: Callable[..., T], *inputs: PyTree, may_share: bool = True, **static: Hashable
) -> T:
    """`run_sealed`, with a rule for `vmap`. The second input has an entry for each unknown."""
    return run_sealed(_with_rule, *inputs, member=function, may_share=may_share, **static)


class _Member(NamedTuple):
    """One member's solve, as functions of the leaves of its inputs."""

    traced_for: Callable[..., Any]  # It takes a `Grouping` first.
    alone: Callable[..., Any]
    with_rule: Callable[..., Any]
    unknowns: int
    sparse_entries: int
    may_share: bool


def _with_rule(*inputs: PyTree, member: Callable[..., T], may_share: bool, **static: Hashable) -> T:
    if platform.is_sharded_by_type(inputs):  # A gather or a `scan` would have to keep those types.
        return member(*inputs, **static)
    leaves, structure = jax.tree.flatten(inputs)

    def traced_for(grouping: Grouping | None, *leaves: Array) -> T:
        with batching.side_by_side(grouping):
            return member(*jax.tree.unflatten(structure, leaves), **static)

    alone = jax.jit(functools.partial(traced_for, None))
    # A sum over the batch's axis, or a callback such as the progress bar, sees all members at once.
    jaxpr = alone.trace(*leaves).jaxpr
    if jaxpr.effects or has_primitive(jaxpr, "pure_callback"):
        return alone(*leaves)
    each: Any = custom_vmap(alone)
    entries = sparse_entries(jaxpr) if has_primitive(jaxpr, *_SPARSE_PRODUCTS) else 0
    one = _Member(traced_for, alone, each, tree.size(inputs[1]), entries, may_share)

    @each.def_vmap
    def rule(size: int, is_batched: list[bool], *leaves: Array) -> tuple[T, PyTree]:
        batch = functools.partial(_batch, one, size, is_batched)
        outputs = with_plain_cpu_products(batch, *leaves)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return each(*leaves)


def _batch(one: _Member, size: int, is_batched: list[bool], *leaves: Array) -> PyTree:
    axes = tuple(0 if flag else None for flag in is_batched)
    masked = jax.vmap(one.alone, axes)
    if platform.is_sharded_by_type(leaves):
        return masked(*leaves)
    in_turn = functools.partial(_in_turn, one.with_rule, is_batched)
    is_whole = not platform.may_be_sharded(leaves)  # The batch may be what is sharded.
    if export.is_symbolic_dim(size) or size == 0:
        return platform.choose_lazily(
            *leaves, cpu=in_turn if is_whole else masked, accelerator=masked
        )

    own = tree.size(list(itertools.compress(leaves, is_batched))) // size
    shared = tree.size(leaves) - size * own
    on_cpu, elsewhere = (
        jax.vmap(functools.partial(one.traced_for, kind._replace(shares_data=shared > own)), axes)
        for kind in (batching.FOR_CPU, batching.FOR_ACCELERATOR)
    )
    if is_whole and not _sharing_pays(one, size, own, shared):
        on_cpu = in_turn
    if is_whole and size * one.sparse_entries > _ENTRIES_AT_ONCE:
        elsewhere = functools.partial(_in_parts, elsewhere, is_batched, size, one.sparse_entries)
    return platform.choose_lazily(*leaves, cpu=on_cpu, accelerator=elsewhere)


def _in_turn(function: Callable[..., T], is_batched: list[bool], *leaves: Array) -> T:
    def member(own: dict[int, Array]) -> T:
        return function(*(own.get(index, leaf) for index, leaf in enumerate(leaves)))

    return lax.map(
        member, {index: leaves[index] for index, is_own in enumerate(is_batched) if is_own}
    )


def _in_parts(
    together: Callable[..., T], is_batched: list[bool], size: int, entries: int, *leaves: Array
) -> T:
    """Parts of one width, so that they share their code. The last member fills up the last."""
    parts = min(-(-size * entries // _ENTRIES_AT_ONCE), size)
    members = np.arange(parts * -(-size // parts), dtype=np.int32).reshape(parts, -1)
    members = np.minimum(members, size - 1)
    split = (v[members] if is_own else v for v, is_own in zip(leaves, is_batched, strict=True))
    outputs = _in_turn(together, is_batched, *split)
    return jax.tree.map(lambda v: lax.collapse(v, 0, 2)[:size], outputs)


def _sharing_pays(one: _Member, size: int, own: int, shared: int) -> bool:
    step = _STEP_PASSES * (one.unknowns + _LEAST_UNKNOWNS) + own
    is_dense = one.may_share and not one.sparse_entries
    return is_dense and size >= _FEWEST_SIDE_BY_SIDE and shared > _MARGIN * step
