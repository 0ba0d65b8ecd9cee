"""The penalty ρ, and the damping that keeps each subproblem bounded.

A large ρ needs few cycles, but makes each one hard, and its rounding blurs the multipliers.
"""

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._lagrangian.forces import allowed_error
from jaxadareg._lagrangian.optimality import Errors, Measures, ratio
from jaxadareg._lagrangian.subproblem import Outcome, Subproblem
from jaxadareg._lagrangian.verdict import polished_error
from jaxadareg._problem.point import in_range

# The first damping, as a share of the first penalty, and the least, as one of force over length.
DAMPING, _LEAST_DAMPING = 1e-6, 1e-9
# After a cheap cycle, or one of Newton's, ρ changes by the second factor.
_FACTOR, _BOLD_FACTOR, _CHEAP_EVALS = 3, 10, 30
# The solver's cycles keep the violation between these shares of the residual, both relative.
_BALANCE, _LEAST_BALANCE = 0.1, 0.01
# Of the violation. With next to none, the multipliers have far to go, or the problem is infeasible.
_ENOUGH_FALL, _NO_FALL = 4, 1.05


def next_penalty(
    subproblem: Subproblem,
    outcome: Outcome,
    errors: Errors,
    seen: Measures,
    fall: Array,
    by_newton: Array,
) -> Array:
    """`fall` is the factor by which the violation fell in the cycle."""
    penalty, eps = subproblem.penalty, tree.epsilon(outcome.x)
    is_cheap = by_newton | (outcome.num_evals < _CHEAP_EVALS)
    is_slow = fall < jnp.where(by_newton, _BOLD_FACTOR, _ENOUGH_FALL).astype(fall.dtype)
    rises = outcome.has_arrived & is_slow & (seen.violation > 4 * eps * seen.length)
    # Newton's cycles do not mind a large ρ, but it raises their floor.
    is_wanted = by_newton & (errors.gap > allowed_error(outcome.x))
    rises &= is_wanted | (errors.gap > _BALANCE * errors.dual)
    is_unbalanced = errors.gap < _LEAST_BALANCE * errors.dual
    falls = jnp.where(by_newton, ~outcome.has_arrived, is_unbalanced & ~is_cheap)
    raised = jnp.where(is_cheap, _BOLD_FACTOR * penalty, _FACTOR * penalty)
    raised = jnp.where(by_newton & (fall < _NO_FALL), _BOLD_FACTOR * raised, raised)
    penalty = jnp.where(rises, raised, jnp.where(falls, penalty / _FACTOR, penalty))

    # Rounding leaves a residual of ε·ρ·‖x‖, which must not be the larger error.
    allowed = jnp.maximum(errors.gap, jnp.minimum(errors.dual, polished_error(outcome.x)))
    allowed = jnp.where(by_newton, jnp.fmin(100 * allowed, jnp.maximum(allowed, 0.01)), allowed)
    highest = jnp.maximum(allowed, 4 * eps) * errors.force / (eps * tree.as_unit(seen.length))
    lowest = jnp.maximum(subproblem.scaling.curvature, subproblem.penalty / _BOLD_FACTOR)
    return in_range(jnp.fmin(penalty, jnp.fmax(highest, lowest)))


def next_damping(subproblem: Subproblem, errors: Errors, seen: Measures) -> Array:
    """It falls fast while it is what holds x back, but must keep rounding from moving x far."""
    damping, eps = subproblem.damping, tree.epsilon(seen.length)
    lowered = jnp.where(2 * seen.travel > seen.length, damping / 100, damping / 4)
    least = max(_LEAST_DAMPING, 100 * eps) * ratio(errors.force, seen.length)
    return in_range(jnp.maximum(lowered, jnp.minimum(least, DAMPING**0.5 * subproblem.penalty)))
