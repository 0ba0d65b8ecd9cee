"""Proofs that a problem has no solution."""

import jax
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian.optimality import Estimate, Measures
from jaxadareg._lagrangian.subproblem import Subproblem
from jaxadareg._problem.coupling import CompositeObjective, Rows, onto_domain
from jaxadareg._problem.metric import divided

# A sum counts as 0 within this many roundings of its terms.
_ROUNDINGS = 30
# A direction is flat if its curvature is this share of the typical one.
_FLAT = 1e-12


def _projections(problem: CompositeObjective, subproblem: Subproblem) -> tuple[PyTree, Rows]:
    """The weights of the two proxes, in which their domains are projected on."""
    own = subproblem.own_envelope(problem, None).rows
    own, rows = jax.tree.map(lambda row: 1 / (row * row), (own, subproblem.scaling.rows))
    return own, rows


def _onto_own_domain(problem: CompositeObjective, x: PyTree, weights: PyTree) -> PyTree:
    term = problem.plain.term
    return onto_domain(term, x, weights if term.takes_weights else None)


def is_infeasible(
    problem: CompositeObjective, subproblem: Subproblem, x: PyTree, seen: Measures
) -> Array:
    """Farkas's certificate: normals w and ν of the two domains, with Kᵀw + ν = 0.

    If they are normal at z and at x⁺, every feasible p has ⟨Kᵀw + ν, x⁺ − p⟩ ≥ gap, where
    gap = ⟨w, Kx − z⟩ + ⟨Kᵀw, x⁺ − x⟩. That holds for a convex K under an upper bound too.
    """
    coupling, (columns, rows, _), eps = problem.coupling, subproblem.scaling, tree.epsilon(x)
    own_weights, weights = _projections(problem, subproblem)
    image = coupling.forward(x)
    nearest = onto_domain(coupling.term, image, weights)
    normal = divided(tree.sub(image, nearest), weights)
    reach = tree.as_unit(tree.norm(divided(normal, rows)))
    normal = tree.scale(1 / reach, normal)

    size, push = seen.length + seen.violation, coupling.adjoint(x, normal)
    pushed = tree.add_scaled(x, -size, tree.times(own_weights, push))
    move = tree.sub(_onto_own_domain(problem, pushed, own_weights), x)
    imbalance = tree.norm(tree.times(columns, divided(move, own_weights))) / size
    gap = tree.dot(normal, tree.sub(image, nearest)) + tree.dot(push, move)
    is_balanced = imbalance <= _ROUNDINGS * eps * (1 + seen.length / reach)
    # No feasible point lies within gap/imbalance, which must dwarf x.
    return is_balanced & (eps ** (1 / 3) * gap > size * (imbalance + eps))


def is_unbounded(
    problem: CompositeObjective,
    subproblem: Subproblem,
    estimate: Estimate,
    seen: Measures,
    slope: Array,
) -> Array:
    """Whether the last move can go on for ever, and φ falls along it. It costs one evaluation.

    `slope` is the scaled residual from before that move.
    """
    coupling, scaling, eps = problem.coupling, subproblem.scaling, tree.epsilon(estimate.x)
    own_weights, weights = _projections(problem, subproblem)
    stretch = 0.1 / eps
    ahead = tree.add_scaled(estimate.x, stretch, tree.sub(estimate.x, subproblem.centre))
    far = _onto_own_domain(problem, ahead, own_weights)
    image = coupling.forward(far)
    nearest = onto_domain(coupling.term, image, weights)
    strayed = tree.norm(divided(tree.sub(far, ahead), scaling.columns))
    strayed += tree.norm(tree.times(scaling.rows, tree.sub(image, nearest)))
    angle = strayed / (stretch * seen.travel)

    far_value = problem.plain.value_and_grad(far)[0] + problem.own_value(far)
    value = estimate.smooth_value + problem.own_value(estimate.x)
    fall = value - far_value - coupling.value(nearest)
    falls = problem.has_value & (fall >= 0.01 * stretch * seen.travel * seen.residual)
    # Rounding hides the fall of a singular quadratic. But x went as far as the damping let it.
    is_flat = subproblem.damping <= max(eps, _FLAT) * scaling.curvature
    is_flat &= (10 * subproblem.damping * seen.travel >= slope) & (value < 0)
    return (falls & (angle <= eps**0.6)) | (is_flat & (angle <= eps ** (1 / 3)))
