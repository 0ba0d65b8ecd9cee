"""The dual of a seminorm N, from its prox and its value alone.

N°(g) is the largest ⟨g, d⟩/N(d). With d = prox(g, λ), that ratio is Newton's step from λ towards
the first zero of ‖prox(g, λ)‖ (Dinkelbach's method). It rises to N°(g), and on a polyhedron it
arrives after a few steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree, varying
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.coupling import onto_domain
from jaxadareg._problem.objective import TracedTerm

_MOST_STEPS = 200


class _Ascent(NamedTuple):
    direction: PyTree
    bound: Array
    has_risen: Array
    steps: Array


def holding_factor(x: PyTree) -> Array:
    """One that no slope withstands, and that leaves room to multiply it by weights and steps."""
    dtype = tree.real_dtype(x)
    return jnp.asarray(float(jnp.finfo(dtype).max) ** 0.5, dtype)


def lower_bound(norm: TracedTerm, g: PyTree, direction: PyTree) -> Array:
    """⟨g, d⟩/N(d), or 0 if N(d) is."""
    direction = tree.scale(1 / tree.as_unit(tree.max_abs(direction)), direction)
    size = norm.value(onto_domain(norm, direction, None))
    return jnp.where(size == 0, 0, tree.dot(g, direction) / jnp.where(size == 0, 1, size))


def steepest_direction(norm: TracedTerm, g: PyTree) -> PyTree:
    """The d at which `lower_bound` is N°(g). What `g` has where N is 0 counts as rounding."""

    def penalised_part(v: PyTree) -> PyTree:
        return tree.sub(v, norm.prox(v, holding_factor(v), None))

    g = penalised_part(tree.scale(1 / tree.as_unit(tree.max_abs(g)), g))

    def rise(now: _Ascent) -> _Ascent:
        direction = penalised_part(norm.prox(g, now.bound, None))
        bound = lower_bound(norm, g, direction)
        has_risen = bound > now.bound
        best = tree.where(has_risen, (direction, bound), now[:2])
        return _Ascent(best[0], best[1], has_risen, now.steps + 1)

    first = _Ascent(tree.zeros_like(g), 1 / holding_factor(g), jnp.bool_(True), jnp.int32(0))
    last = varying.while_loop(lambda now: now.has_risen & (now.steps < _MOST_STEPS), rise, first)
    return last.direction
