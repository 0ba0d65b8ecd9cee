"""The momentum shortcut: FISTA with gradient restart, and no line search.

FISTA evaluates ∇f at an extrapolated point. Here the gradient is extrapolated too, which is the
same on a quadratic. So f is evaluated only at outputs of the prox: they are feasible, and each
comes with its certificate.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg import _tree
from jaxadareg._point import Point, certify, prox_at
from jaxadareg._problem import Problem
from jaxadareg._tree import PyTree
from jaxadareg.solvers.shortcut import Move, secant_ratio, tracked_lipschitz

# A trial that meets this many times the curvature it assumed has overshot.
_OVERSHOOT = 8
# The momentum is (t − 1)/(t + 1), and t counts up from here after a restart. Restarts supply the
# damping that FISTA's slower (t − 1)/(t + 2) would.
_FIRST_T = 4


class Velocity(NamedTuple):
    """The last move, and what it did to the gradient. It is zero after a restart."""

    x: PyTree
    grad: PyTree
    t: Array


@dataclasses.dataclass(frozen=True)
class Momentum:
    def init(self, point: Point, lipschitz: Array) -> Velocity:
        zeros = _tree.zeros_like(point.x)
        return Velocity(zeros, zeros, jnp.zeros_like(lipschitz))

    def step(
        self, problem: Problem, point: Point, lipschitz: Array, memory: Velocity, tolerance: Any
    ) -> Move:
        push, grad_push = _tree.scale((memory.t - 1) / (memory.t + 1), (memory.x, memory.grad))
        y, grad_y = _tree.add(point.x, push), _tree.add(point.grad, grad_push)
        output = prox_at(problem, _tree.add_scaled(y, -1 / lipschitz, grad_y), 1 / lipschitz)
        trial = certify(problem, output, lipschitz, point)

        travel, change = _tree.sub(trial.x, point.x), _tree.sub(trial.grad, point.grad)
        move = _tree.sub(travel, push)
        bend = _tree.scale(1 / lipschitz, _tree.sub(change, grad_push))
        ss, sy, yy, agreement = _tree.dots(
            _tree.as_unit(point.size), (move, move), (move, bend), (bend, bend), (move, travel)
        )
        ratio = secant_ratio(ss, sy, yy)
        is_accepted = (trial.is_finite & (ratio <= _OVERSHOOT)) | (trial.residual <= tolerance)

        onward = Velocity(travel, change, jnp.maximum(memory.t + 1, _FIRST_T))
        velocity = _tree.where(is_accepted & (agreement >= 0), onward, _tree.zeros_like(onward))
        next_lipschitz = tracked_lipschitz(lipschitz, ratio, trial.is_finite)
        return Move(trial, output.subgrad, is_accepted, next_lipschitz, velocity)
