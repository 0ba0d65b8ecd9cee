"""Norms that couple all the entries of x."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._jax.tree import PyTree
from jaxadareg.prox._blocks import Axis, block_max, block_norm, blockwise, real_total, static_axis
from jaxadareg.prox._entrywise import Weighted
from jaxadareg.prox._groups import shrink_blocks
from jaxadareg.prox._numerics import modulus, polished, signed_modulus, weighted, with_modulus
from jaxadareg.prox._threshold import cut_to_ball


class L2Norm(Weighted):
    """Ψ(x) = weight·‖x‖₂, over all of x and not squared. `GroupL2` takes norms of parts.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.L2Norm(2.5).prox(jnp.array([3.0, 4.0]), 1.0).round(1))
    [1.5 2. ]
    """

    _may_be_infinite = True

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        return blockwise(shrink_blocks, None, x, self.weight, step)

    def __call__(self, x: PyTree) -> Array:
        return blockwise(lambda v, w: weighted(w, block_norm(v)), None, x, self.weight)


class LInf(Weighted):
    """Ψ(x) = weight·max |xᵢ| over all of x, or the sum of such maxima along `axis` of each leaf.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.LInf(2.0).prox(jnp.array([3.0, -2.0, 0.5]), 1.0))
    [ 1.5 -1.5  0.5]
    """

    def __init__(self, weight: PyTree = 1.0, *, axis: Axis = None) -> None:
        super().__init__(weight)
        self.axis = static_axis(axis)

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        def flatten_peaks(blocks: PyTree, weight: Array, step: Array) -> PyTree:
            sizes = jax.tree.map(signed_modulus, blocks)
            vanishes, cut = cut_to_ball(sizes, step * weight, self.axis)

            def lower(leaf: Array, above: Array, peak: Array) -> Array:
                # Moreau's identity has the derivatives, and the level has exactly equal peaks.
                clipped = jnp.where(peak, with_modulus(leaf, cut.level), leaf)
                lowered = polished(leaf - with_modulus(leaf, above), lax.stop_gradient(clipped))
                return jnp.where(vanishes, 0, lowered)

            return jax.tree.map(lower, blocks, cut.above, cut.support)

        return blockwise(flatten_peaks, self.axis, x, self.weight, step)

    def __call__(self, x: PyTree) -> Array:
        def weighted(blocks: PyTree, weight: Array) -> Array:
            return weight * jnp.maximum(block_max(jax.tree.map(modulus, blocks), self.axis), 0)

        return real_total(blockwise(weighted, self.axis, x, self.weight))
