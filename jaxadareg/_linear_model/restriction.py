"""A term on a few rows of w, with all other rows held at 0."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._problem.objective import LibraryTerm, TracedTerm
from jaxadareg.prox import L1, ElasticNet, GroupL2, NonNegative, Separable, SparseGroup, Term, Zero
from jaxadareg.prox._base import is_term
from jaxadareg.prox._sums import Boxed

# Exact types only: a subclass may be another function.
_SPARSIFYING, _GROUPS = (L1, ElasticNet, NonNegative), (GroupL2, SparseGroup)


def _parts(term: Any) -> list[Term]:
    """The term on w, and then that on the intercept if it has one of its own."""
    return jax.tree.leaves(term.terms, is_leaf=is_term) if type(term) is Separable else [term]


def can_restrict(traced: TracedTerm, w: Array) -> bool:
    """Whether the term puts exact zeros in w, and acts on its rows or groups one by one."""
    if not isinstance(traced, LibraryTerm) or w.shape[1:] == w.shape[:1]:
        return False
    term: Any = _parts(traced.term)[0]
    if type(term) is Boxed:
        return type(term.term) in (*_SPARSIFYING, Zero)
    if type(term) in _GROUPS and term.groups is not None:
        return w.ndim == 1 and getattr(term.groups, "shape", None) == w.shape
    if type(term) in _GROUPS:
        return w.ndim == 2 and term.axis in (1, -1)
    return type(term) in _SPARSIFYING


def restricted(traced: Any, w: Array, indices: Array) -> LibraryTerm:
    """For the rows `indices` of a w that `can_restrict` has passed."""
    first, *others = _parts(traced.term)
    term = _on_rows(first, w, jnp.minimum(indices, len(w) - 1))
    if type(traced.term) is Separable:
        structure = jax.tree.structure(traced.term.terms, is_leaf=is_term)
        term = Separable(jax.tree.unflatten(structure, [term, *others]))
    return LibraryTerm(term)


def _on_rows(term: Any, w: Array, indices: Array) -> Term:
    def taken(leaf: Any) -> Any:
        is_per_row = np.shape(leaf)[:1] == w.shape[:1]
        return jnp.asarray(leaf)[indices] if is_per_row else leaf

    if type(term) not in _GROUPS or term.groups is None:
        return jax.tree.map(taken, term)
    # Each group is named anew by its first place in the set.
    ids, unweighted = jnp.asarray(term.groups)[indices], copy.copy(term)
    unweighted.weight = 0.0
    new = jax.tree.map(taken, unweighted)
    new.groups = jnp.argmax(ids[:, None] == ids[None], axis=1).astype(jnp.int32)
    new.weight = jnp.asarray(term.weight)[ids] if np.ndim(term.weight) else term.weight
    return new
