"""How well x and its multipliers meet the optimality conditions.

The multipliers lie in ∂h(z) by construction. So a small Kx − z is both feasibility and
complementarity, and a small ∇f + ξ + Kᵀy is stationarity. Each is compared with its own terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian.subproblem import Outcome, Subproblem
from jaxadareg._problem.coupling import CompositeObjective, Rows, onto_domain
from jaxadareg._problem.metric import divided

# Where no constraint binds, ∇f vanishes, and this share of what its terms add up to stands in.
_CURVED_SHARE = 1 / 30


class Estimate(NamedTuple):
    """A candidate for the answer. Its figures are in the user's units."""

    x: PyTree
    duals: Rows
    smooth_value: Array
    residual: Array
    violation: Array

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.residual + self.violation)


class Measures(NamedTuple):
    """An estimate's figures in the scaled units."""

    residual: Array
    violation: Array
    length: Array  # of x
    force: Array  # the largest of the terms that stationarity balances
    dual_length: Array  # how far that force can push against the penalty
    gap: Array  # what the violation is worth in φ
    energy: Array  # the size of the terms of φ
    misfit: Array  # the length over which f would double, or ∞
    travel: Array  # of x in the round
    way: Array  # of x from the landmark


def assess(
    problem: CompositeObjective, subproblem: Subproblem, outcome: Outcome, landmark: PyTree
) -> tuple[Estimate, Measures]:
    """Judge where a round has ended, at the cost of one evaluation."""
    x, duals, (columns, rows, curvature) = outcome.x, outcome.duals, subproblem.scaling
    value, grad = problem.plain.value_and_grad(x)
    gap = tree.add(tree.add(grad, problem.coupling.adjoint(x, duals)), outcome.subgrad)
    slopes = (tree.times(columns, slope) for slope in (gap, grad))
    moves = x, tree.sub(x, subproblem.centre), tree.sub(x, landmark)
    residual, scaled_residual, gradient, length, travel, way = tree.norms(
        gap, *slopes, *(divided(move, columns) for move in moves)
    )

    def beyond_rounding(miss: Array, target: Array) -> Array:
        return jnp.where(jnp.abs(miss) <= 2 * tree.epsilon(x) * jnp.abs(target), 0, miss)

    image = problem.coupling.forward(x)
    whole_miss = tree.sub(image, outcome.target)
    miss = jax.tree.map(beyond_rounding, whole_miss, outcome.target)
    violation, scaled_violation, multiplier = tree.norms(
        whole_miss, tree.times(rows, miss), divided(duals, rows)
    )
    nearest = onto_domain(problem.coupling.term, image, None)
    at_target, at_image = map(problem.coupling.value, (outcome.target, nearest))
    energy = tree.dot(*tree.moduli((grad, x))) + _CURVED_SHARE * curvature * length * length
    gradient = jnp.maximum(gradient, _CURVED_SHARE * curvature * length)
    energy += jnp.abs(at_target) + jnp.abs(problem.own_value(x))
    residual = jnp.where(jnp.isfinite(value), residual + outcome.slack[0], jnp.inf)
    return Estimate(x, duals, value, residual, violation), Measures(
        residual=scaled_residual + outcome.slack[1],
        violation=scaled_violation,
        length=length,
        force=jnp.maximum(gradient, multiplier),
        dual_length=multiplier / subproblem.penalty,
        gap=tree.dot(*tree.moduli((duals, miss))) + jnp.abs(at_image - at_target),
        energy=energy,
        misfit=jnp.where(
            curvature > 0, jnp.sqrt(jnp.abs(value) / tree.as_unit(curvature)), jnp.inf
        ),
        travel=travel,
        way=way,
    )
