"""Units for the entries of x and the rows of K, so that the user's own do not matter.

It is Ruiz's equilibration, with norms estimated from products with random signs. Each row of
R·K·D gets a norm of 1, and the columns of D·H·D + (R·K·D)ᵀ(R·K·D) equal ones.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxadareg._core.coupling import CompositeObjective, Coupling, Rows
from jaxadareg._core.metric import divided
from jaxadareg._core.point import in_range
from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import once_if
from jaxadareg._jax.tree import PyTree

# How far each sweep is believed. The first ones cross orders of magnitude, and the last average.
_BELIEF = np.array([1, 1, 0.99, 0.9, 0.6, 0.4, 0.3])
MOST_EVALS = len(_BELIEF) + 1
_PROBES = 4  # of K in a sweep


class Scaling(NamedTuple):
    """Lengths are ‖x/columns‖ and ‖rows·Kx‖. Slopes are ‖columns·∇f‖ and ‖y/rows‖."""

    columns: PyTree  # D: powers of two from 1 up, as in `Metric`
    rows: Rows  # R
    curvature: Array  # of f along a typical entry, or 0


def uniform(x: PyTree, rows: Rows) -> Scaling:
    zero = np.zeros((), tree.real_dtype(x))
    return Scaling(tree.real_ones_like(x), tree.real_ones_like(rows), zero)  # type: ignore[arg-type]


class Survey(NamedTuple):
    scaling: Scaling
    penalty: Array  # the one to start from
    length: Array  # of x
    force: Array  # the length of ∇f or of y, whichever is larger
    num_evals: Array


def natural_penalty(curvature: Array, force: Array, length: Array) -> Array:
    """The penalty that is on a par with f: with its curvature, or where it is flat its slope."""
    penalty = jnp.fmax(curvature, jnp.where(length > 0, force / tree.as_unit(length), 0))
    return jnp.where(penalty > 0, in_range(penalty), 1)


class _Draft(NamedTuple):
    scaling: Scaling
    grad: PyTree  # of f at x
    num_evals: Array
    is_settled: Array


def measured(problem: CompositeObjective, x: PyTree, duals: Rows, old: Scaling) -> Survey:
    """The scaling at `x`, from sweeps that start at `old`."""

    def sweep(now: _Draft) -> _Draft:
        """The first only evaluates f at x."""
        draft, grad, index, _ = now
        length = tree.norm(divided(x, draft.columns))
        stride = jnp.where(length > 0, tree.epsilon(x) ** 0.25 * length / tree.size(x) ** 0.5, 1)
        direction = tree.times(draft.columns, tree.noise_like(x, index))
        nearby = tree.add_scaled(x, jnp.where(index > 0, stride, 0), direction)
        nearby_grad = problem.plain.value_and_grad(nearby)[1]
        bends = tree.scale(1 / stride, tree.times(draft.columns, tree.sub(nearby_grad, grad)))
        bends = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), jnp.abs(v), 0), bends)
        draft = draft._replace(curvature=_geometric_mean(bends, 0))
        # Where f is nearly linear, the penalty will dwarf its curvature.
        penalty = natural_penalty(draft.curvature, _force(draft, grad, duals), length)
        bends = tree.scale(1 / penalty, bends)
        swept = once_if(
            index > 0,
            lambda _: _swept(problem.coupling, x, draft, bends, index),
            (now.scaling, now.is_settled),
        )
        return _Draft(swept[0], tree.where(index > 0, grad, nearby_grad), index + 1, swept[1])

    first = _Draft(old, x, jnp.int32(0), jnp.bool_(False))
    draft, grad, num_evals, _ = varying.while_loop(
        lambda now: (now.num_evals < MOST_EVALS) & ~now.is_settled, sweep, first
    )
    new = _tidied(problem.coupling, draft)
    length, force = tree.norm(divided(x, new.columns)), _force(new, grad, duals)
    # A start at 0 has no length, but Kx may be far from where h is least.
    image, weights = problem.coupling.forward(x), jax.tree.map(lambda row: row**-2, new.rows)
    least = problem.coupling.term.prox(image, jnp.full_like(length, tree.epsilon(x) ** -2), weights)
    distance = tree.norm(tree.times(new.rows, tree.sub(image, least)))
    penalty = natural_penalty(new.curvature, force, jnp.where(length > 0, length, distance))
    return Survey(new, penalty, length, force, num_evals)


def _force(scaling: Scaling, grad: PyTree, duals: Rows) -> Array:
    slopes = tree.times(scaling.columns, grad), divided(duals, scaling.rows)
    return jnp.maximum(*map(tree.norm, slopes))


def _swept(
    coupling: Coupling, x: PyTree, draft: Scaling, bends: PyTree, index: Array
) -> tuple[Scaling, Array]:
    """A sweep over rows and columns, to which f adds `bends`, and whether it is the last."""
    columns, rows, curvature = draft
    belief = jnp.asarray(_BELIEF, curvature.dtype).at[index - 1].get(mode="clip")
    squares = _row_squares(coupling, x, columns, rows, index)
    are_even = jnp.all(jnp.stack([_is_even(leaf) for leaf in jax.tree.leaves(squares)]))
    rows = tree.times(tuple(_corrections(own, belief) for own in squares), rows)
    squares = _column_squares(coupling, x, columns, rows, index)
    squares = tree.add_scaled(bends, 1 / jnp.maximum(_geometric_mean(squares), 1), squares)
    factors = _corrections(tree.scale(1 / _geometric_mean(squares), squares), belief)
    (change,) = tree.maxima(jax.tree.map(lambda factor: jnp.abs(jnp.log(factor)), factors))
    return Scaling(tree.times(factors, columns), rows, curvature), are_even & (change < 0.2)


def _mean_square(product: Callable[[PyTree], PyTree], like: PyTree, seed: Array) -> PyTree:
    def add_one(probe: Array, total: PyTree) -> PyTree:
        squares = tree.squares(product(tree.noise_like(like, _PROBES * seed + probe)))
        return tree.add_scaled(total, 1 / _PROBES, squares)

    zeros = tree.zeros_like(tree.squares(product(like)))
    return lax.fori_loop(np.int32(0), np.int32(_PROBES), add_one, zeros)


def _row_squares(coupling: Coupling, x: PyTree, columns: PyTree, rows: Rows, seed: Array) -> Rows:
    def product(v: PyTree) -> Rows:
        return tree.times(rows, coupling.tangent(x, tree.times(columns, v)))

    return _mean_square(product, x, seed)


def _column_squares(
    coupling: Coupling, x: PyTree, columns: PyTree, rows: Rows, seed: Array
) -> PyTree:
    def product(y: Rows) -> PyTree:
        return tree.times(columns, coupling.adjoint(x, tree.times(rows, y)))

    like = tree.zeros_like(coupling.forward(x))
    return _mean_square(product, like, seed)


def _corrections(squares: PyTree, belief: Array) -> PyTree:
    """The factors that bring `squares` toward 1. An entry with no response moves with the rest."""
    tiny = jnp.finfo(belief.dtype).tiny ** 0.5
    typical = _geometric_mean(squares)

    def correction(square: Array) -> Array:
        blend = (1 - belief) * typical + belief * jnp.clip(square, tiny, 1 / tiny)
        blend = jnp.where(square > 0, blend, typical)
        # Noise in the columns would be matched by the rows, and so never be found again.
        return lax.rsqrt(jnp.where(_is_even(square), _geometric_mean(blend), blend))

    return jax.tree.map(correction, squares)


def _is_even(squares: Array) -> Array:
    """Whether they differ as the means of a few squares of one normal variable would."""
    typical, size = _geometric_mean(squares), max(squares.size, 1)
    ratios = jnp.where(squares > 0, squares / typical, 1)
    most, over_least = tree.maxima(ratios, 1 / ratios)
    is_narrow = jnp.sum(ratios) <= 1.6 * size
    return is_narrow & (most <= 2 + 1.5 * math.log(size)) & (over_least <= 3 * size**0.75)


def _geometric_mean(values: PyTree, otherwise: float = 1) -> Array:
    """Of the entries that are positive and finite, if there are any."""
    is_seen = jax.tree.map(lambda v: (v > 0) & (v < jnp.inf), values)
    logs = jax.tree.map(lambda seen, v: jnp.log(jnp.where(seen, v, 1)), is_seen, values)
    total, count = tree.sums(logs, jax.tree.map(lambda s, v: s.astype(v.dtype), is_seen, values))
    return jnp.where(count > 0, jnp.exp(total / jnp.maximum(count, 1)), otherwise)


def _evened(scales: Array) -> Array:
    """`scales`, or their mean if they differ by no more than chance would make them."""
    if not scales.size:
        return scales
    is_even = jnp.max(scales) <= 2 * scales.size**0.25 * jnp.min(scales)
    return jnp.where(is_even, _geometric_mean(scales), scales)


def _tidied(coupling: Coupling, draft: Scaling) -> Scaling:
    columns, rows = jax.tree.map(_evened, draft[:2])
    (stiffest,) = tree.maxima(jax.tree.map(jnp.reciprocal, columns))

    def power_of_two(leaf: Array) -> Array:
        relative = jnp.minimum(leaf * stiffest, 1 / tree.epsilon(leaf))
        return lax.reduce_precision(relative, jnp.finfo(leaf.dtype).nexp, mantissa_bits=0)

    rows = coupling.term.pooled(tree.scale(1 / stiffest, rows))
    return Scaling(jax.tree.map(power_of_two, columns), rows, draft.curvature * stiffest**2)
