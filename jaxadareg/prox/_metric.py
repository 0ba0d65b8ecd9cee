"""The prox in a diagonal metric, where each entry of x has its own step.

Terms are looked up by their exact type: a user's subclass may have another prox, and like every
term that is not listed here it gets one step for all of its entries.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg.prox._base import Term, is_term
from jaxadareg.prox._blocks import block_max
from jaxadareg.prox._calculus import PlusLinear, PlusQuadratic, Scaled, Separable, Translated
from jaxadareg.prox._groups import GroupL2, SparseGroup
from jaxadareg.prox._knapsack import BoxHyperplane
from jaxadareg.prox._matrices import LogDet, PSDCone, each_square
from jaxadareg.prox._packed import Unpacking
from jaxadareg.prox._parameters import point, scalar
from jaxadareg.prox._sharding import on_auto_axes
from jaxadareg.prox._simplex import Simplex
from jaxadareg.prox._spectral import column, row
from jaxadareg.prox._sums import ENTRYWISE, WRAPPERS, Boxed

_GROUPS, _DEFINITE = (GroupL2, SparseGroup), (LogDet, PSDCone)
_WRAPPERS = *WRAPPERS, Boxed, Unpacking


def takes_weights(term: Any) -> bool:
    """Whether `term` can give different steps to different entries."""
    return takes_weights(term.term) if type(term) in _WRAPPERS else type(term) in _PROXES


def pooled(term: Any, scales: PyTree, may_be_products: bool = True) -> PyTree:
    """`scales`, with the least of them for all entries that must share a step."""
    if type(term) is Unpacking:
        return term._through(lambda scales: pooled(term.term, scales), scales)
    if type(term) in _WRAPPERS:  # A quadratic changes the weights, and keeps only ties among them.
        return pooled(term.term, scales, may_be_products and type(term) is not PlusQuadratic)
    if type(term) is Separable:
        parts, structure = term._parts(scales)
        return structure.unflatten(
            pooled(*part, may_be_products) if tree.size(part[1]) else part[1] for part in parts
        )
    if type(term) in _GROUPS:
        return term._least_by_group(scales)
    if type(term) in _DEFINITE and may_be_products:
        return _as_products(term, scales)
    if takes_weights(term) and type(term) not in _DEFINITE:
        return scales
    least = -block_max(tree.scale(-1, scales))
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf) + least, scales)


@on_auto_axes
def _as_products(term: Term, scales: PyTree) -> PyTree:
    """Scales of the form dᵢ·dⱼ that are nowhere larger. They keep a matrix definite."""

    def of_leaf(leaf: Array) -> Array:
        logs = jnp.log(leaf)
        means = (jnp.mean(logs, axis=-1) + jnp.mean(logs, axis=-2)) / 2
        d = jnp.exp(means - jnp.min(means, axis=-1, keepdims=True))
        d = jax.lax.reduce_precision(d, jnp.finfo(d.dtype).nexp, mantissa_bits=0)
        products = column(d) * row(d)
        return products * jnp.min(leaf / products, axis=(-2, -1), keepdims=True)

    return each_square(term, of_leaf, scales)


@on_auto_axes
def _log_det_curvature(term: LogDet, grad: PyTree) -> PyTree:
    """At the solution, weight·X⁻¹ is `grad`."""

    def of_leaf(leaf: Array, weight: Array) -> Array:
        diagonal = jnp.diagonal(leaf, axis1=-2, axis2=-1)
        return column(diagonal / weight) * row(diagonal)

    return each_square(term, of_leaf, grad, term.weight)


def is_curved(term: Any) -> bool:
    """Whether `term` has a curvature of its own, from which the scales of x can be learned."""
    if type(term) is Separable:
        return any(map(is_curved, jax.tree.leaves(term.terms, is_leaf=is_term)))
    return is_curved(term.term) if type(term) in _WRAPPERS else type(term) is LogDet


def curvature(term: Any, grad: PyTree) -> PyTree:
    """The diagonal of the Hessian of `term`, roughly, where its gradient balances `grad`."""
    if not is_curved(term):
        return tree.zeros_like(tree.moduli(grad))
    if type(term) is LogDet:
        return _log_det_curvature(term, tree.moduli(grad))
    if type(term) is Unpacking:
        return term._through(lambda grad: curvature(term.term, grad), grad)
    if type(term) is Separable:
        parts, structure = term._parts(grad)
        return structure.unflatten(curvature(*part) for part in parts)
    if type(term) is Scaled:
        return tree.scale(1 / scalar(term.factor, grad), curvature(term.term, grad))
    is_tilted = type(term) is PlusLinear
    return curvature(term.term, tree.add(grad, point(term.slope, grad)) if is_tilted else grad)


def weighted_prox(term: Term, x: PyTree, step: Array, weights: PyTree | None) -> PyTree:
    """argminᵤ step·Ψ(u) + Σ |uᵢ − xᵢ|²/(2·weightsᵢ), for `weights` that have been pooled."""
    if weights is None or not tree.size(x):
        return term.prox(x, step)
    if takes_weights(term):
        return _PROXES[type(term)](term, x, step, weights)
    return term.prox(x, step * block_max(weights))


def _entrywise(term: Term, x: PyTree, step: Array, weights: PyTree) -> PyTree:
    return term.prox(x, tree.scale(step, weights))


def _homogeneous(term: Term, x: PyTree, step: Array, weights: PyTree) -> PyTree:
    """For a norm, prox(x, w·t) = w·prox(x/w, t)."""
    return tree.times(
        weights, term.prox(tree.times(jax.tree.map(jnp.reciprocal, weights), x), step)
    )


def _congruent(term: Term, x: PyTree, step: Array, weights: PyTree) -> PyTree:
    """Scaling rows and columns alike changes the term by a constant."""
    units = jax.tree.map(jnp.sqrt, weights)
    return tree.times(units, term.prox(tree.times(jax.tree.map(jnp.reciprocal, units), x), step))


def _projection(term: Any, x: PyTree, step: Array, weights: PyTree) -> PyTree:
    return term._project_weighted(x, weights)


def _separable(term: Separable, x: PyTree, step: Array, weights: PyTree) -> PyTree:
    parts, structure = term._parts(x)
    return structure.unflatten(
        weighted_prox(inner, part, step, own) if tree.size(part) else part
        for (inner, part), own in zip(parts, structure.flatten_up_to(weights), strict=True)
    )


def _boxed(term: Boxed, x: PyTree, step: Array, weights: PyTree) -> PyTree:
    return term._clipped(weighted_prox(term.term, x, step, weights))


def _unpacking(term: Unpacking, x: PyTree, step: Array, weights: PyTree) -> PyTree:
    return term._through(lambda x, weights: weighted_prox(term.term, x, step, weights), x, weights)


def _scaled(term: Scaled, x: PyTree, step: Array, weights: PyTree) -> PyTree:
    return weighted_prox(term.term, x, step * scalar(term.factor, x), weights)


def _translated(term: Translated, x: PyTree, step: Array, weights: PyTree) -> PyTree:
    shift = point(term.shift, x)
    return tree.add(shift, weighted_prox(term.term, tree.sub(x, shift), step, weights))


def _plus_linear(term: PlusLinear, x: PyTree, step: Array, weights: PyTree) -> PyTree:
    source = tree.add_scaled(x, -step, tree.times(weights, point(term.slope, x)))
    return weighted_prox(term.term, source, step, weights)


def _plus_quadratic(term: PlusQuadratic, x: PyTree, step: Array, weights: PyTree) -> PyTree:
    pull, center = step * scalar(term.weight, x), point(term.center, x)
    kept = jax.tree.map(lambda weight: 1 / (1 + pull * weight), weights)
    damped = tree.times(kept, weights)
    blend = tree.add_scaled(tree.times(kept, x), pull, tree.times(damped, center))
    return weighted_prox(term.term, blend, step, damped)


_PROXES: dict[type, Callable[..., PyTree]] = {
    **dict.fromkeys(ENTRYWISE, _entrywise),
    **dict.fromkeys(_GROUPS, _homogeneous),
    **dict.fromkeys(_DEFINITE, _congruent),
    Simplex: _projection,
    BoxHyperplane: _projection,
    Separable: _separable,
    Boxed: _boxed,
    Unpacking: _unpacking,
    Scaled: _scaled,
    Translated: _translated,
    PlusLinear: _plus_linear,
    PlusQuadratic: _plus_quadratic,
}
