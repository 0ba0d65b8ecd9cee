"""The penalty ρ, and the damping that keeps each subproblem bounded.

A large ρ needs few rounds, but makes each one hard, and its rounding blurs the multipliers.
"""

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._lagrangian.optimality import Measures
from jaxadareg._lagrangian.subproblem import Outcome, Subproblem
from jaxadareg._lagrangian.verdict import Errors, targets_for
from jaxadareg._problem.point import in_range

# The first damping, as a share of the first penalty.
DAMPING = 1e-6
# After a cheap round, or one of Newton's, ρ changes by the second factor.
_FACTOR, _BOLD_FACTOR, _CHEAP_EVALS = 3, 10, 30
# The solver's rounds keep the violation between these shares of the residual, both relative.
_BALANCE, _LEAST_BALANCE = 0.1, 0.01
_ENOUGH_FALL = 4


def next_penalty(
    subproblem: Subproblem,
    outcome: Outcome,
    errors: Errors,
    fall: Array,
    by_newton: Array,
) -> Array:
    """`fall` is the factor by which the violation fell in the round."""
    penalty, eps, targets = subproblem.penalty, tree.epsilon(outcome.x), targets_for(outcome.x)
    is_cheap = by_newton | (outcome.num_evals < _CHEAP_EVALS)
    is_slow = fall < jnp.where(by_newton, _BOLD_FACTOR, _ENOUGH_FALL).astype(fall.dtype)
    rises = outcome.has_arrived & is_slow & (errors.gap > 4 * eps)
    rises &= by_newton | (errors.gap > _BALANCE * errors.dual)
    is_unbalanced = errors.gap < _LEAST_BALANCE * errors.dual
    falls = jnp.where(by_newton, ~outcome.has_arrived, is_unbalanced & ~is_cheap)
    raised = jnp.where(is_cheap, _BOLD_FACTOR * penalty, _FACTOR * penalty)
    penalty = jnp.where(rises, raised, jnp.where(falls, penalty / _FACTOR, penalty))

    # Rounding leaves a residual of ε·ρ·‖x‖, which must not be the larger error.
    allowed = jnp.maximum(errors.gap, jnp.minimum(errors.dual, targets.polished))
    highest = jnp.maximum(allowed, 4 * eps) * errors.force / (eps * tree.as_unit(errors.length))
    lowest = jnp.maximum(subproblem.scaling.curvature, subproblem.penalty / _BOLD_FACTOR)
    return in_range(jnp.fmin(penalty, jnp.fmax(highest, lowest)))


def next_damping(subproblem: Subproblem, seen: Measures) -> Array:
    """It falls fast while it is what holds x back."""
    damping, eps = subproblem.damping, tree.epsilon(seen.length)
    lowered = jnp.where(2 * seen.travel > seen.length, damping / 100, damping / 4)
    return jnp.maximum(lowered, jnp.minimum(damping, eps**2 * subproblem.penalty))
