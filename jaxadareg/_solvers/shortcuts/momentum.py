"""The momentum shortcut: FISTA with gradient restart, and no line search.

FISTA evaluates ∇f at an extrapolated point. Here the gradient is extrapolated too, which is the
same on a quadratic. So f is evaluated only at outputs of the prox: they are feasible, and each
comes with its certificate.
"""

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import decided
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.point import Point, certify, evaluate_prox
from jaxadareg._solvers.phases import Setup
from jaxadareg._solvers.shortcuts.memory import Memory, Move, tracked_lipschitz

# A trial that meets this many times the curvature it assumed has overshot.
OVERSHOOT = 8
# L falls fast, for long steps along the flat directions. When those stir up a steep one, L jumps
# to its curvature, and the next step cancels it (Barzilai and Borwein, 1988).
_FALL = 1.5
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
    terms = metric.products(unit, (s, s), (bend, bend), (s, travel))
    trial, (*_, agreement), (s_norm, y_norm, _) = certify(reached, metric, L, unit, *terms)
    ratio = jnp.where((s_norm > 0) & (y_norm > 0), y_norm / s_norm, 0)
    is_accepted = trial.is_finite & (ratio <= OVERSHOOT)
    is_accepted |= setup.limits.are_met(trial.residual, trial.scaled_residual)

    offset, is_accepted = _offset(point, trial, is_accepted)
    memory = memory._replace(
        offset=memory.offset._replace(x=offset[0], grad=offset[1]),
        share=next_share(memory.share, is_accepted & (agreement >= 0)),
    )
    lipschitz = tracked_lipschitz(L, ratio, trial.is_finite, _FALL)
    return Move(trial, is_accepted, lipschitz, memory)


def _offset(point: Point, trial: Point, is_accepted: Array) -> tuple[PyTree, Array]:
    """The changes in x and ∇f, in a form that XLA writes in place with one pass each.

    They wait for the sums, which read the old ones, and the point waits for them. Written as in
    the sums, they would be stored for both.
    """
    changes = tree.scale(-1, tree.sub((point.x, point.grad), (trial.x, trial.grad)))
    return decided((tree.where(is_accepted, changes, tree.zeros_like(changes)), is_accepted))
