"""The scales of x and of the rows of K at a point, and the penalty that goes with them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import once_if
from jaxadareg._jax.tree import PyTree
from jaxadareg._linalg.scales import SWEEPS, Operator, geometric_mean, powers_of_two, swept
from jaxadareg._problem.coupling import CompositeObjective, Coupling, Rows, onto_domain
from jaxadareg._problem.metric import divided
from jaxadareg._problem.point import in_range

MOST_EVALS = SWEEPS + 1


class Scaling(NamedTuple):
    """Lengths are ‖x/columns‖ and ‖rows·Kx‖. Slopes are ‖columns·∇f‖ and ‖y/rows‖."""

    columns: PyTree  # D: powers of two from 1 up, as in `Metric`
    rows: Rows  # R
    curvature: Array  # of f along a typical entry, or 0


class Measurement(NamedTuple):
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


def measured(problem: CompositeObjective, x: PyTree, duals: Rows, old: Scaling) -> Measurement:
    """The scaling at `x`, from sweeps that start at `old`."""
    coupling = problem.coupling
    products = functools.partial(coupling.tangent, x), functools.partial(coupling.adjoint, x)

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
        bends = problem.plain.term.with_own_bends(bends, grad, draft.columns, jnp.ones_like(length))
        draft = draft._replace(curvature=geometric_mean(bends, 0))
        # Where f is nearly linear, the penalty will dwarf its curvature.
        penalty = natural_penalty(draft.curvature, _force(draft, grad, duals), length)
        bends, K = tree.scale(1 / penalty, bends), Operator(*products, x, draft.rows)
        kept = draft.columns, draft.rows, now.is_settled
        *units, is_settled = once_if(
            index > 0, lambda _: swept(draft.columns, bends, index, K), kept
        )
        grad = tree.where(index > 0, grad, nearby_grad)
        return _Draft(Scaling._make((*units, draft.curvature)), grad, index + 1, is_settled)

    first = _Draft(old, x, jnp.int32(0), jnp.bool_(False))
    draft, grad, num_evals, _ = varying.while_loop(
        lambda now: (now.num_evals < MOST_EVALS) & ~now.is_settled, sweep, first
    )
    new = _tidied(coupling, draft)
    length, force = tree.norm(divided(x, new.columns)), _force(new, grad, duals)
    # A start at 0 has no length, but Kx may be far from where h is least.
    image, weights = coupling.forward(x), jax.tree.map(lambda row: row**-2, new.rows)
    least = coupling.term.prox(image, jnp.full_like(length, tree.epsilon(x) ** -2), weights)
    distance = tree.norm(tree.times(new.rows, tree.sub(image, least)))
    # Nor has it multipliers, but the slope of h on that way shows what they will be.
    fall = coupling.value(onto_domain(coupling.term, image, weights)) - coupling.value(least)
    force = jnp.fmax(force, jnp.where(distance > 0, fall / tree.as_unit(distance), 0))
    # A penalty that suits a start next to 0 would turn the rounding of Kx into huge multipliers.
    way = jnp.where(length > tree.epsilon(x) ** 0.5 * distance, length, distance)
    penalty = natural_penalty(new.curvature, force, way)
    return Measurement(new, penalty, length, force, num_evals)


def _force(scaling: Scaling, grad: PyTree, duals: Rows) -> Array:
    slopes = tree.times(scaling.columns, grad), divided(duals, scaling.rows)
    return jnp.maximum(*map(tree.norm, slopes))


def _evened(scales: Array) -> Array:
    """`scales`, or their mean if they differ by no more than chance would make them."""
    if not scales.size:
        return scales
    is_even = jnp.max(scales) <= 2 * scales.size**0.25 * jnp.min(scales)
    return jnp.where(is_even, geometric_mean(scales), scales)


def _tidied(coupling: Coupling, draft: Scaling) -> Scaling:
    columns, rows = jax.tree.map(_evened, draft[:2])
    (stiffest,) = tree.maxima(jax.tree.map(jnp.reciprocal, columns))
    rows = coupling.term.pooled(tree.scale(1 / stiffest, rows))
    return Scaling(
        powers_of_two(tree.scale(stiffest, columns)), rows, draft.curvature * stiffest**2
    )
