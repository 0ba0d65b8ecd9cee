"""Terms that depend on the order of the entries of x."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxadareg._jax.tree import PyTree
from jaxadareg.prox._base import Requirement, Term
from jaxadareg.prox._blocks import block_sum, check_axes
from jaxadareg.prox._chain import capped, denoise, fit_decreasing
from jaxadareg.prox._entrywise import Weighted
from jaxadareg.prox._numerics import modulus, positive_part, signed_modulus, with_modulus
from jaxadareg.prox._parameters import (
    as_array,
    everywhere,
    fitted,
    inexact,
    not_negative,
    real_only,
    scalar,
    spread,
    stored,
)
from jaxadareg.prox._sets import ConvexSet, is_within


class SortedL1(Term):
    """SLOPE: Ψ(x) = Σ weightsᵢ·|x|₍ᵢ₎, where |x|₍₁₎ ≥ |x|₍₂₎ ≥ … are all the moduli in x.

    `weights` is a scalar, or a non-increasing vector with as many entries as x.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.SortedL1([3.0, 1.0, 1.0]).prox(jnp.array([-4.0, 0.5, 5.0]), 1.0))
    [-2.5  0.   2.5]
    """

    def __init__(self, weights: ArrayLike | list[float] = 1.0) -> None:
        self.weights = stored(weights if np.isscalar(weights) else as_array(weights))
        if np.ndim(self.weights) > 1:
            raise ValueError("SortedL1: weights must be a scalar or a vector")
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield not_negative("weights", self.weights)
        if np.ndim(self.weights):
            falling = everywhere(lambda w: w[..., 1:] <= w[..., :-1], self.weights)
            yield falling, "weights must be non-increasing"

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        flat, unravel = ravel_pytree(inexact(x))
        if flat.size == 0:
            return unravel(flat)
        sizes = signed_modulus(flat)
        order = _descending_order(sizes)
        thresholds = scalar(step, sizes) * fitted(self.weights, sizes.shape, sizes.dtype)
        shrunk = positive_part(fit_decreasing(sizes[order] - capped(thresholds, sizes)))

        def unsorted(values: Array) -> Array:
            return jnp.zeros_like(sizes).at[order].set(values, unique_indices=True)

        result = with_modulus(flat, unsorted(shrunk))
        if jnp.iscomplexobj(flat):
            # A complex 0 has no direction to restore, yet it moves freely under a zero weight.
            result = jnp.where((sizes == 0) & (unsorted(thresholds) == 0), flat, result)
        return unravel(result)

    def __call__(self, x: PyTree) -> Array:
        sizes = modulus(ravel_pytree(inexact(x))[0])
        weights = fitted(self.weights, sizes.shape, sizes.dtype)
        return jnp.sum(weights * sizes[_descending_order(sizes)])


class TV1D(Weighted):
    """Total variation Ψ(x) = Σ weightᵢ·|xᵢ₊₁ − xᵢ| along `axis` of each leaf.

    `weight` broadcasts against the differences, which are one shorter than x along `axis`. The prox
    takes a scalar step for each entry of a slice in turn, which an accelerator does very slowly.
    There, batch many short slices, or solve for the differences with `L1` and a `cumsum` in `fun`.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.TV1D(1.0).prox(jnp.array([1.0, 0.0, 5.0, 6.0]), 1.0))
    [1. 1. 5. 5.]
    """

    def __init__(self, weight: PyTree = 1.0, *, axis: int = -1) -> None:
        super().__init__(weight)
        self.axis = int(axis)

    def _each_leaf(self, function: Callable[[Array, Array], Array], x: PyTree) -> PyTree:
        def apply(leaf: Array, weight: ArrayLike) -> Array:
            if leaf.size == 0:
                return leaf
            check_axes(leaf, self.axis)
            shape = list(leaf.shape)
            shape[self.axis] -= 1
            return function(leaf, jnp.broadcast_to(fitted(weight, tuple(shape), leaf.dtype), shape))

        return jax.tree.map(apply, real_only(self, x), spread(self.weight, x))

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        return self._each_leaf(lambda v, w: _along(self.axis, denoise, v, scalar(step, v) * w), x)

    def __call__(self, x: PyTree) -> Array:
        return block_sum(self._each_leaf(lambda v, w: w * modulus(jnp.diff(v, axis=self.axis)), x))


class Isotonic(ConvexSet):
    """The set x₁ ≤ x₂ ≤ … along `axis` of each leaf, or x₁ ≥ x₂ ≥ … if not `increasing`.

    The projection takes a scalar step for each entry of a slice in turn, which an accelerator does
    very slowly. There, solve for the differences with a `Box`, and put a `cumsum` in `fun`.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.Isotonic().prox(jnp.array([1.0, 3.0, 2.0, 4.0]), 1.0))
    [1.  2.5 2.5 4. ]
    """

    def __init__(self, *, increasing: bool = True, axis: int = -1) -> None:
        self.increasing = bool(increasing)
        self.axis = int(axis)

    def _each_chain(self, function: Callable[[Array], Array], x: PyTree) -> PyTree:
        """Apply `function`, which is written for the non-increasing case."""

        def apply(leaf: Array) -> Array:
            if leaf.size == 0:
                return leaf
            check_axes(leaf, self.axis)
            if self.increasing:
                return 0 - _along(self.axis, function, -leaf)
            return _along(self.axis, function, leaf)

        return jax.tree.map(apply, real_only(self, x))

    def _project(self, x: PyTree) -> PyTree:
        return self._each_chain(fit_decreasing, x)

    def _contains(self, x: PyTree, slack: Array) -> Array:
        return is_within(x, self._each_chain(lax.cummin, x), 2 * slack)


def _descending_order(sizes: Array) -> Array:
    # Non-negative floats are ordered as their bits are, and integers compare faster.
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(sizes)), f"int{8 * sizes.itemsize}")
    return lax.sort_key_val(-bits, jnp.arange(sizes.size, dtype=jnp.int32), is_stable=False)[1]


def _along(axis: int, function: Callable[..., Array], *arrays: Array) -> Array:
    """Map a function of vectors over all the other axes."""
    for _ in range(arrays[0].ndim - 1):
        function = jax.vmap(function)
    return jnp.moveaxis(function(*(jnp.moveaxis(array, axis, -1) for array in arrays)), -1, axis)
