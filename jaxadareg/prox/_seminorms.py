"""The norm that a penalty resembles where it is least, which sets the factor that holds x there.

It may be 0 along some directions, as on an intercept, and infinite along those that a box forbids.
"""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxadareg._jax.tree import PyTree
from jaxadareg.prox._base import Term, is_term
from jaxadareg.prox._calculus import Scaled, Separable, Translated
from jaxadareg.prox._conjugate import Conjugate, closed_form
from jaxadareg.prox._entrywise import L1, ElasticNet, Zero
from jaxadareg.prox._groups import GroupL2, SparseGroup
from jaxadareg.prox._matrices import Nuclear
from jaxadareg.prox._norms import L2Norm, LInf
from jaxadareg.prox._ordered import TV1D, SortedL1
from jaxadareg.prox._orthogonal import Orthogonal
from jaxadareg.prox._parameters import everywhere, namespace
from jaxadareg.prox._sets import Box, ConvexSet
from jaxadareg.prox._sums import Boxed

# Exact types only: a subclass may be another function.
_NORMS = L1, L2Norm, LInf, GroupL2, SparseGroup, SortedL1, TV1D, Nuclear


def seminorm_of(term: Any, is_boxed: bool = False) -> Term | None:
    """`Zero` where no factor makes a difference, and None where none is known to hold x."""
    kind = type(term)
    if kind is Zero or isinstance(term, ConvexSet):
        return Zero()
    if kind in _NORMS:
        return term
    if kind is ElasticNet:
        return _of_elastic_net(term)
    if kind is Conjugate:
        return seminorm_of(closed_form(term.term))
    if kind is Separable:
        return _of_parts(term, is_boxed)
    if kind is Translated and not is_boxed:
        return seminorm_of(term.term)
    if kind not in (Scaled, Orthogonal, Boxed):
        return None
    inner = seminorm_of(term.term, is_boxed or kind is Boxed)
    if inner is None or type(inner) is Zero:
        return inner
    result = copy.copy(term)
    result.term = inner
    if kind is Boxed and type(term.box) is Box:
        result.box = Box(_side(term.box.lower, -np.inf), _side(term.box.upper, np.inf))
    return result


def _of_parts(term: Separable, is_boxed: bool) -> Term | None:
    structure: Any
    terms, structure = jax.tree.flatten(term.terms, is_leaf=is_term)
    parts = [seminorm_of(part, is_boxed) for part in terms]
    if any(part is None for part in parts):
        return None
    is_flat = all(type(part) is Zero for part in parts)
    return Zero() if is_flat else Separable(structure.unflatten(parts))


def _of_elastic_net(term: ElasticNet) -> Term | None:
    """An entry with the ridge alone is never held."""
    is_held = everywhere(lambda l1, l2: (l1 > 0) | (l2 == 0), term.l1, term.l2)
    if not isinstance(is_held, jax.core.Tracer):
        return L1(term.l1, nonnegative=term.nonnegative) if is_held else None
    weight = jax.tree.map(lambda l1: jnp.where(is_held, l1, jnp.nan), term.l1)
    return L1(weight, nonnegative=term.nonnegative)


def _side(bound: PyTree, far: float) -> PyTree:
    """Of the directions in which x can leave the box's nearest point to 0."""
    return jax.tree.map(lambda v: namespace(v).where(v * np.sign(far) > 0, far, 0.0), bound)
