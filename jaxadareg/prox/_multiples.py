"""factor·Ψ as a term of the same kind, so that a `LinearModel` still knows what it is."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg.prox._base import Term, is_term
from jaxadareg.prox._calculus import Scaled, Separable, Translated
from jaxadareg.prox._entrywise import L1, ElasticNet, SquaredL2, Zero
from jaxadareg.prox._groups import GroupL2, SparseGroup
from jaxadareg.prox._numerics import weighted
from jaxadareg.prox._packed import Unpacking
from jaxadareg.prox._sets import ConvexSet
from jaxadareg.prox._sums import Boxed

# The parameters in which a term is linear. Exact types only: a subclass may be another function.
_WEIGHTS: dict[type, tuple[str, ...]] = {
    **dict.fromkeys((L1, SquaredL2, GroupL2), ("weight",)),
    ElasticNet: ("l1", "l2"),
    SparseGroup: ("l1", "weight"),
    **dict.fromkeys((Boxed, Translated, Unpacking), ("term",)),
    Separable: ("terms",),
    Zero: (),
}


def multiple(term: Term, factor: Array) -> Term:
    """For a term of the library, and a `factor` of at least 0."""

    def times(leaf: Any) -> Any:
        if is_term(leaf):
            return multiple(leaf, factor)
        weight = jnp.asarray(leaf, factor.dtype)
        return jnp.where(weight == jnp.inf, weight, weighted(weight, factor))

    if isinstance(term, ConvexSet):
        return term
    if type(term) not in _WEIGHTS:
        return Scaled(term, above_zero(factor))
    result = copy.copy(term)
    for name in _WEIGHTS[type(term)]:
        setattr(result, name, jax.tree.map(times, getattr(term, name), is_leaf=is_term))
    return result


def above_zero(factor: Array) -> Array:
    """A prox needs a step above 0. In the limit, all that is left of a term is its domain."""
    return factor + jnp.where(factor == 0, float(jnp.finfo(factor.dtype).tiny) ** 0.5, 0)
