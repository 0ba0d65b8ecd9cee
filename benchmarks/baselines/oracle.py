"""The oracle, which counts the calls of f and notes when each accuracy is first reached."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._jax.control import record
from jaxadareg._problem.point import Point
from jaxadareg._problem.problem import Problem, apply_prox, evaluate, penalty

S = TypeVar("S")


@record
class Oracle:
    """Each call counts 1, whether the method uses the value, the gradient or both."""

    problem: Problem
    yardstick: Array  # the L of the measure ‖g_L(x)‖, which no method may read
    targets: Array
    hits: Array  # the count at which each target was first met, or infinity
    goal: Array  # the run may end at this norm
    least_norm: Array
    count: Array
    budget: Array

    @classmethod
    def new(cls, problem: Problem, yardstick: float, targets: ArrayLike, budget: int) -> Self:
        targets = jnp.atleast_1d(jnp.asarray(targets, float))
        return cls(
            problem=problem,
            yardstick=jnp.asarray(yardstick, float),
            targets=targets,
            hits=jnp.full_like(targets, jnp.inf),
            goal=targets.min(),
            least_norm=jnp.asarray(jnp.inf, float),
            count=jnp.asarray(0, int),
            budget=jnp.asarray(budget, int),
        )

    def __call__(self, x: Array) -> tuple[Self, Point]:
        """f and ∇f at `x`."""
        value, _, grad = evaluate(self.problem.fun, False, x, self.problem.args)
        unknown = jnp.full_like(value, jnp.inf)
        point = Point(x, value, grad, unknown, jnp.linalg.norm(x), unknown)
        count, norm = self.count + 1, self.mapping_norm(point, self.yardstick)
        is_hit = (norm <= self.targets) & (count <= self.budget)
        hits = jnp.where(is_hit, jnp.minimum(self.hits, count), self.hits)
        least_norm = jnp.fmin(self.least_norm, norm)
        return replace(self, count=count, hits=hits, least_norm=least_norm), point

    @property
    def is_open(self) -> Array:
        return (self.count < self.budget) & (self.least_norm > self.goal)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return apply_prox(self.problem.prox, x, jnp.asarray(step))

    def descend(self, point: Point, lipschitz: ArrayLike) -> Array:
        """T_L(x)."""
        return self.prox(point.x - point.grad / lipschitz, 1 / lipschitz)

    def mapping_norm(self, point: Point, lipschitz: ArrayLike) -> Array:
        """‖g_L(x)‖."""
        return lipschitz * jnp.linalg.norm(point.x - self.descend(point, lipschitz))

    def height(self, point: Point) -> Array:
        """φ(x)."""
        return point.value + penalty(self.problem.prox, point.x)


def repeat(
    step: Callable[[Oracle, S], tuple[Oracle, S]],
    oracle: Oracle,
    state: S,
    until: Callable[[S], Any] = lambda _: False,
) -> tuple[Oracle, S]:
    """Take steps until `until(state)` holds or the oracle closes."""

    def is_due(carry: tuple[Oracle, S]) -> Array:
        return carry[0].is_open & jnp.logical_not(until(carry[1]))

    return lax.while_loop(is_due, lambda carry: step(*carry), (oracle, state))
