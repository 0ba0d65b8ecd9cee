"""Penalties that are sums over the entries of x."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxadareg._jax.tree import PyTree, real_dtype
from jaxadareg.prox._base import Requirement, Term
from jaxadareg.prox._blocks import block_sum
from jaxadareg.prox._numerics import (
    modulus,
    positive_part,
    soft_threshold,
    squared_modulus,
    weighted,
)
from jaxadareg.prox._parameters import (
    entrywise,
    inexact,
    not_negative,
    real_only,
    stored,
    weight_or_infinity,
)
from jaxadareg.prox._sets import NonNegative


class Weighted(Term):
    """A penalty with a non-negative weight."""

    _may_be_infinite = False

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = stored(weight)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield (weight_or_infinity if self._may_be_infinite else not_negative)("weight", self.weight)


class Sparsifying(Term):
    """A penalty on moduli, to which `nonnegative=True` adds the constraint x ≥ 0."""

    nonnegative: bool

    def _penalty(self, x: PyTree) -> Array:
        raise NotImplementedError

    def _shrink(self, x: PyTree, step: ArrayLike) -> PyTree:
        raise NotImplementedError

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        if not self.nonnegative:
            return self._shrink(inexact(x), step)
        return self._shrink(jax.tree.map(positive_part, real_only(self, x)), step)

    def __call__(self, x: PyTree) -> Array:
        return self._value_near(x, 0.0)

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        if not self.nonnegative:
            return self._penalty(inexact(x))
        x = real_only(self, x)
        return self._penalty(x) + NonNegative()._value_near(x, slack)


class Zero(Term):
    """No penalty: Ψ(x) = 0.

    >>> from jaxadareg import prox
    >>> print(prox.Zero().prox(3.0, 1.0))
    3.0
    """

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        return inexact(x)

    def __call__(self, x: PyTree) -> Array:
        return jnp.zeros((), real_dtype(inexact(x)))


class L1(Sparsifying):
    """The lasso penalty Ψ(x) = Σ weightᵢ·|xᵢ|, with x ≥ 0 if `nonnegative`.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.L1(1.0).prox(jnp.array([3.0, -0.5, -2.0]), 1.0))
    [ 2.  0. -1.]
    """

    def __init__(self, weight: PyTree = 1.0, *, nonnegative: bool = False) -> None:
        self.weight = stored(weight)
        self.nonnegative = bool(nonnegative)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield weight_or_infinity("weight", self.weight)

    def _penalty(self, x: PyTree) -> Array:
        return l1_norm(x, self.weight)

    def _shrink(self, x: PyTree, step: ArrayLike) -> PyTree:
        return l1_shrink(x, self.weight, step)


class ElasticNet(Sparsifying):
    """Ψ(x) = l1·‖x‖₁ + l2·‖x‖²/2, with x ≥ 0 if `nonnegative`.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.ElasticNet(1.0, 1.0).prox(jnp.array([3.0, 0.5]), 1.0))
    [1. 0.]
    """

    def __init__(self, l1: PyTree = 1.0, l2: PyTree = 1.0, *, nonnegative: bool = False) -> None:
        self.l1 = stored(l1)
        self.l2 = stored(l2)
        self.nonnegative = bool(nonnegative)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield weight_or_infinity("the weight l1", self.l1)
        yield weight_or_infinity("the weight l2", self.l2)

    def _penalty(self, x: PyTree) -> Array:
        return l1_norm(x, self.l1) + half_squared_norm(x, self.l2)

    def _shrink(self, x: PyTree, step: ArrayLike) -> PyTree:
        return ridge_shrink(l1_shrink(x, self.l1, step), self.l2, step)


class SquaredL2(Weighted):
    """The ridge penalty Ψ(x) = Σ weightᵢ·|xᵢ|²/2.

    >>> from jaxadareg import prox
    >>> print(prox.SquaredL2(3.0).prox(2.0, 1.0))
    0.5
    """

    _may_be_infinite = True

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        return ridge_shrink(x, self.weight, step)

    def __call__(self, x: PyTree) -> Array:
        return half_squared_norm(x, self.weight)


def l1_norm(x: PyTree, weight: PyTree) -> Array:
    return block_sum(entrywise(lambda v, w: weighted(w, modulus(v)), x, weight))


def l1_shrink(x: PyTree, weight: PyTree, step: ArrayLike) -> PyTree:
    return entrywise(lambda v, w, s: soft_threshold(v, weighted(w, s)), x, weight, step)


def half_squared_norm(x: PyTree, weight: PyTree) -> Array:
    return block_sum(entrywise(lambda v, w: weighted(w, squared_modulus(v)), x, weight)) / 2


def ridge_shrink(x: PyTree, weight: PyTree, step: ArrayLike) -> PyTree:
    return entrywise(
        lambda v, w, s: (1 / (1 + weighted(w, s))).astype(v.dtype) * v, x, weight, step
    )
