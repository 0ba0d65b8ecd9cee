"""The quasi-Newton shortcut: L-BFGS in the directions that the prox leaves free.

The prox's derivative J at u = x − ∇f(x)/L marks those directions. A trial takes a proximal
gradient step in the others, and passes through the prox, so it is feasible and has a certificate.
Where f looks quadratic along a step, its minimum on that line and the gradient there follow by
interpolation. The next step starts from that base: an exact line search with no evaluation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import decided
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.metric import Metric
from jaxadareg._problem.point import Point, ProxStep, certify, evaluate_prox, prox_step, value_noise
from jaxadareg._solvers.phases import Setup
from jaxadareg._solvers.shortcuts import lbfgs, momentum
from jaxadareg._solvers.shortcuts.memory import Memory, Move, Offset, tracked_lipschitz

# Four rejections in a row take the trust below this, and the next step is a plain one.
_LEAST_TRUST = 0.005
# After this many steps with no good one at nearly full trust, J is of no use: momentum takes over.
_MAX_SETBACKS = 200
# L follows this share of the curvature met, and falls by this factor a step.
_SLACK, _FALL = 0.8, 1.2


class _Direction(NamedTuple):
    source: PyTree
    reach: Array  # the prox's step, as a multiple of 1/L
    rr: Array  # the square of the mapping
    is_plain: Array
    is_blind: Array  # whether the memory had nothing to add


class _Line(NamedTuple):
    """φ along the move s from the base, which changed ∇f/L by y. All is in units of L·unit²."""

    curvature: Array  # ⟨s, y⟩
    ratio: Array
    descends: Array
    is_no_higher: Array
    is_misled: Array  # whether values that no convex f can have show that the base was wrong
    has_minimum: Array  # whether f looks quadratic enough to interpolate
    minimum: Array  # as a multiple of s
    agreement: Array  # of s with the whole way from the point


def step(setup: Setup, point: Point, L: Array, memory: Memory, *, is_scaled: bool) -> Move:
    metric, unit = setup.metric, tree.as_unit(point.size)
    assert memory.hessian is not None
    hessian = lbfgs.ready(memory.hessian, _prior(metric, point.x, is_scaled), L)
    offset = memory.to_base()
    base_x, base_grad = tree.add((point.x, point.grad), (offset.x, offset.grad))
    base = prox_step(setup.objective.term, metric, base_x, base_grad, L)
    direction = _direction(setup, base, hessian, memory, L, unit)
    reached = evaluate_prox(
        setup.objective, metric, direction.source, direction.reach * (1 / L), L / direction.reach
    )

    travel = tree.sub(Offset(*reached[:3]), Offset(*point[:3]))
    shift = tree.sub(travel, offset)
    s, y = shift.x, metric.step(1 / L, shift.grad)
    kink = tree.sub(metric.step(1 / L, reached.subgrad), base.pull)
    free_s = base.free(s)
    with_s = [(vector, s) for vector in (s, y, base.mapping, base.slope, kink, travel.x)]
    stiffening = tree.sub(s, free_s), tree.sub(s, y)
    terms = metric.products(unit, *with_s, stiffening, (y, y), (kink, base.mapping))
    trial, sums, roots = certify(reached, metric, L, unit, *terms)
    energy, ratio = L * unit * unit, _secant_ratio(sums[1], sums[-2], roots[0], roots[-2])
    rise, noise = shift.value / energy, value_noise(point, L) / energy
    line = _line(trial, offset, direction, rise, noise, ratio, sums)

    has_given_up = memory.setbacks >= _MAX_SETBACKS
    is_accepted = line.descends | setup.limits.are_met(trial.residual, trial.scaled_residual)
    # Where L has followed flat directions down, the envelope asks for more than any step can give.
    is_accepted |= line.is_no_higher & (2 * trial.scaled_residual < point.scaled_residual)
    is_accepted |= has_given_up & trial.is_finite & (line.ratio <= momentum.OVERSHOOT)
    is_usable = trial.is_finite & ~line.is_misled & (line.descends | (line.ratio <= 1e3))
    is_accepted, is_usable, line = decided((is_accepted, is_usable, line))
    # The pair holds the change in ξ too, so that the next steps shun a kink that stopped this one.
    pair = metric.from_x(free_s), metric.from_x(base.free(tree.add(y, kink)))
    memory = _next_base(memory, offset, shift, line, energy, is_accepted, direction.is_plain)
    memory = _update_trust(memory, line.descends | line.has_minimum, direction)
    memory = memory._replace(hessian=lbfgs.update(hessian, *pair, L, unit, is_usable))

    # A long trial that fails says nothing about L near the base.
    is_telling = (line.descends | line.has_minimum | direction.is_plain) & ~line.is_misled
    tracked = tracked_lipschitz(L, _SLACK * line.ratio, trial.is_finite, _FALL)
    return Move(trial, is_accepted, jnp.where(is_telling, tracked, L), memory)


def _secant_ratio(sy: Array, yy: Array, s_norm: Array, y_norm: Array) -> Array:
    """The curvature ‖y‖²/⟨s, y⟩ along a move s that changed ∇f/L by y, as a multiple of L."""
    # Rounding, or a nonconvex f, can make ⟨s, y⟩ vanish where y does not.
    ratio = yy / jnp.maximum(sy, s_norm * y_norm / 4)
    return jnp.where((s_norm > 0) & (yy > 0), ratio, 0)


def _prior(metric: Metric, x: PyTree, is_scaled: bool) -> PyTree:
    """The part of the scales that the prox could not take."""
    return tree.squares(metric.from_x(metric.scales)) if is_scaled else tree.real_ones_like(x)


def _direction(
    setup: Setup,
    base: ProxStep,
    hessian: lbfgs.InverseHessian,
    memory: Memory,
    L: Array,
    unit: Array,
) -> _Direction:
    metric, r = setup.metric, base.mapping
    free_r = base.free(r)
    newton = base.free(metric.to_x(lbfgs.apply(hessian, tree.scale(L, metric.from_x(free_r)))))
    squares = ((v, v) for v in (r, tree.sub(free_r, newton), base.pull))
    rr, *sums = tree.sums(*metric.products(unit, *squares))
    correction_norm, pull_norm = map(jnp.sqrt, sums)
    is_blind = ~(jnp.isfinite(correction_norm) & (correction_norm > 0))
    is_blind |= memory.setbacks >= _MAX_SETBACKS
    trust, length = memory.trust, memory.trust * correction_norm
    is_plain = (trust == 0) | is_blind

    # prox(plain + T·ξ, T) is `plain` for any T. With T·ξ longer than the correction, an entry
    # that would cross a kink of Ψ stops on it.
    reach = 3 * length / pull_norm
    reach = jnp.where(is_plain | ~jnp.isfinite(reach), 1, jnp.maximum(reach, 1))
    correction = tree.sub(free_r, newton)
    source = tree.add_scaled(tree.add_scaled(base.plain, reach, base.pull), trust, correction)
    source = tree.where(is_plain, base.source, source)
    return _Direction(source, reach, rr, is_plain, is_blind)


def _line(
    trial: Point,
    offset: Offset,
    direction: _Direction,
    rise: Array,
    noise: Array,
    ratio: Array,
    sums: PyTree,
) -> _Line:
    _, sy, rs, slope_s, kink_s, agreement, stiffening, _, kink_r = sums
    # How far f rose above its tangent: ⟨s, y⟩/2, unless its values tell otherwise.
    by_values = jnp.clip(sy / 2, rise - slope_s - noise, rise - slope_s + noise)
    bregman_gap = jnp.where(jnp.isfinite(noise), by_values, sy / 2)
    surprise = jnp.abs(bregman_gap - sy / 2)
    # φ(trial) less the forward-backward envelope at the base, less 0.45·L‖r‖².
    excess = rs + bregman_gap + (kink_s + kink_r) / 2 + 0.05 * direction.rr
    is_quadratic = (surprise <= 0.1 * sy) & (jnp.abs(kink_s) < -0.1 * rs)
    return _Line(
        curvature=sy,
        ratio=ratio,
        descends=trial.is_finite & ((excess <= 0) | (direction.is_plain & (ratio <= 2))),
        is_no_higher=trial.is_finite & (excess <= 0.05 * direction.rr),
        is_misled=(offset.value != 0) & (surprise > jnp.abs(sy) / 2),
        has_minimum=trial.is_finite & is_quadratic & (sy > 0) & ~direction.is_blind,
        # The prox gives curvature L to what it holds. Beyond twice the step, errors would grow.
        minimum=jnp.minimum(-(rs + kink_s) / (sy + jnp.maximum(stiffening, 0)), 2),
        agreement=agreement,
    )


def _next_base(
    memory: Memory,
    offset: Offset,
    shift: Offset,
    line: _Line,
    energy: Array,
    is_accepted: Array,
    is_plain: Array,
) -> Memory:
    """The minimum on the line, or momentum's base. `shift` leads from the base to the trial."""
    t, has_given_up = line.minimum, memory.setbacks >= _MAX_SETBACKS
    # If even a plain step fails, the base may have left the domain of f.
    stays = ~is_accepted & (line.has_minimum | ~(is_plain | line.is_misled))
    length = jnp.where(has_given_up, 1, jnp.where(is_accepted, t - 1, t))
    along = tree.scale(length, shift)
    along = along._replace(value=along.value - t * (1 - t) * line.curvature * energy / 2)
    zeros = tree.zeros_like(offset)
    offset = tree.add(
        tree.where(stays | has_given_up, offset, zeros),
        tree.where(line.has_minimum | has_given_up, along, zeros),
    )
    share = momentum.next_share(memory.share, is_accepted & (line.agreement >= 0))
    return memory._replace(
        offset=offset._replace(value=jnp.where(has_given_up, 0, offset.value)),
        share=jnp.where(has_given_up, jnp.where(memory.share == 1, 0, share), 1),
    )


def _update_trust(memory: Memory, has_moved: Array, direction: _Direction) -> Memory:
    trust = jnp.where(has_moved, jnp.clip(2 * memory.trust, 0.1, 1), memory.trust / 4)
    trust = jnp.where(trust < _LEAST_TRUST, 0, trust)
    is_good = has_moved & (memory.trust > 0.5) & ~direction.is_blind
    return memory._replace(
        trust=trust,
        setbacks=jnp.where(is_good, 0, memory.setbacks + 1),
    )
