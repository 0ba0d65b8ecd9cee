"""A traced problem with a factor on its penalty."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.objective import LibraryTerm, Objective, TracedTerm
from jaxadareg._problem.staging import Staged
from jaxadareg.prox._multiples import above_zero, multiple


def with_factor(objective: Any, factor: Array, on_rows: bool) -> Any:
    """The factor multiplies Ψ, or with `on_rows` the terms on Kx."""
    if isinstance(objective, Objective):
        return replace(objective, term=_multiple(objective.term, factor))
    if not on_rows:
        return replace(objective, plain=with_factor(objective.plain, factor, False))
    coupling = objective.coupling
    return replace(objective, coupling=replace(coupling, term=_multiple(coupling.term, factor)))


def _multiple(term: TracedTerm, factor: Array) -> TracedTerm:
    if isinstance(term, LibraryTerm):
        return LibraryTerm(multiple(term.term, factor))
    factor = above_zero(factor)

    def bound(function: Any, staged: Staged | None) -> Any:
        return staged and Partial(function, staged, factor)

    return replace(
        term,
        value=bound(_value, term.value),
        weighted_prox=bound(_prox, term.weighted_prox),
        weighted_jvp=bound(_jvp, term.weighted_jvp),
        is_valid=term.is_valid & (factor > 0) & (factor < jnp.inf),
    )


def _value(value: Staged, factor: Array, x: PyTree) -> Array:
    return factor * value(x)


def _prox(prox: Staged, factor: Array, x: PyTree, step: Array, weights: PyTree) -> PyTree:
    return prox(x, factor * step, weights)


def _jvp(
    jvp: Staged, factor: Array, x: PyTree, step: Array, weights: PyTree, *changes: PyTree
) -> PyTree:
    return jvp(x, factor * step, weights, changes[0], factor * changes[1])
