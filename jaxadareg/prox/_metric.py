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
from jaxadareg.prox._base import Term
from jaxadareg.prox._blocks import block_max
from jaxadareg.prox._calculus import PlusLinear, PlusQuadratic, Scaled, Separable, Translated
from jaxadareg.prox._groups import GroupL2, SparseGroup
from jaxadareg.prox._knapsack import BoxHyperplane
from jaxadareg.prox._packed import Unpacking
from jaxadareg.prox._parameters import point, scalar
from jaxadareg.prox._simplex import Simplex
from jaxadareg.prox._sums import ENTRYWISE, WRAPPERS, Boxed

_GROUPS = GroupL2, SparseGroup
_WRAPPERS = *WRAPPERS, Boxed, Unpacking


def takes_weights(term: Any) -> bool:
    """Whether `term` can give different steps to different entries."""
    return takes_weights(term.term) if type(term) in _WRAPPERS else type(term) in _PROXES


def pooled(term: Any, scales: PyTree) -> PyTree:
    """`scales`, with the least of them for all entries that must share a step."""
    if type(term) is Unpacking:
        return term._through(lambda scales: pooled(term.term, scales), scales)
    if type(term) in _WRAPPERS:
        return pooled(term.term, scales)
    if type(term) is Separable:
        parts, structure = term._parts(scales)
        return structure.unflatten(
            pooled(*part) if tree.size(part[1]) else part[1] for part in parts
        )
    if type(term) in _GROUPS:
        return term._least_by_group(scales)
    if takes_weights(term):
        return scales
    least = -block_max(tree.scale(-1, scales))
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, least), scales)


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
