"""What the stop remembers of a solve. It looks at the steps in windows that grow."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.point import Point
from jaxadareg._solvers import phases
from jaxadareg._solvers.state import State
from jaxadareg._stop.accuracy import Flattest, Survey
from jaxadareg._stop.request import RUNNING

# A window has this many steps, plus this share of those taken since the scales last changed.
_WINDOW_STEPS, _WINDOW_SHARE = 8, 4
# The residual has made progress when it falls to this share of its last mark.
_PROGRESS = 0.8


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
    end: Array  # a step


class Progress(NamedTuple):
    status: Array
    wanted: Array  # the phase that must run before the next review, or READY
    tolerance: Array
    enough: Array  # the scaled residual at which x is next to be judged
    error: Array  # of the best point
    least: Flattest
    is_ill_posed: Array  # whether a correction was given up
    first: Best  # the first point with a certificate
    best: Best  # of the points reviewed
    lowest: Array  # the least scaled residual of all steps
    mark: Array  # what that was at the last progress
    mark_evals: Array
    window: Window
    drift: Array  # how far x had moved by the window's start since the scales were measured
    rescaled_at: Array  # a step
    first_size: Array  # since then

    def has_rested(self, state: State, evals: int, share: float) -> Array:
        """Whether there has been no progress for `evals`, plus `share` of the work before."""
        before, dtype = self.mark_evals, self.lowest.dtype
        return (state.num_evals - before).astype(dtype) >= evals + share * before.astype(dtype)


def no_progress(x0: PyTree) -> Progress:
    zero = jnp.zeros((), tree.real_dtype(x0))
    unknown, none = zero + jnp.inf, jnp.int32(0)
    start = Best(x0, zero, unknown, unknown, zero)
    return Progress(
        status=jnp.asarray(RUNNING),
        wanted=jnp.asarray(phases.START),
        tolerance=zero,
        enough=zero + jnp.finfo(zero.dtype).max,
        error=unknown,
        least=Flattest(zero + 1, zero),
        is_ill_posed=zero > 0,
        first=start,
        best=start,
        lowest=unknown,
        mark=unknown,
        mark_evals=none,
        window=Window(x0, none),
        drift=unknown,
        rescaled_at=none,
        first_size=zero,
    )


def is_rescaled(state: State, ran: Array) -> Array:
    return (ran == phases.EQUILIBRATE) & jnp.isinf(state.point.scaled_residual)


def with_point(progress: Progress, state: State, ran: Array) -> Progress:
    """`progress` with the newest point in it. New scales void the residuals in the old ones."""
    point, is_first = state.point, ran == phases.START
    is_void = is_first | is_rescaled(state, ran)
    lowest = jnp.minimum(jnp.where(is_void, jnp.inf, progress.lowest), point.scaled_residual)
    is_next = (state.num_steps == progress.rescaled_at + 1) & (progress.rescaled_at > 0)
    is_best = is_void | (point.scaled_residual < progress.best.scaled_residual)
    # The first step in new scales gives the residual that their window starts from.
    length = jnp.where(is_first, np.int32(_WINDOW_STEPS), np.int32(1))
    return progress._replace(
        first=tree.where(is_first, Best.of(point), progress.first),
        best=tree.where(is_best, Best.of(point), progress.best),
        error=jnp.where(is_best, jnp.inf, progress.error),
        lowest=lowest,
        mark=jnp.where(is_void, lowest, progress.mark),
        window=tree.where(is_void, Window(point.x, state.num_steps + length), progress.window),
        rescaled_at=jnp.where(is_void, state.num_steps, progress.rescaled_at),
        first_size=jnp.where(is_void | is_next, point.size, progress.first_size),
    )


def with_mark(
    progress: Progress, state: State, seen: Survey, ran: Array, uses_scales: bool
) -> Progress:
    """`progress` with a new mark if the residual has fallen. New scales restart its clock."""
    is_at_end = state.num_steps >= progress.window.end
    has_fallen = is_at_end & (progress.lowest < _PROGRESS * progress.mark)
    restarts = (ran == phases.START) | (is_rescaled(state, ran) & uses_scales)
    restarts |= has_fallen & (jnp.isfinite(progress.mark) | (progress.lowest > seen.noise))
    return progress._replace(
        mark=jnp.where(has_fallen, progress.lowest, progress.mark),
        mark_evals=jnp.where(restarts, state.num_evals, progress.mark_evals),
        drift=jnp.where(ran == phases.EQUILIBRATE, -seen.travel, progress.drift),
    )


def with_next_window(progress: Progress, state: State, x: PyTree, seen: Survey) -> Progress:
    steps = state.num_steps
    end = steps + (steps - progress.rescaled_at) // _WINDOW_SHARE + _WINDOW_STEPS
    return progress._replace(window=Window(x, end), drift=progress.drift + seen.travel)
