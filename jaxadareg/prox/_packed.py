"""A term on x, rewritten as a term on x packed into a vector.

A term that is blind to the structure of x acts on the vector as it is. An entrywise one has its
parameters packed too. Any other has x unpacked for it.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxadareg._jax.packing import Layout, Packed, layout_of
from jaxadareg._jax.tree import PyTree, real_dtype
from jaxadareg.prox._balls import L1Ball, L2Ball
from jaxadareg.prox._base import Term, conformed, is_term, parameters_of, with_parameters
from jaxadareg.prox._calculus import PlusLinear, Separable, Translated, Wrapper
from jaxadareg.prox._norms import L2Norm, LInf
from jaxadareg.prox._parameters import fitted, spread
from jaxadareg.prox._simplex import Simplex
from jaxadareg.prox._sums import ENTRYWISE, WRAPPERS, Boxed

# Exact types only: a subclass may be another function. The first take a parameter for each entry.
_PER_ENTRY = *ENTRYWISE, Boxed, Translated, PlusLinear
_BLIND = *_PER_ENTRY, *WRAPPERS, Simplex, L1Ball, L2Ball, L2Norm, LInf


class Unpacking(Wrapper):
    """`term`, for vectors that hold its argument in `layout`."""

    def __init__(self, term: Term, layout: Layout) -> None:
        self.term, self.layout = term, layout

    def _through(self, function: Callable[..., PyTree], *packed: PyTree) -> PyTree:
        x, *others = (self.layout.unpacked(jax.tree.leaves(vectors)) for vectors in packed)
        vectors = self.layout.packed(conformed(x, function(x, *others)))
        return jax.tree.unflatten(jax.tree.structure(packed[0]), vectors)

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        return self._through(lambda x: self.term.prox(x, step), x)

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        return self.term._value_near(self.layout.unpacked(jax.tree.leaves(x)), slack)


def packed_term(term: Term, x: PyTree) -> tuple[Term, PyTree]:
    """`x` packed if that joins any leaves, and before it the term to use on that."""
    if (layout := layout_of(x)) is None:
        return term, x
    if _is_per_entry(term) and not _is_blind(term):
        term, layout = _entrywise(term, x)
    elif not _is_blind(term):
        term = Unpacking(term, layout)
    return term, Packed(layout.packed(x), layout)


def _entrywise(term: Term, x: PyTree) -> tuple[Term, Layout]:
    """Leaves with one kind of term lie together, so each kind is compiled once."""
    terms, leaves = _by_leaf(term, x), jax.tree.leaves(x)
    kinds = list(map(jax.tree.structure, terms))
    layout = layout_of(x, order := list(map(kinds.index, kinds)))
    assert layout is not None

    def of_vector(group: tuple[int, ...]) -> Term:
        runs = [list(run) for _, run in itertools.groupby(group, order.__getitem__)]
        merged = [_merged([terms[i] for i in run], [leaves[i] for i in run]) for run in runs]
        if len(runs) == 1:
            return merged[0]
        sizes = tuple((sum(leaves[index].size for index in run),) for run in runs)
        segments = Layout(jax.tree.structure([0] * len(runs)), sizes, (tuple(range(len(runs))),))
        return Unpacking(Separable(merged), segments)

    parts = [terms[group[0]] if len(group) == 1 else of_vector(group) for group in layout.groups]
    return Separable(Packed(parts, layout)), layout


def _is_blind(term: Any) -> bool:
    if not is_term(term):
        return jax.tree_util.all_leaves([term]) and np.ndim(term) == 0
    is_whole = type(term) in _BLIND and getattr(term, "axis", None) is None
    return is_whole and all(map(_is_blind, parameters_of(term)))


def _is_per_entry(term: Term) -> bool:
    is_known = type(term) in (*_PER_ENTRY, Separable) and getattr(term, "axis", None) is None
    inner = filter(is_term, jax.tree.leaves(parameters_of(term), is_leaf=is_term))
    return is_known and all(map(_is_per_entry, inner))


def _by_leaf(term: Term, x: PyTree) -> list[Term]:
    """For each leaf of `x`, the term with that leaf's parameters."""
    if type(term) is Separable:
        return [own for part in term._parts(x)[0] for own in _by_leaf(*part)]
    columns = [
        _by_leaf(value, x) if is_term(value) else jax.tree.leaves(spread(value, x))
        for value in parameters_of(term)
    ]
    count = len(jax.tree.leaves(x))
    return [with_parameters(term, [column[index] for column in columns]) for index in range(count)]


def _merged(terms: list[Term], leaves: list[Array]) -> Term:
    """Terms of one kind, as one term on their leaves in a row."""
    shapes = tuple(leaf.shape for leaf in leaves)
    with jax.debug_infs(False):  # A bound may be infinite.
        return jax.tree.map(lambda *values: _in_a_row(values, shapes, leaves[0].dtype), *terms)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _in_a_row(values: Any, shapes: Any, dtype: Any) -> Array:
    dtype = dtype if any(map(jnp.iscomplexobj, values)) else real_dtype(np.zeros((), dtype))
    pairs = zip(values, shapes, strict=True)
    return jnp.concatenate([jnp.broadcast_to(fitted(v, s, dtype), s).ravel() for v, s in pairs])
