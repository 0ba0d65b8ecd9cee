"""Reducing several arrays of one shape at once, in as few passes over their inputs as pays.

A joint reduction is one kernel, but on a CPU XLA gives it no vector code. Nor does it for a short
sum. It does for a dot, and for a joint reduction of pairs. The sums of a batch are long enough
to be taken apart, and an accelerator's compiler joins them again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxadareg._jax import batching, platform
from jaxadareg._jax.precision import full_precision

Combine = Callable[[Array, Array], Array]

# Beyond this size a stack leaves the cache, and one running sum loses digits.
_SMALL = 4000
_STACK = 8  # XLA gives each row of a taller stack a kernel of its own.
_RUN = 64  # Entries this close pair up within one stream of memory.


def sums(terms: Sequence[Array]) -> Sequence[Array]:
    if batching.is_side_by_side():
        return _apart(terms, lax.add)
    if not _is_small(terms[0]):
        return _in_pairs(terms, lax.add)
    return platform.choose(terms, cpu=_stacked_sums, accelerator=_joint_sums)


def maxima(terms: Sequence[Array]) -> Sequence[Array]:
    if batching.is_side_by_side():
        return _apart(terms, lax.max)
    if not _is_small(terms[0]):
        return _in_pairs(terms, lax.max)
    return _jointly(terms, lax.max, tuple(range(terms[0].ndim)))


def _is_small(term: Array) -> bool:
    return term.size <= _SMALL and not platform.has_explicit_sharding(term)


def _stacked_sums(terms: Sequence[Array]) -> Sequence[Array]:
    ones = jnp.ones(terms[0].shape, terms[0].dtype)
    stacks = (jnp.stack(terms[at : at + _STACK]) for at in range(0, len(terms), _STACK))
    with full_precision():
        return [total for stack in stacks for total in jnp.tensordot(stack, ones, ones.ndim)]


def _joint_sums(terms: Sequence[Array]) -> Sequence[Array]:
    return _jointly(terms, lax.add, tuple(range(terms[0].ndim)))


def _in_pairs(terms: Sequence[Array], combine: Combine) -> Sequence[Array]:
    """On a CPU, entries are first combined in pairs, which computes all terms in one pass."""
    (half, odd), apart = divmod(terms[0].size, 2), functools.partial(_apart, combine=combine)
    if odd or len(terms) == 1 or platform.may_be_sharded(terms):
        return apart(terms)

    def paired(terms: Sequence[Array]) -> Sequence[Array]:
        pairs = [term.reshape(-1, 2, half if half % _RUN else _RUN) for term in terms]
        return apart(_jointly(pairs, combine, (1,)))

    return platform.choose(terms, cpu=paired, accelerator=apart)


def _apart(terms: Sequence[Array], combine: Combine, axes: Any = None) -> Sequence[Array]:
    return [jnp.sum(v, axes) if combine is lax.add else jnp.max(v, axes, initial=0) for v in terms]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _jointly(terms: Sequence[Array], combine: Combine, axes: tuple[int, ...]) -> Sequence[Array]:
    zeros = [np.zeros((), terms[0].dtype)] * len(terms)
    return lax.reduce(list(terms), zeros, functools.partial(jax.tree.map, combine), axes)


@_jointly.defjvp
def _jointly_jvp(combine: Combine, axes: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    """JAX's own rule fails if a term is constant."""
    return jax.jvp(functools.partial(_apart, combine=combine, axes=axes), primals, tangents)
