"""What the stopping rule remembers of a solve. It looks at the steps in windows that grow."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import NEVER
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.point import Point
from jaxadareg._solvers import phases
from jaxadareg._solvers.state import State
from jaxadareg._stop.accuracy import NEAR_FLOOR, Survey
from jaxadareg._stop.request import RUNNING

# A window has this many steps, plus this share of those taken since the scales last changed.
_WINDOW_STEPS, _WINDOW_SHARE = 8, 4
# x has come to rest after this many windows on the rounding floor.
STILL_WINDOWS = 3
# The residual has made progress when it falls to this share of its last mark.
_PROGRESS = 0.8
# By the first of these steps the steepest directions have settled, and by the second a gap below
# them has shown.
_SETTLED, _EARLY = 16, 64
# Features in their own units are seldom centred, so they are taken to be this badly conditioned.
RAW_FLATNESS = 1e5
# What was seen where f curved this much more, as far up an exponential, no longer holds.
_ELSEWHERE = 100
# Below this share of 1/ε, rounding leaves a flat direction's curvature a digit or two.
_RESOLVED = 0.03


class Best(NamedTuple):
    x: PyTree
    value: Array
    residual: Array
    scaled_residual: Array
    size: Array

    @classmethod
    def of(cls, point: Point) -> "Best":
        return cls(point.x, point.value, point.residual, point.scaled_residual, point.size)


class Window(NamedTuple):
    x: PyTree  # at its start
    lowest: Array  # the least scaled residual before it
    end: Array  # a step


class Evidence(NamedTuple):
    """What the windows have shown."""

    mark: Array  # the scaled residual at the last progress
    mark_evals: Array
    flatness: Array  # the condition number, at least
    curvature: Array  # the largest that it was seen beside
    has_gap: Array  # whether a few directions are far steeper than the rest
    still_windows: Array  # the last so many, on the rounding floor
    was_searching: Array  # whether the steps could see below the noise when those began
    fall: Array  # of φ since the steepest directions settled, at most
    drift: Array  # how far x had moved by the window's start since the scales were measured


class Progress(NamedTuple):
    status: Array
    wanted: Array  # the phase that must run before the next review, or READY
    tolerance: Array
    enough: Array  # the scaled residual that would show x to be right
    best: Best  # of the points reviewed
    recent: Array  # the least scaled residual of the steps in this window
    window: Window
    evidence: Evidence
    rescaled_at: Array  # a step
    first_value: Array
    first_size: Array  # since the scales last changed
    least_size: Array  # of those first sizes

    @property
    def lowest(self) -> Array:
        """The least scaled residual of all steps."""
        return jnp.minimum(self.window.lowest, self.recent)

    def has_rested(self, state: State, evals: int, share: float) -> Array:
        """Whether there has been no progress for `evals`, plus `share` of the work before."""
        before, dtype = self.evidence.mark_evals, self.lowest.dtype
        return (state.num_evals - before).astype(dtype) >= evals + share * before.astype(dtype)


def no_progress(x0: PyTree, flatness: Array) -> Progress:
    zero = jnp.zeros((), tree.real_dtype(x0))
    unknown, none, no = zero + jnp.inf, jnp.int32(0), zero > 0
    return Progress(
        status=jnp.asarray(RUNNING),
        wanted=jnp.asarray(phases.START),
        tolerance=zero,
        enough=zero,
        best=Best(x0, zero, unknown, unknown, zero),
        recent=unknown,
        window=Window(x0, unknown, none),
        evidence=Evidence(unknown, none, zero + flatness, zero, no, none, no, zero, zero),
        rescaled_at=none,
        first_value=zero,
        first_size=zero,
        least_size=unknown,
    )


def _is_rescaled(state: State, ran: Array) -> Array:
    return (ran == phases.EQUILIBRATE) & jnp.isinf(state.point.scaled_residual)


def with_point(progress: Progress, state: State, ran: Array) -> Progress:
    """`progress` with the newest point in it. New scales void the residuals in the old ones."""
    point, is_first = state.point, ran == phases.START
    is_void = is_first | _is_rescaled(state, ran)
    lowest = jnp.minimum(jnp.where(is_void, jnp.inf, progress.recent), point.scaled_residual)
    is_next = (state.num_steps == progress.rescaled_at + 1) & (progress.rescaled_at > 0)
    is_best = is_void | (point.scaled_residual < progress.best.scaled_residual)
    # Rounding grows with x, so an early point can have a lower residual than where x came to rest.
    has_rested = progress.evidence.still_windows >= STILL_WINDOWS
    is_best |= has_rested & (point.size > 2 * progress.best.size)
    # The first step in new scales gives the residual that their window starts from.
    length = jnp.where(is_first, np.int32(_WINDOW_STEPS), np.int32(1))
    window, evidence = Window(point.x, lowest, state.num_steps + length), progress.evidence
    return progress._replace(
        best=tree.where(is_best, Best.of(point), progress.best),
        recent=lowest,
        window=tree.where(is_void, window, progress.window),
        evidence=evidence._replace(
            mark=jnp.where(is_void, lowest, evidence.mark),
            still_windows=jnp.where(is_void, 0, evidence.still_windows),
        ),
        rescaled_at=jnp.where(is_void, state.num_steps, progress.rescaled_at),
        first_value=jnp.where(is_first, point.value, progress.first_value),
        first_size=jnp.where(is_void | is_next, point.size, progress.first_size),
        least_size=jnp.fmin(progress.least_size, jnp.where(is_void, point.size, jnp.inf)),
    )


def with_mark(
    progress: Progress, state: State, seen: Survey, ran: Array, uses_scales: bool
) -> Progress:
    """`progress` with a new mark if the residual has fallen. New scales restart its clock."""
    evidence, is_at_end = progress.evidence, state.num_steps >= progress.window.end
    has_fallen = is_at_end & (progress.lowest < _PROGRESS * evidence.mark)
    restarts = (ran == phases.START) | (_is_rescaled(state, ran) & uses_scales)
    restarts |= has_fallen & (jnp.isfinite(evidence.mark) | (progress.lowest > seen.noise))
    evidence = evidence._replace(
        mark=jnp.where(has_fallen, progress.lowest, evidence.mark),
        mark_evals=jnp.where(restarts, state.num_evals, evidence.mark_evals),
    )
    return progress._replace(evidence=evidence)


def with_travel(progress: Progress, state: State, seen: Survey, ran: Array) -> Progress:
    """`progress` with what the window's travel has shown so far."""
    evidence, steps, is_measured = progress.evidence, state.num_steps, ran == phases.EQUILIBRATE
    flatness = seen.curvature * seen.travel / progress.window.lowest
    # Without a gap, k steps of any gradient method reach a condition number of about k² at most.
    shows_gap = (steps <= _EARLY) & (flatness > ((steps + 10) ** 2).astype(flatness.dtype))
    is_elsewhere = is_measured & (evidence.curvature > _ELSEWHERE * seen.curvature)
    flatness = jnp.where(is_elsewhere, 0, jnp.fmax(evidence.flatness, flatness))
    is_raw = _is_rescaled(state, ran)
    evidence = evidence._replace(
        flatness=jnp.where(is_raw, jnp.maximum(flatness, RAW_FLATNESS), flatness),
        curvature=jnp.maximum(jnp.where(is_measured, 0, evidence.curvature), seen.curvature),
        has_gap=evidence.has_gap | shows_gap | is_raw,
        drift=jnp.where(is_measured, -seen.travel, evidence.drift),
    )
    return progress._replace(evidence=evidence)


def window_fall(progress: Progress, seen: Survey) -> Array:
    """By convexity, φ falls by at most the residual times the distance. No value is needed."""
    return jnp.where(jnp.isfinite(progress.window.lowest), progress.window.lowest * seen.travel, 0)


def search_steps(x: PyTree) -> int:
    """Steps that search below the noise span every direction in about this many."""
    return min(tree.size(x) + _WINDOW_STEPS, NEVER // 4)


def with_next_window(
    progress: Progress, state: State, x: PyTree, seen: Survey, is_still: Array, is_searching: Array
) -> Progress:
    evidence, steps = progress.evidence, state.num_steps
    fall = jnp.where(steps > _SETTLED + _WINDOW_STEPS, window_fall(progress, seen), 0)
    length = (steps - progress.rescaled_at) // _WINDOW_SHARE + _WINDOW_STEPS
    is_short = is_searching & (progress.lowest <= NEAR_FLOOR * seen.noise)
    is_short &= evidence.flatness * tree.epsilon(x) < _RESOLVED
    length = jnp.where(is_short, jnp.minimum(length, search_steps(x)), length)
    return progress._replace(
        recent=jnp.full_like(fall, jnp.inf),
        window=Window(x, progress.lowest, steps + length),
        evidence=evidence._replace(
            still_windows=jnp.where(is_still, evidence.still_windows + 1, 0),
            was_searching=is_searching | (is_still & evidence.was_searching),
            fall=evidence.fall + fall,
            drift=evidence.drift + seen.travel,
        ),
    )
