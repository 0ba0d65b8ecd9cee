"""AdaReg, put together from a safeguard, one or two shortcuts, and a metric."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import batching, tree
from jaxadareg._jax.control import NEVER
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.metric import Metric, metric_of
from jaxadareg._problem.objective import Objective
from jaxadareg._solvers import equilibration, phases, safeguard
from jaxadareg._solvers.phases import Setup
from jaxadareg._solvers.safeguard import Safeguard
from jaxadareg._solvers.settings import FastStep, Method
from jaxadareg._solvers.shortcuts import handover, lbfgs, momentum
from jaxadareg._solvers.shortcuts.choice import Shortcut
from jaxadareg._solvers.shortcuts.memory import blank_memory, forgetting
from jaxadareg._solvers.state import AdaRegState, Limits, State, WarmStart, blank_fields

# The metric is measured at the first of these steps, then after each such growth up to the last.
_FIRST_MEASURE, _MEASURE_GROWTH, _LAST_MEASURE = 16, 8, 8192
_BATCH_RING_ENTRIES = 1024


def method(
    objective: Objective, guard: Safeguard, shortcuts: Sequence[Shortcut], metric: str
) -> Method[AdaRegState]:
    """`metric` is "auto", "none" or "given". A second shortcut may take over from the first."""

    def blank_state(x0: PyTree, warm: WarmStart) -> AdaRegState:
        fields, is_judged = blank_fields(x0, warm), momentum.step in shortcuts and metric != "given"
        measure_at = jnp.where(warm.curvature > 0, _MEASURE_GROWTH, 1) * _FIRST_MEASURE
        return AdaRegState(
            **fields,
            goal=fields["first_mapping_norm"],
            anchor_value=fields["point"].value,
            deadline=jnp.int32(safeguard.FIRST_CREDIT),
            measure_at=jnp.asarray(measure_at if metric == "auto" else NEVER, jnp.int32),
            handover=jnp.int32(handover.first() if is_judged else 0),
            memory=blank_memory(x0, warm.hessian if objective.term.has_derivative else None),
        )

    def metric_at(state: AdaRegState) -> Metric:
        if metric == "none":
            return Metric(state.scales, None)
        trusted = handover.trusted_scales(state) if metric == "auto" else state.scales
        return metric_of(objective.term, trusted)._replace(scales=state.scales)

    def rescaled(setup: Setup, state: AdaRegState, size: Array) -> AdaRegState:
        state = replace(state, memory=forgetting(state.memory)._replace(setbacks=jnp.int32(0)))
        return state if setup.metric.units is None else guard.in_new_metric(state, size)

    measure = equilibration.phase(rescaled) if metric == "auto" else equilibration.phase()
    pauses = [_pause] if len(shortcuts) == 1 else [_pause_first, _pause_second]
    steps = map(FastStep, (functools.partial(_take, shortcut) for shortcut in shortcuts), pauses)
    return Method(blank_state, (*guard.phases(), measure), _pending, list(steps), metric_at)


def for_batch(state: State, shortcuts: int) -> State:
    """A member keeps fewer quasi-Newton pairs, and the fewest if they are only a second resort."""
    return _with_pairs(
        state, lbfgs.pairs_for(state.x, _BATCH_RING_ENTRIES if shortcuts == 1 else 0)
    )


def after_batch(state: State) -> State:
    """It ends with a state like any other."""
    return _with_pairs(state, lbfgs.pairs_for(state.x))


def _with_pairs(state: State, pairs: int) -> State:
    if not (batching.is_side_by_side() and isinstance(state, AdaRegState) and state.memory.hessian):
        return state
    hessian = lbfgs.resized(state.memory.hessian, pairs)
    return replace(state, memory=state.memory._replace(hessian=hessian))


def _pending(state: AdaRegState, limits: Limits) -> tuple[AdaRegState, Array]:
    steps = state.num_steps
    is_due = (steps >= state.measure_at) & ~(state.round.weight > 0)
    # If only the residual counts, a short solve that is half way there is left to finish.
    share_done = state.residual / state.first_mapping_norm
    is_put_off = (limits.scaled_tolerance == jnp.inf) & (steps < 4 * _FIRST_MEASURE)
    is_put_off &= share_done * state.residual <= limits.tolerance
    later = jnp.where(steps < _LAST_MEASURE, _MEASURE_GROWTH * steps, NEVER)
    measure_at = jnp.where(is_due, jnp.where(is_put_off, 2 * steps, later), state.measure_at)
    phase = jnp.where(is_due & ~is_put_off, phases.EQUILIBRATE, safeguard.pending(state))
    return handover.judged(replace(state, measure_at=measure_at), limits.has_stalled), phase


def _pause(state: AdaRegState) -> Array:
    judged_at = jnp.where(state.handover > 0, state.handover, NEVER)
    return jnp.minimum(jnp.minimum(state.deadline, state.measure_at), judged_at)


def _pause_first(state: AdaRegState) -> Array:
    return jnp.where(state.handover > 0, _pause(state), 0)


def _pause_second(state: AdaRegState) -> Array:
    return jnp.where(state.handover > 0, 0, _pause(state))


def _take(shortcut: Shortcut, setup: Setup, state: AdaRegState) -> AdaRegState:
    move = shortcut(setup, state.point, state.lipschitz, state.memory)
    # New scales leave the point with no residual in them, and on the floor no trial may descend.
    is_needed = jnp.isinf(state.point.scaled_residual) & ~move.is_accepted
    is_needed &= move.trial.residual <= 4 * state.residual
    moves, restarts, lipschitz = move.is_accepted | is_needed, is_needed, move.lipschitz
    count: Array | int = 1
    if batching.is_in_group():  # A member that arrives within a block of steps stays where it is.
        is_idle = setup.limits.are_met(state.residual, state.point.scaled_residual)
        moves, restarts, count = moves & ~is_idle, restarts | is_idle, (~is_idle).astype(jnp.int32)
        lipschitz = jnp.where(is_idle, state.lipschitz, lipschitz)
    return replace(
        state,
        point=tree.where(moves, move.trial, state.point),
        lipschitz=lipschitz,
        num_evals=state.num_evals + count,
        num_steps=state.num_steps + count,
        memory=move.memory._replace(share=jnp.where(restarts, 0, move.memory.share)),
    )
