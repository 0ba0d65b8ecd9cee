"""Norm balls, and the second-order cone."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._jax.tree import PyTree
from jaxadareg.prox._base import Requirement
from jaxadareg.prox._blocks import Axis, block_norm, block_sum, blockwise, static_axis
from jaxadareg.prox._numerics import modulus, ratio, rounding, signed_modulus, times, with_modulus
from jaxadareg.prox._parameters import entrywise, not_negative, real_only, stored
from jaxadareg.prox._sets import ConvexSet, clip, holds_anywhere, is_within
from jaxadareg.prox._threshold import cut_to_ball


class Ball(ConvexSet):
    """A set ‖x‖ ≤ radius, over all of x or along `axis` of each leaf."""

    def __init__(self, radius: PyTree = 1.0, *, axis: Axis = None) -> None:
        self.radius = stored(radius)
        self.axis = static_axis(axis)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield not_negative("radius", self.radius)

    def _norm(self, blocks: PyTree) -> Array:
        raise NotImplementedError

    def _project_blocks(self, blocks: PyTree, radius: Array) -> PyTree:
        raise NotImplementedError

    def _project(self, x: PyTree) -> PyTree:
        return blockwise(self._project_blocks, self.axis, x, self.radius)

    def _contains(self, x: PyTree, slack: Array) -> Array:
        def strays(blocks: PyTree, radius: Array) -> Array:
            least = jax.tree.map(lambda v: jnp.maximum(jnp.abs(v) - slack, 0), blocks)
            return ~(self._norm(least) <= radius * (1 + rounding(radius.dtype)))

        return ~holds_anywhere(blockwise(strays, self.axis, x, self.radius))


class L1Ball(Ball):
    """The set Σ |xᵢ| ≤ radius, over all of x or along `axis` of each leaf.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.L1Ball(2.0).prox(jnp.array([3.0, -2.0, 0.5]), 1.0))
    [ 1.5 -0.5  0. ]
    """

    def _norm(self, blocks: PyTree) -> Array:
        return block_sum(blocks, self.axis)

    def _project_blocks(self, blocks: PyTree, radius: Array) -> PyTree:
        inside, cut = cut_to_ball(jax.tree.map(signed_modulus, blocks), radius, self.axis)
        return jax.tree.map(
            lambda v, size: jnp.where(inside, v, with_modulus(v, size)), blocks, cut.above
        )


class L2Ball(Ball):
    """The set ‖x‖₂ ≤ radius, over all of x or along `axis` of each leaf.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.L2Ball(2.5).prox(jnp.array([3.0, 4.0]), 1.0).round(1))
    [1.5 2. ]
    """

    def _norm(self, blocks: PyTree) -> Array:
        return block_norm(blocks, self.axis)

    def _project_blocks(self, blocks: PyTree, radius: Array) -> PyTree:
        factor = _ball_factor(self._norm(blocks), radius)
        return jax.tree.map(lambda leaf: times(factor, leaf), blocks)


class LInfBall(Ball):
    """The set |xᵢ| ≤ radius, with a radius for each entry, or for each slice along `axis`.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.LInfBall(2.0).prox(jnp.array([3.0, -1.0]), 1.0))
    [ 2. -1.]
    """

    def _project_blocks(self, blocks: Array, radius: Array) -> Array:
        if jnp.iscomplexobj(blocks):
            return times(_ball_factor(modulus(blocks), radius), blocks)
        return clip(blocks, -radius, radius)

    def _project(self, x: PyTree) -> PyTree:
        if self.axis is None:
            return entrywise(self._project_blocks, x, self.radius)
        return super()._project(x)

    def _contains(self, x: PyTree, slack: Array) -> Array:
        return is_within(x, self._project(x), slack)


class SecondOrderCone(ConvexSet):
    """The set ‖(x₁, x₂, …)‖₂ ≤ x₀ along `axis` of each leaf: the first entry bounds the others.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.SecondOrderCone().prox(jnp.array([0.0, 3.0, 4.0]), 1.0).round(1))
    [2.5 1.5 2. ]
    """

    def __init__(self, *, axis: int = -1) -> None:
        self.axis = int(axis)

    def _project(self, x: PyTree) -> PyTree:
        def project(leaf: Array) -> Array:
            first = lax.broadcasted_iota(jnp.int32, leaf.shape, self.axis % leaf.ndim) == 0
            bound = lax.slice_in_dim(leaf, 0, 1, axis=self.axis)
            norm = block_norm(jnp.where(first, 0, leaf), self.axis)
            polar, inside = norm <= -bound, norm <= bound
            height = jnp.where(polar | inside, 0, norm / 2 + bound / 2)
            on_boundary = jnp.where(first, height, ratio(height, norm) * leaf)
            return jnp.where(polar, 0, jnp.where(inside, leaf, on_boundary))

        return blockwise(project, self.axis, real_only(self, x))


def _ball_factor(norm: Array, radius: Array) -> Array:
    """min(radius/norm, 1), which is 0 for a zero radius even at norm 0."""
    inside = (norm <= radius) & (radius > 0)
    return jnp.where(inside, 1, ratio(jnp.where(inside, 0, radius), norm))
