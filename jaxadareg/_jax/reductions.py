"""Reducing several arrays of one shape at once, in as few passes over their inputs as pays.

A joint reduction is one kernel, but on a CPU XLA gives it no vector code. Nor does it for a short
sum. It does for a dot, and for a joint reduction of pairs.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxadareg._jax.precision import full_precision

Combine = Callable[[Array, Array], Array]

# Beyond this size a stack leaves the cache, and one running sum loses digits.
_SMALL = 4000
_STACK = 8  # XLA gives each row of a taller stack a kernel of its own.
_RUN = 64  # Entries this close pair up within one stream of memory.


def has_explicit_sharding(leaf: Array) -> bool:
    return any(jax.typeof(leaf).sharding.spec)


def is_one_cpu() -> bool:
    """Whether programs run on a CPU, with no array spread over devices."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def sums(terms: Sequence[Array]) -> Sequence[Array]:
    first = terms[0]
    if first.size > _SMALL or has_explicit_sharding(first):
        return [jnp.sum(half) for half in _halved(terms, lax.add)]
    if jax.default_backend() != "cpu":
        return _jointly(terms, lax.add, range(first.ndim))
    ones = jnp.ones(first.shape, first.dtype)
    stacks = (jnp.stack(terms[at : at + _STACK]) for at in range(0, len(terms), _STACK))
    with full_precision():
        return [total for stack in stacks for total in jnp.tensordot(stack, ones, first.ndim)]


def maxima(terms: Sequence[Array]) -> Sequence[Array]:
    first = terms[0]
    if first.size > _SMALL or has_explicit_sharding(first):
        return [jnp.max(half, initial=0) for half in _halved(terms, lax.max)]
    return _jointly(terms, lax.max, range(first.ndim))


def _jointly(terms: Sequence[Array], combine: Combine, axes: Sequence[int]) -> Sequence[Array]:
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    return lax.reduce(tuple(terms), zeros, functools.partial(jax.tree.map, combine), tuple(axes))


def _halved(terms: Sequence[Array], combine: Combine) -> Sequence[Array]:
    """The terms with their entries combined in pairs, if that computes them all in one pass."""
    half, odd = divmod(terms[0].size, 2)
    if odd or len(terms) == 1 or not is_one_cpu() or has_explicit_sharding(terms[0]):
        return terms
    run = half if half % _RUN else _RUN
    return _jointly([term.reshape(-1, 2, run) for term in terms], combine, [1])
