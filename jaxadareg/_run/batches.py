"""What `vmap` does with a solve: on one CPU device, it takes the members one after another.

In lockstep each member waits for the slowest, and every loop must mask its whole state. On a CPU
that wins only where it turns many products with a large, dense, shared matrix into one.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, export, lax
from jax.custom_batching import custom_vmap

from jaxadareg._jax import platform, tree
from jaxadareg._jax.jaxprs import has_primitive, sparse_entries
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.staging import run_sealed

T = TypeVar("T")

# A step costs as much as reading this many shared entries for each unknown, of which it has at
# least this many. Lockstep must save several times that, and several times a member's own data.
_STEP_PASSES, _LEAST_UNKNOWNS, _MARGIN = 128, 128, 8
_FEWEST_IN_LOCKSTEP = 4
# A sparse product holds the matrix's entries once for each member. This many fill a device.
_SPARSE_PRODUCTS, _ENTRIES_AT_ONCE = ("bcoo_dot_general", "bcsr_dot_general"), 2**22


def run_members(
    function: Callable[..., T], *inputs: PyTree, may_share: bool = True, **static: Hashable
) -> T:
    """`run_sealed`, with a rule for `vmap`. The second input has an entry for each unknown."""
    return run_sealed(_with_rule, *inputs, member=function, may_share=may_share, **static)


def _with_rule(*inputs: PyTree, member: Callable[..., T], may_share: bool, **static: Hashable) -> T:
    if platform.may_be_sharded(inputs):  # The batch may be what is sharded.
        return member(*inputs, **static)
    leaves, structure = jax.tree.flatten(inputs)
    unknowns = tree.size(inputs[1])

    @jax.jit
    def one(*leaves: Array) -> T:
        return member(*jax.tree.unflatten(structure, leaves), **static)

    # A sum over the batch's axis, or a callback such as the progress bar, sees all members at once.
    jaxpr = one.trace(*leaves).jaxpr
    if jaxpr.effects or has_primitive(jaxpr, "pure_callback"):
        return one(*leaves)
    each: Any = custom_vmap(one)
    entries = sparse_entries(jaxpr) if has_primitive(jaxpr, *_SPARSE_PRODUCTS) else 0

    @each.def_vmap
    def rule(size: int, is_batched: list[bool], *leaves: Array) -> tuple[T, PyTree]:
        own = [leaf if flag else None for leaf, flag in zip(leaves, is_batched, strict=True)]
        shared = [None if flag else leaf for leaf, flag in zip(leaves, is_batched, strict=True)]
        together: Callable[..., T] = jax.vmap(one, tuple(0 if v else None for v in is_batched))
        if platform.may_be_sharded(leaves) or (
            may_share and not entries and _lockstep_pays(size, unknowns, own, shared)
        ):
            outputs = together(*leaves)
        else:
            in_turn = functools.partial(_in_turn, each, is_batched)
            if not export.is_symbolic_dim(size) and size * entries > _ENTRIES_AT_ONCE:
                together = functools.partial(_in_groups, together, is_batched, size, entries)
            outputs = platform.choose_lazily(*leaves, cpu=in_turn, accelerator=together)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return each(*leaves)


def _in_turn(function: Callable[..., T], is_batched: list[bool], *leaves: Array) -> T:
    def member(own: dict[int, Array]) -> T:
        return function(*(own.get(index, leaf) for index, leaf in enumerate(leaves)))

    return lax.map(
        member, {index: leaves[index] for index, is_own in enumerate(is_batched) if is_own}
    )


def _in_groups(
    together: Callable[..., T], is_batched: list[bool], size: int, entries: int, *leaves: Array
) -> T:
    """Groups of one width, so that they share their code. The last member fills up the last."""
    groups = min(-(-size * entries // _ENTRIES_AT_ONCE), size)
    members = np.arange(groups * -(-size // groups), dtype=np.int32).reshape(groups, -1)
    members = np.minimum(members, size - 1)
    grouped = (v[members] if is_own else v for v, is_own in zip(leaves, is_batched, strict=True))
    outputs = _in_turn(together, is_batched, *grouped)
    return jax.tree.map(lambda v: lax.collapse(v, 0, 2)[:size], outputs)


def _lockstep_pays(size: int, unknowns: int, own: PyTree, shared: PyTree) -> bool:
    if export.is_symbolic_dim(size) or size < _FEWEST_IN_LOCKSTEP:
        return False
    step = _STEP_PASSES * (unknowns + _LEAST_UNKNOWNS) + tree.size(own) / size
    return tree.size(shared) > _MARGIN * step
