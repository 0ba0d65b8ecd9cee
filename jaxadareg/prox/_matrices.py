"""Terms on the spectrum of each matrix in x: the last two axes of each leaf."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxadareg._jax.tree import PyTree
from jaxadareg.prox._base import Requirement, Term
from jaxadareg.prox._blocks import blockwise, check_axes, real_total
from jaxadareg.prox._entrywise import Weighted
from jaxadareg.prox._losses import barrier_prox
from jaxadareg.prox._numerics import rounding, times
from jaxadareg.prox._parameters import everywhere, not_negative, stored
from jaxadareg.prox._sets import ConvexSet, holds_anywhere
from jaxadareg.prox._spectral import (
    adjoint,
    column,
    definite_part,
    eigh,
    hermitian_part,
    rebuild,
    row,
    semidefinite_part,
    svd,
)
from jaxadareg.prox._threshold import cut_to_ball


class Nuclear(Weighted):
    """The nuclear norm Ψ(X) = weight·Σ σᵢ(X), summed over the matrices in x.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.Nuclear(2.0).prox(jnp.diag(jnp.array([3.0, 1.0])), 1.0).diagonal())
    [1. 0.]
    """

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        def shrink(tall: Array, weight: Array, step: Array) -> Array:
            factors = svd(tall)
            gaps = factors[1] - step * weight
            return rebuild(tall, factors, jnp.where(gaps < 0, 0, gaps), ~(gaps < 0))

        return _each_matrix(self, shrink, x, self.weight, step)

    def __call__(self, x: PyTree) -> Array:
        def weighted(tall: Array, weight: Array) -> Array:
            return (weight * svd(tall)[1])[..., None]

        return real_total(_each_matrix(self, weighted, x, self.weight))


class NuclearBall(ConvexSet):
    """The set Σ σᵢ(X) ≤ radius, for each matrix in x. `axis` names a matrix's two axes.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.NuclearBall(2.0).prox(jnp.diag(jnp.array([3.0, 2.0])), 1.0).diagonal())
    [1.5 0.5]
    """

    def __init__(self, radius: PyTree = 1.0, *, axis: tuple[int, int] = (-2, -1)) -> None:
        if not isinstance(axis, tuple | list) or len(axis) != 2:
            raise ValueError(f"NuclearBall: axis must be a pair of axes, not {axis!r}")
        self.radius = stored(radius)
        self.axis = tuple(map(int, axis))
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield not_negative("radius", self.radius)

    def _each(self, function: Callable[[Array, Array], Array], x: PyTree) -> PyTree:
        def move(tree: PyTree, source: tuple[int, ...], target: tuple[int, ...]) -> PyTree:
            return jax.tree.map(
                lambda v: jnp.moveaxis(v, check_axes(v, source), target) if _is_matrix(v) else v,
                tree,
            )

        results = _each_matrix(self, function, move(x, self.axis, (-2, -1)), self.radius)
        return move(results, (-2, -1), self.axis)

    def _project(self, x: PyTree) -> PyTree:
        def project(tall: Array, radius: Array) -> Array:
            factors = svd(tall)
            inside, cut = cut_to_ball(factors[1], radius, -1)
            nearest = rebuild(tall, factors, cut.above, cut.support & (radius > 0))
            return jnp.where(inside[..., None], tall, nearest)

        return self._each(project, x)

    def _contains(self, x: PyTree, slack: Array) -> Array:
        def strays(tall: Array, radius: Array) -> Array:
            s, (rows, columns) = svd(tall)[1], tall.shape[-2:]
            # Each singular value, the zeros too, has an error relative to the largest.
            noise = slack * (rows * columns) ** 0.5 + rounding(s.dtype) * s[..., :1]
            least = jnp.sum(jnp.maximum(s - noise, 0), axis=-1, keepdims=True)
            return ~(least <= radius)[..., None]

        return ~holds_anywhere(self._each(strays, x))


class PSDCone(ConvexSet):
    """The set of symmetric, or Hermitian, matrices X with no negative eigenvalue.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.PSDCone().prox(jnp.array([[1.0, 3.0], [3.0, 1.0]]), 1.0).round(1))
    [[2. 2.]
     [2. 2.]]
    """

    def _project(self, x: PyTree) -> PyTree:
        def project(matrix: Array) -> Array:
            hermitian = hermitian_part(matrix)
            return hermitian_part(semidefinite_part(hermitian, *eigh(hermitian)))

        return each_square(self, project, x)

    def _contains(self, x: PyTree, slack: Array) -> Array:
        def strays(matrix: Array) -> Array:
            w = eigh(hermitian_part(matrix))[0][..., None]
            noise = slack * (1 + matrix.shape[-1]) + rounding(w.dtype) * jnp.abs(w[..., -1:, :])
            return ~((w >= -noise) & (jnp.abs(matrix - adjoint(matrix)) <= noise))

        return ~holds_anywhere(each_square(self, strays, x))


class LogDet(Term):
    """Ψ(X) = −weight·log det X for a symmetric, or Hermitian, positive definite X, and else ∞.

    It is summed over the matrices in x. `weight` must be positive.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.LogDet(4.0).prox(jnp.diag(jnp.array([-3.0, 3.0])), 1.0).diagonal().round(1))
    [1. 4.]
    """

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = stored(weight)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield not_negative("weight", self.weight)
        yield everywhere(lambda weight: weight > 0, self.weight), "weight must be positive"

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        def lift(matrix: Array, weight: Array, step: Array) -> Array:
            hermitian = hermitian_part(matrix)
            w, v = eigh(hermitian)
            heights = barrier_prox(w, weight, step)
            return hermitian_part(definite_part(hermitian, w, v, heights, step * weight))

        return each_square(self, lift, x, self.weight, step)

    def __call__(self, x: PyTree) -> Array:
        return self._value_near(x, 0.0)

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        def barrier(matrix: Array, weight: Array, slack: Array) -> Array:
            w = eigh(hermitian_part(matrix))[0]
            # An eigenvalue that the prox made tiny can round to either side of 0.
            noise = slack * (1 + w.shape[-1]) + rounding(w.dtype) * jnp.abs(w[..., -1:])
            noise = jax.lax.stop_gradient(noise)
            skew = jnp.max(jnp.abs(matrix - adjoint(matrix)), axis=-1)
            logarithm = jnp.log(jnp.where(w <= 0, jnp.where(noise > 0, noise, 1), w))
            logarithm = _in_any_units(hermitian_part(matrix), logarithm)
            return jnp.where((w <= -noise) | (skew > noise), jnp.inf, -weight * logarithm)[
                ..., None
            ]

        return real_total(each_square(self, barrier, x, self.weight, slack))


def _in_any_units(matrix: Array, logarithms: Array) -> Array:
    """Terms with the sum of `logarithms`, which lose no digits to an uneven diagonal."""
    diagonal = jax.lax.stop_gradient(jnp.real(jnp.diagonal(matrix, axis1=-2, axis2=-1)))
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    w = eigh(times(column(diagonal**-0.5) * row(diagonal**-0.5), matrix))[0]
    is_definite = w[..., :1] > rounding(w.dtype) * w[..., -1:]
    return jnp.where(is_definite, jnp.log(jnp.where(is_definite, w, 1) * diagonal), logarithms)


def each_square(term: Term, function: Callable[..., Array], x: PyTree, *values: PyTree) -> PyTree:
    for leaf in filter(_is_matrix, jax.tree.leaves(x)):
        if leaf.shape[-2] != leaf.shape[-1]:
            raise ValueError(f"{type(term).__name__} needs square matrices, not shape {leaf.shape}")
    return _each_matrix(term, function, x, *values)


def _is_matrix(leaf: Array) -> bool:
    return leaf.ndim >= 2 and leaf.size > 0


def _each_matrix(term: Term, function: Callable[..., Array], x: PyTree, *values: PyTree) -> PyTree:
    """`function(tall, *values)`, with values that broadcast against the singular values."""
    for leaf in jax.tree.leaves(x):
        if jnp.ndim(leaf) < 2 and jnp.size(leaf):
            raise ValueError(
                f"{type(term).__name__} needs matrices, but x has a leaf of shape "
                f"{jnp.shape(leaf)}; Separable applies a term to a part of x"
            )

    def apply(matrix: Array, *parameters: Array) -> Array:
        per_value = (p[..., 0] if p.ndim else p for p in parameters)
        if matrix.shape[-2] >= matrix.shape[-1]:
            return function(matrix, *per_value)
        return function(matrix.mT, *per_value).mT

    return blockwise(apply, (-2, -1), x, *values)
