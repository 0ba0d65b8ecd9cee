"""The simplex."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax.tree import PyTree, times
from jaxadareg.prox._base import Requirement
from jaxadareg.prox._blocks import Axis, block_sum, blockwise, static_axis
from jaxadareg.prox._numerics import rounding
from jaxadareg.prox._parameters import not_negative, real_only, scalar, spread, stored
from jaxadareg.prox._sets import ConvexSet, NonNegative, holds_anywhere
from jaxadareg.prox._threshold import cut


class Simplex(ConvexSet):
    """The set x ≥ 0 with Σ xᵢ = total, over all of x or along `axis` of each leaf.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.Simplex().prox(jnp.array([1.0, 0.5, -1.0]), 1.0))
    [0.75 0.25 0.  ]
    """

    def __init__(self, total: PyTree = 1.0, *, axis: Axis = None) -> None:
        self.total = stored(total)
        self.axis = static_axis(axis)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield not_negative("total", self.total)

    def _project(self, x: PyTree) -> PyTree:
        x = real_only(self, x)
        return blockwise(lambda v, total: cut(v, total, self.axis).above, self.axis, x, self.total)

    def _project_weighted(self, x: PyTree, weights: PyTree) -> PyTree:
        """The nearest point in the norm Σ xᵢ²/weightsᵢ, which is max(xᵢ − τ·weightsᵢ, 0)."""

        def project(blocks: PyTree, weights: PyTree, total: Array) -> PyTree:
            ratios = jax.tree.map(jnp.divide, blocks, weights)
            return times(weights, cut(ratios, total, self.axis, weights).above)

        def of_leaf(leaf: Array, weights: Array, total: PyTree) -> Array:
            return blockwise(lambda v, total: project(v, weights, total), self.axis, leaf, total)

        x = real_only(self, x)
        if self.axis is None:
            return project(x, weights, scalar(self.total, x))
        return jax.tree.map(of_leaf, x, weights, spread(self.total, x))

    def _contains(self, x: PyTree, slack: Array) -> Array:
        def strays(blocks: PyTree, total: Array) -> Array:
            count = block_sum(jax.tree.map(jnp.ones_like, blocks), self.axis)
            allowance = count * slack + rounding(total.dtype) * total
            return ~(jnp.abs(block_sum(blocks, self.axis) - total) <= allowance)

        off_plane = holds_anywhere(blockwise(strays, self.axis, real_only(self, x), self.total))
        return ~off_plane & NonNegative()._contains(x, slack)
