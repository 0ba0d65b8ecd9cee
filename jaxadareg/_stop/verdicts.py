"""The three reasons to believe that x is right: it is near, it has settled, or φ is level."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers.shortcuts.lbfgs import MOST_PAIRS
from jaxadareg._solvers.state import State
from jaxadareg._stop.accuracy import ABOVE_FLOOR, ON_FLOOR, Survey
from jaxadareg._stop.progress import STILL_WINDOWS, Progress, search_steps, window_fall

# Below a gap in the curvatures x creeps, and its error is this many times what its travel suggests.
# That is squared if the quasi-Newton pairs cannot span x.
_GAP_LAG = 5
# Limits on the worst error that the residual allows, relative to x. The first is for steps that
# do not search below the noise, and the second for a floor whose height is in doubt.
_IDLE_ERROR, _DOUBTFUL_ERROR = 0.05, 0.5
# The steps see no flat direction once the way to x is flatter than f's steepest by this over ε.
_CANCELLED = 0.1
# No problem counts as ill-posed with fewer unknowns than this. Off the floor it takes this many
# steps too, or for a small x as many as make up the work.
_ILL_POSED_SIZE, _ILL_POSED_STEPS, _ILL_POSED_WORK = 64, 1000, 10**6


class Targets(NamedTuple):
    """What the default stop asks for in one precision."""

    rtol: float
    error: float  # of x, relative to its typical entry
    least_flatness: float  # the condition number that is assumed even if none has shown
    wander: float  # how far x may move in a window on the rounding floor
    fall: float  # the share of its fall so far that φ may add in a window, if x is not determined


def targets_for(x: PyTree) -> Targets:
    if tree.real_dtype(x) == jnp.float64:
        return Targets(1e-8, 1e-6, 1e3, 1e-5, 1e-4)
    return Targets(1e-5, 1e-3, 300, 1e-3, 3e-3)


def small_enough(state: State, progress: Progress, seen: Survey) -> Array:
    """The scaled residual that shows x to be near a solution."""
    targets = targets_for(state.x)
    # An offset in the target inflates every entry of x, but not the misfit.
    size = jnp.clip(3 * seen.misfit, targets.error * seen.typical, seen.typical)
    # Where the solution is 0, only the start gives x a size.
    size = jnp.maximum(size, tree.epsilon(state.x) * progress.least_size)
    flatness = jnp.maximum(progress.evidence.flatness, targets.least_flatness)
    return targets.error * size * seen.curvature / flatness


def _is_frozen(state: State, seen: Survey) -> Array:
    return seen.relative_travel <= 30 * tree.epsilon(state.x)


def is_still(state: State, progress: Progress, seen: Survey) -> Array:
    """Whether the window was spent on the rounding floor, and x has hardly moved in it."""
    # Where entries must share a step, the floor can lie far above what x needs.
    is_fair = seen.noise <= ON_FLOOR * seen.least_noise
    floor = jnp.where(is_fair, ON_FLOOR * seen.noise, seen.least_noise)
    floor = jnp.where(_is_frozen(state, seen) & ~seen.shares_steps, ON_FLOOR * floor, floor)
    is_floored = (progress.window.lowest <= floor) & (progress.recent <= floor)
    is_floored &= state.point.scaled_residual <= ABOVE_FLOOR * seen.noise
    lag = _GAP_LAG if tree.size(state.x) <= MOST_PAIRS else _GAP_LAG**2
    travel = jnp.where(progress.evidence.has_gap, lag * seen.relative_travel, seen.relative_travel)
    return is_floored & (travel <= targets_for(state.x).wander)


def _can_search(state: State, progress: Progress, seen: Survey) -> Array:
    """Whether rounding leaves the steps enough digits to find the flat directions of f."""
    eps, wander = tree.epsilon(state.x), targets_for(state.x).wander
    # Features far from centred get huge coefficients that cancel, and hardly change f.
    span = jnp.sqrt(jnp.abs(progress.first_value) + jnp.abs(state.point.value))
    cancellation = (seen.length - progress.least_size) * jnp.sqrt(seen.curvature) / span
    is_resolved = eps * jnp.sqrt(progress.evidence.flatness) <= 10 * wander
    return is_resolved & ~(cancellation > (_CANCELLED / eps) ** 0.5)


def is_settled(state: State, progress: Progress, seen: Survey, idle_steps: Array) -> Array:
    """Whether x has come to rest. If the noise could hide an error, it must rest for longer."""
    evidence, wander = progress.evidence, targets_for(state.x).wander

    def error_is_below(share: float) -> Array:
        return evidence.flatness * progress.lowest <= share * seen.typical * seen.curvature

    is_clear = error_is_below(3 * wander)
    # Steps that fail at a kink of Ψ leave x at rest too, but not to the last digit.
    is_working = (idle_steps < 2 * search_steps(state.x)) | _is_frozen(state, seen)
    # A frozen x has been searched in full only if Ψ holds nothing, and the pairs can span it.
    is_doubtful = _is_frozen(state, seen) & (seen.is_held | (tree.size(state.x) > MOST_PAIRS))
    is_doubtful |= seen.shares_steps | (seen.misfit > seen.typical)
    is_working &= ~is_doubtful | error_is_below(_DOUBTFUL_ERROR)
    is_working &= (progress.lowest <= ON_FLOOR * seen.noise) & _can_search(state, progress, seen)
    has_lasted = error_is_below(_IDLE_ERROR) | (evidence.was_searching & is_working)
    has_lasted &= evidence.still_windows >= STILL_WINDOWS - 1
    is_clear &= evidence.flatness * tree.epsilon(state.x) <= wander
    return is_still(state, progress, seen) & (is_clear | has_lasted)


def is_level(state: State, progress: Progress, seen: Survey, is_on_floor: Array) -> Array:
    """Whether the problem is ill-posed, and φ has stopped falling."""
    evidence, targets, unknowns = progress.evidence, targets_for(state.x), tree.size(state.x)
    is_slow = state.num_steps >= max(_ILL_POSED_STEPS, _ILL_POSED_WORK // unknowns)
    is_slow &= 2 * progress.lowest > progress.window.lowest
    is_ill_posed = ~evidence.has_gap & (unknowns >= _ILL_POSED_SIZE)
    is_ill_posed &= (is_slow | is_on_floor) & (evidence.flatness >= _ILL_POSED_STEPS)
    is_ill_posed &= seen.relative_travel >= targets.wander
    return is_ill_posed & (window_fall(progress, seen) < targets.fall * evidence.fall)
