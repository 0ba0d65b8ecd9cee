"""Proofs that a problem has no solution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian.optimality import Estimate, Measures
from jaxadareg._lagrangian.subproblem import Outcome, Subproblem
from jaxadareg._problem.coupling import CompositeObjective, Rows, onto_domain
from jaxadareg._problem.metric import divided

# A sum counts as 0 within this many roundings of its terms.
_ROUNDINGS = 30


def _projections(problem: CompositeObjective, subproblem: Subproblem) -> tuple[PyTree, Rows]:
    """The weights of the two proxes, in which their domains are projected on."""
    own = subproblem.own_envelope(problem, None).rows
    own, rows = jax.tree.map(lambda row: 1 / (row * row), (own, subproblem.scaling.rows))
    return own, rows


def _onto_own_domain(problem: CompositeObjective, x: PyTree, weights: PyTree) -> PyTree:
    term = problem.plain.term
    return onto_domain(term, x, weights if term.takes_weights else None)


def is_infeasible(
    problem: CompositeObjective, subproblem: Subproblem, outcome: Outcome, seen: Measures
) -> Array:
    """Farkas's certificate: normals w and ν of the two domains, with Kᵀw + ν = 0.

    If they are normal at z and at x⁺, every feasible p has ⟨Kᵀw + ν, x⁺ − p⟩ ≥ gap, where
    gap = ⟨w, Kx − z⟩ + ⟨Kᵀw, x⁺ − x⟩. That holds for a convex K under an upper bound too.
    The multipliers grow along w, and leave ∇f behind.
    """
    x, coupling, (columns, rows, _) = outcome.anchor, problem.coupling, subproblem.scaling
    (own_weights, weights), eps = _projections(problem, subproblem), tree.epsilon(x)
    size, image = seen.length + seen.violation, coupling.forward(x)
    stride = size / tree.as_unit(tree.norm(divided(outcome.duals, rows)))
    beyond = tree.add_scaled(outcome.target, stride, tree.times(weights, outcome.duals))
    nearest = onto_domain(coupling.term, beyond, weights)
    normal = tree.scale(1 / size, divided(tree.sub(beyond, nearest), weights))

    # In a bounded domain a long push ends where it is normal, and a second one moves nothing.
    far, push = size / eps**0.5, coupling.adjoint(x, normal)

    def pushed(_: Array, ends: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        source = tree.add_scaled(ends[1], -far, tree.times(own_weights, push))
        return ends[1], _onto_own_domain(problem, source, own_weights)

    before, after = jax.lax.fori_loop(np.int32(0), np.int32(2), pushed, (x, x))
    imbalance = tree.norm(tree.times(columns, divided(tree.sub(after, before), own_weights))) / far
    gap = tree.dot(normal, tree.sub(image, nearest)) + tree.dot(push, tree.sub(after, x))
    rounding = _ROUNDINGS * eps * seen.length / tree.as_unit(seen.violation)
    is_balanced = imbalance <= eps ** (2 / 3) + rounding
    # No feasible point lies within gap/imbalance, which must dwarf x.
    return is_balanced & (eps ** (1 / 3) * gap > size * (imbalance + eps))


def is_unbounded(
    problem: CompositeObjective, subproblem: Subproblem, estimate: Estimate, seen: Measures
) -> Array:
    """Whether the last move can go on for ever, and φ falls along it, for four evaluations."""
    coupling, scaling, eps = problem.coupling, subproblem.scaling, tree.epsilon(estimate.x)
    own_weights, weights = _projections(problem, subproblem)
    stretch, move = 0.1 / eps, tree.sub(estimate.x, subproblem.centre)
    ahead = tree.add_scaled(estimate.x, stretch, move)
    far = _onto_own_domain(problem, ahead, own_weights)
    image = coupling.forward(far)
    nearest = onto_domain(coupling.term, image, weights)
    strayed = tree.norm(divided(tree.sub(far, ahead), scaling.columns))
    strayed += tree.norm(tree.times(scaling.rows, tree.sub(image, nearest)))
    distance = stretch * seen.travel
    here, midway, there, scrambled = _slopes(problem, subproblem.centre, far, move, seen.travel)
    of_terms = (problem.own_value(far) + coupling.value(nearest)) / distance
    falls = problem.has_value & (there + of_terms < -0.01 * seen.residual)
    falls &= there - midway <= _ROUNDINGS * eps * jnp.abs(there)  # f has stopped curving.
    # Far out, rounding hides the slope of a singular quadratic. Its curvature is then the rounding
    # of terms that cancel, and they do not along the scrambled move.
    rounding = 4 * eps * jnp.fmin(scaling.curvature, jnp.abs(scrambled) / distance)
    is_flat = jnp.abs(there - here) < rounding * distance
    is_flat &= here + of_terms < -rounding * tree.norm(divided(subproblem.centre, scaling.columns))
    return (falls & (strayed <= eps**0.6 * distance)) | (
        is_flat & (strayed <= eps ** (1 / 3) * distance)
    )


def _slopes(
    problem: CompositeObjective, start: PyTree, far: PyTree, move: PyTree, travel: Array
) -> Array:
    """Of f along `move`, at `start`, half way and at `far`. The fourth has random signs in both."""
    noise, ones = tree.noise_like(move), jax.tree.map(jnp.ones_like, move)

    def slope_at(share: Array) -> Array:
        signs = tree.where(share < 0, noise, ones)
        point = tree.add_scaled(start, share, tree.times(signs, tree.sub(far, start)))
        direction = tree.times(signs, tree.scale(1 / travel, move))
        return tree.dot(problem.plain.value_and_grad(point)[1], direction)

    return jax.lax.map(slope_at, np.array([0, 0.5, 1, -1], tree.real_dtype(move)))
