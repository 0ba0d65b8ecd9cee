"""Penalties on the Euclidean norms of groups of entries."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._jax.control import decided
from jaxadareg._jax.tree import PyTree, real_dtype, total
from jaxadareg.prox._base import Requirement
from jaxadareg.prox._blocks import (
    Axis,
    block_max,
    block_norm,
    block_squares,
    block_unit,
    blockwise,
    real_total,
    static_axis,
)
from jaxadareg.prox._entrywise import Sparsifying, l1_norm, l1_shrink
from jaxadareg.prox._numerics import (
    polished,
    root,
    shrink_factor,
    squared_modulus,
    times,
    unit_for,
    weighted,
)
from jaxadareg.prox._parameters import (
    as_array,
    everywhere,
    fitted,
    scalar,
    spread,
    stored,
    weight_or_infinity,
)


class GroupL2(Sparsifying):
    """The group lasso Ψ(x) = Σ weight_g·‖x_g‖ over groups g, with x ≥ 0 if `nonnegative`.

    With `axis`, norms are taken along that axis of each leaf, and `weight` broadcasts against the
    other axes. With `groups`, integer ids from 0 that broadcast against x in any order, `weight`
    is a scalar or has one entry for each id. With neither, each leaf is a group.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.GroupL2(2.5, groups=[0, 1, 0]).prox(jnp.array([3.0, 1.0, 4.0]), 1.0).round(1))
    [1.5 0.  2. ]
    """

    def __init__(
        self,
        weight: PyTree = 1.0,
        *,
        axis: Axis = None,
        groups: PyTree = None,
        nonnegative: bool = False,
    ) -> None:
        if groups is not None and axis is not None:
            raise ValueError("give either axis or groups, not both")
        self.weight = stored(weight if groups is None else _unless_scalar(weight))
        self.axis = static_axis(axis)
        self.groups = jax.tree.map(_group_ids, groups, is_leaf=_is_list_of_ids)
        self.nonnegative = bool(nonnegative)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield weight_or_infinity("weight", self.weight)
        if self.groups is not None:
            count = self._num_groups()
            in_range = everywhere(lambda ids: (ids >= 0) & (ids < count), self.groups)
            yield in_range, f"group ids are out of range: they must be from 0 to {count - 1}"

    def _num_groups(self) -> int:
        """A bound that depends on shapes alone, so that ids can be traced."""
        if np.ndim(self.weight):
            return len(self.weight)
        return sum(np.size(ids) for ids in jax.tree.leaves(self.groups))

    def _ids_like(self, x: PyTree) -> PyTree:
        def fit(leaf: Array, ids: ArrayLike) -> Array:
            return jnp.broadcast_to(fitted(ids, leaf.shape, jnp.int32), leaf.shape)

        return jax.tree.map(fit, x, spread(self.groups, x))

    def _least_by_group(self, x: PyTree) -> PyTree:
        """For each entry of a real `x`, the least entry of its group."""
        if self.groups is None:
            return self._by_slice(lambda v: jnp.zeros_like(v) - block_max(-v, self.axis), x)
        ids, least = self._ids_like(x), jnp.full(self._num_groups(), jnp.inf, real_dtype(x))
        for leaf, own in zip(jax.tree.leaves(x), jax.tree.leaves(ids), strict=True):
            least = least.at[own].min(leaf)
        return jax.tree.map(lambda own: least[own], ids)

    def _norms_by_id(self, x: PyTree) -> tuple[PyTree, Array, Array]:
        """Each entry's id, and each id's norm and weight."""
        count, unit = self._num_groups(), block_unit(x)

        def squares(leaf: Array, ids: Array) -> Array:
            scaled = decided(times(1 / unit, leaf))  # or XLA may square each factor, and overflow
            return jnp.zeros(count, unit.dtype).at[ids].add(squared_modulus(scaled))

        ids = self._ids_like(x)
        norms = unit * root(total(jax.tree.leaves(jax.tree.map(squares, x, ids))))
        return ids, norms, fitted(self.weight, (count,), unit.dtype)

    def _by_slice(self, function: Any, x: PyTree, *parameters: PyTree) -> PyTree:
        if self.axis is not None:
            return blockwise(function, self.axis, x, *parameters)
        each_leaf = functools.partial(blockwise, function, None)
        return jax.tree.map(each_leaf, x, *(spread(parameter, x) for parameter in parameters))

    def _penalty(self, x: PyTree) -> Array:
        if self.groups is None:
            return real_total(
                self._by_slice(lambda v, w: weighted(w, block_norm(v, self.axis)), x, self.weight)
            )
        _, norms, weight = self._norms_by_id(x)
        return jnp.sum(weighted(weight, norms))

    def _shrink(self, x: PyTree, step: ArrayLike) -> PyTree:
        if self.groups is None:
            shrink = functools.partial(shrink_blocks, axis=self.axis)
            return self._by_slice(shrink, x, self.weight, step)
        ids, norms, weight = self._norms_by_id(x)
        factors = shrink_factor(norms, weighted(weight, scalar(step, x)))
        return jax.tree.map(lambda leaf, i: times(factors[i], leaf), x, ids)


class SparseGroup(GroupL2):
    """Ψ(x) = l1·‖x‖₁ + Σ weight_g·‖x_g‖, with groups and `nonnegative` as in `GroupL2`.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.SparseGroup(1.0, 2.5).prox(jnp.array([4.0, 0.5, 5.0]), 1.0).round(1))
    [1.5 0.  2. ]
    """

    def __init__(
        self,
        l1: PyTree = 1.0,
        weight: PyTree = 1.0,
        *,
        axis: Axis = None,
        groups: PyTree = None,
        nonnegative: bool = False,
    ) -> None:
        self.l1 = stored(l1)
        super().__init__(weight, axis=axis, groups=groups, nonnegative=nonnegative)

    def _requirements(self) -> Iterator[Requirement]:
        yield weight_or_infinity("the weight l1", self.l1)
        yield from super()._requirements()

    def _penalty(self, x: PyTree) -> Array:
        return l1_norm(x, self.l1) + super()._penalty(x)

    def _shrink(self, x: PyTree, step: ArrayLike) -> PyTree:
        return super()._shrink(l1_shrink(x, self.l1, step), step)


def shrink_blocks(x: PyTree, weight: Array, step: Array, axis: Axis = None) -> PyTree:
    threshold = weighted(weight, step)
    formula = shrink_factor(block_norm(x, axis), threshold)
    factor = polished(formula, _factor_in_one_pass(*lax.stop_gradient((x, threshold)), axis))
    return jax.tree.map(lambda leaf: times(factor, leaf), x)


def _factor_in_one_pass(x: PyTree, threshold: Array, axis: Axis) -> Array:
    """In units of the threshold, squares that underflow give 0 and those that overflow give 1.

    Both are right, so no block needs a unit of its own. Only the derivatives would be lost.
    """
    limits = jnp.finfo(threshold.dtype)
    unit = lax.reduce_precision(unit_for(threshold), limits.nexp, mantissa_bits=0)  # a power of 2
    unit = decided(unit)  # XLA would square a constant's reciprocal, and overflow.
    norm, bound = jnp.sqrt(block_squares(x, unit, axis)), threshold / unit
    return jnp.where(threshold < limits.tiny, 1, jnp.where(norm <= bound, 0, 1 - bound / norm))


def _unless_scalar(weight: Any) -> Any:
    return as_array(weight) if isinstance(weight, list | tuple) else weight


def _is_list_of_ids(node: Any) -> bool:
    numbers = (np.ndim(leaf) == 0 for leaf in jax.tree.leaves(node))
    return isinstance(node, list | tuple) and all(numbers)


def _group_ids(ids: Any) -> Any:
    ids = as_array(ids)
    if ids.size and not jnp.issubdtype(ids.dtype, jnp.integer):
        raise ValueError(f"group ids must be integers, not {ids.dtype}")
    return ids
