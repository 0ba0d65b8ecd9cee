"""The default stop: a small residual, and then a small correction."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._solvers.phases import Setup
from jaxadareg._solvers.state import AdaRegState, State
from jaxadareg._stop.accuracy import NEAR_FLOOR, ON_FLOOR, Survey, targets_for
from jaxadareg._stop.correction import Inquiry, refined
from jaxadareg._stop.progress import Best, Progress


def default_tolerance(state: State, seen: Survey) -> Array:
    # A start near the solution has a small g₀, and is given the one that it would have from 0.
    from_zero = seen.curvature * jnp.minimum(seen.start_length, seen.length)
    tolerance = targets_for(state.x).rtol * jnp.maximum(state.first_mapping_norm, from_zero)
    # It gives way to rounding, but not to that of an x which has run away.
    of_misfit = ON_FLOOR * tree.epsilon(state.x) * seen.curvature * seen.misfit
    highest = jnp.maximum(3 * NEAR_FLOOR * tolerance, of_misfit)
    return jnp.clip(ON_FLOOR**2 * seen.noise, tolerance, highest)


def judged(
    setup: Setup, state: State, progress: Progress, seen: Survey, is_due: Array
) -> tuple[State, Progress, Array]:
    """Whether x is right. If not, the steps go on from the corrected x, to a lower residual."""
    max_evals, before = setup.limits.max_evals, state.point.scaled_residual
    is_due &= state.num_evals < max_evals
    inquiry = Inquiry(
        setup.objective, setup.metric, seen, progress.tolerance, state.num_evals, max_evals
    )
    least = tree.where(is_due, progress.least.faded(), progress.least)
    found = refined(inquiry, state.point, least, is_due)
    last, has_failed = found.last, is_due & ~found.is_right
    point = tree.where(has_failed, found.point, state.point)
    # New scales have voided that of the steps' own point.
    known = jnp.where(before < jnp.inf, point.scaled_residual, found.point.scaled_residual)
    point = point._replace(scaled_residual=known)
    state = replace(state, point=point, num_evals=found.num_evals)
    if isinstance(state, AdaRegState):
        share = jnp.where(has_failed, 0, state.memory.share)
        state = replace(state, memory=state.memory._replace(share=share))

    share = jnp.fmax(jnp.minimum(targets_for(state.x).error / last.error, 1) / 3, 1 / NEAR_FLOOR)
    enough = share * jnp.fmin(
        progress.enough, jnp.where(before < jnp.inf, before, point.scaled_residual)
    )
    # Not even a residual of 0 is judged twice without a step between.
    enough = jnp.where((enough > 0) & ~last.is_cut_short, enough, -1)
    updated = progress._replace(
        best=Best.of(found.point), error=last.error, enough=enough, is_ill_posed=last.is_cut_short
    )
    return state, tree.where(is_due, updated, progress)._replace(least=last.least), found.is_right


def is_level(state: State, progress: Progress, seen: Survey) -> Array:
    """Whether φ has stopped falling. By convexity it falls by at most residual × travel."""
    fall = (progress.lowest / seen.curvature / seen.length) * (seen.travel / seen.length)
    return (state.num_steps >= progress.window.end) & (fall <= targets_for(state.x).fall)
