"""What the next cycle is to do: in which scales, by which method, and to what goal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import NEVER
from jaxadareg._lagrangian.optimality import Errors, Measures
from jaxadareg._lagrangian.scaling import natural_penalty

# The scales are measured again when x has moved by its length, unless it is still this infeasible.
_MOST_SURVEYS, _FAR_FROM_FEASIBLE = 5, 0.3
# Scales from an x that was this many times shorter, as a warm start can be, are forgotten.
_VOIDING_GROWTH = 1000
# After so many cycles in a row that fail, Newton's method rests until the work has grown so much.
_NEWTON_FAILURES, _REST = 8, 3


class Schedule(NamedTuple):
    surveys: Array  # so far
    radius: Array  # how far x may still move before the scales are stale; −∞ if they are void
    newton_from: Array  # a count of evaluations
    newton_failures: Array
    least_goal: Array  # as in `Orders`
    most_goal: Array
    stiffness: Array
    # Of the last cycle, scaled. In new scales the violation is unknown.
    violation: Array
    length: Array

    @classmethod
    def first(cls, zero: Array, newton_from: int) -> "Schedule":
        none, unknown = jnp.int32(0), zero + jnp.inf
        figures = zero, unknown, unknown, unknown, zero
        return cls(none, zero - 1, jnp.int32(newton_from), none, *figures)

    def surveyed(self, length: Array, least_goal: Array, stiffness: Array) -> "Schedule":
        unknown = jnp.full_like(length, jnp.inf)
        figures = least_goal, unknown, stiffness, unknown, length
        return Schedule(self.surveys + 1, length, self.newton_from, self.newton_failures, *figures)

    def with_newton(self, has_failed: Array, is_void: Array, num_evals: Array) -> "Schedule":
        failures = jnp.where(has_failed, self.newton_failures + 1, 0)
        later = _REST * jnp.minimum(num_evals, NEVER // _REST)
        rests = (failures >= _NEWTON_FAILURES) | is_void
        return self._replace(
            newton_from=jnp.where(rests, later, self.newton_from), newton_failures=failures
        )

    def after(
        self, seen: Measures, errors: Errors, excess: Array, penalty: Array, curvature: Array
    ) -> "Schedule":
        is_void = (self.length > 0) & (seen.length > _VOIDING_GROWTH * self.length)
        radius = jnp.where(is_void, -jnp.inf, self.radius - seen.travel)
        may_survey = (self.surveys < _MOST_SURVEYS) & (
            seen.violation < _FAR_FROM_FEASIBLE * seen.length
        )
        # Once the violation is small enough, one long cycle ends the solve.
        allowed = errors.worst / tree.as_unit(excess)
        is_last = (errors.gap <= allowed) & (excess > 1)
        return self._replace(
            radius=jnp.where(may_survey, radius, jnp.maximum(radius, 0)),
            least_goal=tree.epsilon(penalty) * (penalty * seen.length + seen.force) / 4,
            most_goal=jnp.where(is_last, 0.7 * allowed * errors.force, jnp.inf),
            violation=seen.violation,
            length=seen.length,
            stiffness=natural_penalty(curvature, errors.force, seen.length),
        )
