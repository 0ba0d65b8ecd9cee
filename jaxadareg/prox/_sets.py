"""The base of indicator functions, and boxes."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._jax.tree import PyTree, max_abs, real_dtype, sub
from jaxadareg.prox._base import Requirement, Term
from jaxadareg.prox._numerics import rounding
from jaxadareg.prox._parameters import entrywise, everywhere, inexact, real_only, stored


class ConvexSet(Term):
    """The indicator of a closed convex set: 0 on it and ∞ off it. Its prox is the projection."""

    def _project(self, x: PyTree) -> PyTree:
        raise NotImplementedError

    def _contains(self, x: PyTree, slack: Array) -> Array:
        return max_abs(sub(x, self._project(x))) <= slack + rounding(slack.dtype) * max_abs(x)

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        return self._project(inexact(x))

    def __call__(self, x: PyTree) -> Array:
        return self._value_near(x, 0.0)

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        x = lax.stop_gradient(inexact(x))
        slack = jnp.asarray(slack, real_dtype(x))
        outside = jnp.where(holds_anywhere(jax.tree.map(jnp.isnan, x)), jnp.nan, jnp.inf + slack)
        return lax.stop_gradient(jnp.where(self._contains(x, slack), 0, outside))


class Box(ConvexSet):
    """The set lower ≤ x ≤ upper. Bounds may be infinite.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.Box(0, 1).prox(jnp.array([-1.0, 0.5, 2.0]), 1.0))
    [0.  0.5 1. ]
    """

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        self.lower = stored(lower)
        self.upper = stored(upper)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield ordered(self.lower, self.upper)

    def _project(self, x: PyTree) -> PyTree:
        return entrywise(clip, real_only(self, x), self.lower, self.upper)

    def _contains(self, x: PyTree, slack: Array) -> Array:
        return is_within(x, self._project(x), slack)


class NonNegative(ConvexSet):
    """The set x ≥ 0.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.NonNegative().prox(jnp.array([-1.0, 2.0]), 1.0))
    [0. 2.]
    """

    def _project(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.where(leaf <= 0, 0, leaf), real_only(self, x))

    def _contains(self, x: PyTree, slack: Array) -> Array:
        return is_within(x, self._project(x), slack)


def ordered(lower: PyTree, upper: PyTree) -> Requirement:
    holds = everywhere(lambda lo, hi: (lo <= hi) & (lo < np.inf) & (hi > -np.inf), lower, upper)
    return holds, "the box is empty: lower > upper, or a bound is NaN or infinite on the wrong side"


def clip(x: Array, lower: Array, upper: Array) -> Array:
    # A bound wins a tie, so that the derivative is 0 where lower = upper.
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def holds_anywhere(conditions: PyTree) -> Array:
    return functools.reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(conditions)))


def is_within(x: PyTree, projection: PyTree, slack: Array) -> Array:
    """Membership of a separable set, where a large entry must not excuse a small one."""

    def strays(entry: Array, nearest: Array) -> Array:
        return ~(jnp.abs(entry - nearest) <= slack + rounding(slack.dtype) * jnp.abs(nearest))

    return ~holds_anywhere(jax.tree.map(strays, x, projection))
