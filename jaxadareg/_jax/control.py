"""Small pieces of JAX plumbing that the solvers and the loop share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._jax import platform, varying
from jaxadareg._jax.tree import PyTree, where

T = TypeVar("T")

NEVER = 2**31 - 1
# A test costs an accelerator about as much as a small step, and half of the last few are wasted.
_ACCELERATOR_UNROLL = 4


@dataclass_transform(frozen_default=True)
def record(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree."""
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


def once_if(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition` holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches and copies shared data for each member.
    A loop of at most one trip runs only if some member needs it.
    """
    return varying.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), change(carry[1])),
        (condition, value),
    )[1]


def decided(values: T) -> T:
    """`values`, computed once. XLA would compute them again in every kernel that reads them."""
    return lax.optimization_barrier(values)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def unrolled_while(
    is_due: Callable[[T], Array], step: Callable[[T], T], value: T, unroll: int | None
) -> T:
    """`lax.while_loop`, with `unroll` steps for each test that the host must wait for.

    The steps form an inner loop of fixed length, so they are compiled once. Those that are not
    due are discarded. None chooses by the platform that the program is lowered for.
    """

    def loop(length: int, step: Callable[[T], T], value: T) -> T:
        def masked(now: T, _: None) -> tuple[T, None]:
            return where(is_due(now), step(now), now), None

        def several(now: T) -> T:
            return lax.scan(masked, now, length=length)[0]

        return varying.while_loop(is_due, step if length == 1 else several, value)

    if unroll is not None:
        return loop(unroll, step, value)
    shared = jax.jit(step)  # Both platforms' loops use one trace.
    on_cpu, elsewhere = (functools.partial(loop, k, shared) for k in (1, _ACCELERATOR_UNROLL))
    return platform.choose(value, cpu=on_cpu, accelerator=elsewhere)
