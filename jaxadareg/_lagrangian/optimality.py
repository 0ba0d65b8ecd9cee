"""How well x and its multipliers y meet the optimality conditions, measured afresh.

A cycle's y lies in ∂h by construction only in exact arithmetic. So both conditions are tested
again, each by a prox whose step is as long as x, which rounding cannot turn into the identity.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian.forces import allowed_error, forces_at, least_share, slopes_at
from jaxadareg._lagrangian.subproblem import Envelope, Outcome, Subproblem
from jaxadareg._problem.coupling import CompositeObjective, Rows, onto_domain
from jaxadareg._problem.metric import divided, metric_of
from jaxadareg._problem.point import in_range, prox_step


class Estimate(NamedTuple):
    """A candidate for the answer. Its figures are in the user's units."""

    x: PyTree
    duals: Rows
    smooth_value: Array
    residual: Array
    violation: Array
    force: Array  # the norm of the terms that `residual` is what is left of

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.residual + self.violation)


class Errors(NamedTuple):
    """Each is relative, and has its own rounding added. The scales are in the scaled units."""

    primal: Array
    gap: Array  # that, or what it is worth in φ
    dual: Array
    length: Array  # what `primal` is relative to
    force: Array  # what `dual` is, on the whole

    @property
    def worst(self) -> Array:
        return jnp.maximum(self.gap, self.dual)


class Measures(NamedTuple):
    """Plain norms in the scaled units, by which the cycles are steered."""

    residual: Array
    violation: Array
    length: Array  # of x
    force: Array  # of ∇f or y
    travel: Array  # of x in the cycle
    dual_travel: Array  # of y
    next_step: Array  # as in `Outcome`
    num_evals: Array


def ratio(part: Array, whole: Array) -> Array:
    return jnp.where(part == 0, 0, part / tree.as_unit(whole))


class _Size(NamedTuple):
    length: Array  # of x
    is_zero: Array  # An answer of 0 has no scale but the lengths that x has had.


def assess(
    problem: CompositeObjective, subproblem: Subproblem, outcome: Outcome, longest: Array
) -> tuple[Estimate, Errors, Measures]:
    """Judge where a cycle has ended, at the cost of one evaluation or two."""
    x, scaling, (columns, rows, curvature) = outcome.x, subproblem.scaling, subproblem.scaling
    length, travel = tree.norms(*(divided(v, columns) for v in (x, tree.sub(x, subproblem.centre))))
    multiplier = tree.norm(divided(outcome.duals, rows))
    least_length = tree.epsilon(x) ** 0.5 * longest
    length, is_zero = size = _Size(jnp.maximum(length, least_length), length < least_length)
    value, grad, bent, num_evals = slopes_at(problem, scaling, x, length, multiplier)
    at_zero = jnp.where(is_zero, least_share(x) * curvature * least_length, 0)
    bent = jax.tree.map(lambda v: v + at_zero, bent)
    values = problem.own_value(x), problem.coupling.value(outcome.target)
    energy = tree.dot(*tree.moduli((grad, x))) + jnp.abs(values[0]) + jnp.abs(values[1])

    # Where there is nothing to minimise, the multipliers tend to 0 and never balance.
    is_idle = (energy == 0) & (multiplier < allowed_error(x) * subproblem.penalty * length)
    duals = tree.where(is_idle, tree.zeros_like(outcome.duals), outcome.duals)
    slope = tree.add(grad, problem.coupling.adjoint(x, duals))
    rise = jnp.abs(values[0]) + jnp.abs(_value_ahead(problem, outcome, rows, length) - values[1])
    of_terms = jnp.where((energy > 0) & problem.has_value, ratio(rise, length), jnp.inf)
    forces = forces_at(problem, scaling, x, duals, grad, bent, of_terms)
    stiffness = in_range(jnp.maximum(curvature, ratio(forces.total, length)))
    stiffness = jnp.where(length > 0, stiffness, subproblem.penalty)
    rounding = jnp.where(is_idle, 0, tree.epsilon(x) * curvature * length / 2)
    dual = _dual_error(problem, columns, x, slope, forces.by_entry, stiffness, rounding)
    misses = _misses(problem, Envelope(problem.coupling.term, duals, rows, stiffness), outcome)
    errors = _errors(misses, dual, forces.total, curvature, size, value + sum(values), energy)

    left = tree.add(slope, outcome.subgrad)
    residual, scaled_residual, gradient, plain_force = tree.norms(
        left, *(tree.times(columns, v) for v in (left, grad)), divided(forces.by_entry, columns)
    )
    residual = jnp.where(is_idle & (dual == 0), 0, residual + outcome.slack[0])
    residual = jnp.where(jnp.isfinite(value), residual, jnp.inf)
    seen = Measures(
        residual=scaled_residual + outcome.slack[1],
        violation=misses.scaled,
        length=length,
        force=jnp.maximum(jnp.maximum(gradient, multiplier), forces.total),
        travel=travel,
        dual_travel=subproblem.penalty * misses.scaled,
        next_step=outcome.next_step,
        num_evals=num_evals,
    )
    return Estimate(x, duals, value, residual, misses.plain, plain_force), errors, seen


def _value_ahead(problem: CompositeObjective, outcome: Outcome, rows: Rows, length: Array) -> Array:
    """h where each row has moved by `length` along its multiplier. A bound just holds it back."""
    moves = divided(jax.tree.map(jnp.sign, outcome.duals), rows)
    ahead = tree.add_scaled(outcome.target, length, moves)
    return problem.coupling.value(onto_domain(problem.coupling.term, ahead, None))


class _Misses(NamedTuple):
    """Figures of Kx − z."""

    plain: Array
    scaled: Array
    fresh: Array  # scaled, for the z that a prox finds from Kx and y alone
    worth: Array  # in φ


def _misses(problem: CompositeObjective, envelope: Envelope, outcome: Outcome) -> _Misses:
    coupling, rounding = problem.coupling, 2 * tree.epsilon(outcome.x)

    def beyond_rounding(a: Array, b: Array) -> Array:
        """A row that lies far beyond x's size, and moves freely, leaves only its rounding."""
        return jnp.where(jnp.abs(a - b) <= rounding * jnp.abs(b), 0, a - b)

    image = coupling.forward(outcome.x)
    miss, fresh = (
        jax.tree.map(beyond_rounding, image, z)
        for z in (outcome.target, envelope.split(image).target)
    )
    norms = tree.norms(
        tree.sub(image, outcome.target), *(tree.times(envelope.rows, v) for v in (miss, fresh))
    )
    values = map(coupling.value, (onto_domain(coupling.term, image, None), outcome.target))
    worth = tree.dot(*tree.moduli((envelope.duals, miss))) + jnp.abs(operator.sub(*values))
    return _Misses._make((*norms, worth))


def _errors(
    misses: _Misses,
    dual: Array,
    force: Array,
    curvature: Array,
    size: _Size,
    value: Array,
    energy: Array,
) -> Errors:
    """`value` is φ, and `energy` the size of its terms."""
    length, share = size.length, least_share(dual)
    # An offset inflates x, but not the way that the forces can move it.
    reach = jnp.clip(3 * force / tree.as_unit(curvature), share * length, length)
    reach = jnp.where(force > 0, reach, length)
    primal = ratio(jnp.maximum(misses.scaled, misses.fresh) + tree.epsilon(dual) * length, reach)

    # Large multipliers that cancel make a small violation a large error in φ.
    whole = jnp.clip(10 * jnp.abs(value), 10 * share * energy, energy)
    whole = jnp.maximum(whole, jnp.where(size.is_zero, 1, share) * force * reach)
    gap = jnp.maximum(primal, jnp.where(energy > 0, ratio(misses.worth, whole), 0))
    return Errors(primal, gap, dual, reach, force)


def _dual_error(
    problem: CompositeObjective,
    columns: PyTree,
    x: PyTree,
    slope: PyTree,
    forces: PyTree,
    stiffness: Array,
    rounding: Array,
) -> Array:
    """The gradient mapping of the Lagrangian, entry by entry beside the `forces`."""
    root = tree.size(x) ** 0.5
    metric = metric_of(problem.plain.term, columns)
    mapping = prox_step(problem.plain.term, metric, x, slope, stiffness).mapping
    left = tree.moduli(tree.times(columns, metric.slope(stiffness, mapping)))
    return tree.norm(jax.tree.map(lambda r, f: ratio(r + rounding / root, f), left, forces)) / root
