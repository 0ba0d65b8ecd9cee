"""The momentum shortcut: FISTA with gradient restart, and no line search.

FISTA evaluates ∇f at an extrapolated point. Here the gradient is extrapolated too, which is the
same on a quadratic. So f is evaluated only at outputs of the prox: they are feasible, and each
comes with its certificate.
"""

import jax.numpy as jnp
from jax import Array

from jaxadareg._core.point import Point, certify, evaluate_prox
from jaxadareg._jax import tree
from jaxadareg._solvers.phases import Setup
from jaxadareg._solvers.shortcuts.shortcut import Memory, Move, secant_ratio, tracked_lipschitz

# A trial that meets this many times the curvature it assumed has overshot.
OVERSHOOT = 8
# The momentum is (t − 1)/(t + 1), and t counts up from 4 after a restart. Restarts supply the
# damping that FISTA's slower (t − 1)/(t + 2) would.
_FIRST_SHARE = 3 / 5


def next_share(share: Array, goes_on: Array) -> Array:
    """The momentum for the next t, or 0 for a restart."""
    return jnp.where(goes_on, jnp.maximum((1 + share) / (3 - share), _FIRST_SHARE), 0)


def step(setup: Setup, point: Point, L: Array, memory: Memory) -> Move:
    metric, push, unit = setup.metric, memory.to_base(), tree.as_unit(point.size)
    y, grad_y = tree.add(point.x, push.x), tree.add(point.grad, push.grad)
    source = tree.sub(y, metric.step(1 / L, grad_y))
    reached = evaluate_prox(setup.objective, metric, source, 1 / L, L)

    travel, change = tree.sub(reached.x, point.x), tree.sub(reached.grad, point.grad)
    s, bend = tree.sub(travel, push.x), metric.step(1 / L, tree.sub(change, push.grad))
    terms = metric.products(unit, (s, s), (s, bend), (bend, bend), (s, travel))
    trial, (_, sy, yy, agreement), (s_norm, _, y_norm, _) = certify(
        reached, metric, L, unit, *terms
    )
    ratio = secant_ratio(sy, yy, s_norm, y_norm)
    is_accepted = trial.is_finite & (ratio <= OVERSHOOT)
    is_accepted |= setup.limits.are_met(trial.residual, trial.scaled_residual)

    memory = memory._replace(
        offset=memory.offset._replace(x=travel, grad=change),
        share=next_share(memory.share, is_accepted & (agreement >= 0)),
    )
    return Move(trial, is_accepted, tracked_lipschitz(L, ratio, trial.is_finite), memory)
