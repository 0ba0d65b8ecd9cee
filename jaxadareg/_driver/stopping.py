"""When a solve ends, and with which status. The rule is the same for every solver.

Steps run until the residual meets the limits, or a window of steps ends. Then a `review` estimates
the error in x, and looks for a stall. Before a verdict it may ask for the scales of x to be
measured, or for a probe far ahead.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._driver.accuracy import Survey, survey
from jaxadareg._driver.solution import Scales, Status
from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers import phases
from jaxadareg._solvers.phases import Setup
from jaxadareg._solvers.state import Limits

RUNNING = np.int32(-1)

# The residual has made progress when it falls to this share of its last mark.
_PROGRESS = 0.8
# A residual within this multiple of the rounding noise is on the floor.
_FLOOR = 4
# The scales are stale once x has moved by this share of its length, but are measured only so often.
_DRIFT, _MOST_MEASUREMENTS = 0.1, 4


class Targets(NamedTuple):
    """What the default stop asks for in one precision."""

    rtol: float
    error: float  # of x, relative to its typical entry
    least_flatness: float  # the condition number that is assumed even if none has shown
    wander: float  # the error that is accepted on the rounding floor


def targets_for(x: PyTree) -> Targets:
    is_double = tree.real_dtype(x) == jnp.float64
    return Targets(1e-8, 1e-6, 1e3, 1e-5) if is_double else Targets(1e-5, 1e-3, 1e2, 2e-3)


class Tolerances(NamedTuple):
    """The user's request, with None for what was left out."""

    rtol: Array | None
    atol: Array | None

    @property
    def is_default(self) -> bool:
        return self.rtol is None and self.atol is None


class Best(NamedTuple):
    x: PyTree
    value: Array
    residual: Array
    scaled_residual: Array
    size: Array


class Window(NamedTuple):
    """The steps since the last checkpoint."""

    x: PyTree  # at its start
    lowest: Array  # the least scaled residual before it
    end: Array  # a step
    mark: Array  # the scaled residual at the last progress
    mark_evals: Array


class Progress(NamedTuple):
    """What the stopping rule remembers."""

    status: Array
    wanted: Array  # the phase that must run before the next review, or READY
    tolerance: Array
    enough: Array  # the scaled residual that would show x to be right
    best: Best  # of the points reviewed
    lowest: Array  # the least scaled residual of all steps
    window: Window
    flatness: Array
    drift: Array  # how far x has moved since the scales were measured
    measurements: Array
    first_value: Array
    first_size: Array


def begin(x0: PyTree, warm: Scales) -> Progress:
    zero = jnp.zeros((), tree.real_dtype(x0))
    unknown, none = zero + jnp.inf, jnp.int32(0)
    return Progress(
        status=jnp.asarray(RUNNING),
        wanted=jnp.asarray(phases.START),
        tolerance=zero,
        enough=zero,
        best=Best(x0, zero, unknown, unknown, zero),
        lowest=unknown,
        window=Window(x0, unknown, none, unknown, none),
        flatness=warm.flatness,
        drift=zero,
        measurements=none,
        first_value=zero,
        first_size=zero,
    )


def _first_that_holds(cases: list[tuple[Array, Any]], otherwise: Any) -> Array:
    chosen = jnp.int32(otherwise)
    for holds, code in reversed(cases):
        chosen = jnp.where(holds, np.int32(code), chosen)
    return chosen


class Rule(NamedTuple):
    """The stopping rule of one solve."""

    tolerances: Tolerances
    max_evals: Array
    warm: Scales
    is_valid: Array  # whether the settings and the term's parameters are in range

    def limits(self, progress: Progress) -> Limits:
        enough = progress.enough if self.tolerances.is_default else np.inf
        return Limits(progress.tolerance, enough, self.max_evals)

    def first_norm(self, state: Any) -> Array:
        """The norm that `rtol` multiplies."""
        # With a warm start, the sum stands for the norm at a cold start. The cap keeps a long
        # chain of warm starts from loosening the tolerance without end.
        kept, own = jnp.nan_to_num(self.warm.mapping_norm, posinf=0), state.first_mapping_norm
        return jnp.fmax(kept, jnp.minimum(kept + own, 10 * own))

    def tolerance(self, state: Any) -> Array:
        rtol, atol = self.tolerances
        if self.tolerances.is_default:
            return targets_for(state.x).rtol * self.first_norm(state)
        relative = (
            jnp.zeros_like(state.lipschitz) if rtol is None else rtol * self.first_norm(state)
        )
        return relative if atol is None else relative + atol


def review(
    rule: Rule, setup: Setup, state: Any, progress: Progress, ran: Array, far_slope: Array
) -> Progress:
    """Judge `state`, just after the phase `ran`."""
    point, targets, is_default = state.point, targets_for(state.x), rule.tolerances.is_default
    progress = _noted(progress, state, ran)
    seen = survey(state, setup.metric, progress.window.x)
    is_window_over = state.num_steps >= progress.window.end
    progress = _with_window_judged(progress, state, seen, is_window_over)
    best, eps = progress.best, tree.epsilon(state.x)

    # Is x right?
    flatness = jnp.maximum(progress.flatness, targets.least_flatness / seen.curvature)
    start_length = eps * progress.first_size
    enough = targets.error * jnp.maximum(seen.typical, start_length) / flatness
    tolerance = rule.tolerance(state)
    is_met = point.residual <= tolerance
    is_right = is_met & (point.scaled_residual <= enough) if is_default else is_met

    # Has it stalled?
    patience = setup.solver.patience
    is_near_floor = progress.lowest <= 100 * seen.noise
    is_stalled = is_near_floor & _has_rested(progress, state, 20, patience)
    is_stalled = is_window_over & (is_stalled | _has_rested(progress, state, 200, 3))
    is_probed = ran == phases.FAR
    is_lost = progress.lowest <= _FLOOR * seen.noise
    is_downhill = point.value <= progress.first_value
    # x has grown until rounding hides a residual that never fell.
    has_grown = point.size > 100 * best.size
    first_norm = rule.first_norm(state)
    has_grown |= (point.size > 1e4 * progress.first_size) & (best.residual > 0.01 * first_norm)
    is_unbounded = is_probed & (
        (far_slope <= -0.01 * best.residual) | (is_lost & is_downhill & has_grown)
    )
    is_unbounded |= is_downhill & (eps**2 * point.size > progress.first_size)
    is_near_best = point.size <= 2 * best.size
    is_stuck = _has_rested(progress, state, 1000, 4 * patience + 2)
    is_stuck &= progress.lowest <= 1000 * seen.noise
    is_on_floor = is_probed & is_near_best & (is_lost | is_stuck)

    is_fresh = (state.curvature > 0) & (progress.drift <= _DRIFT * seen.length)
    is_fresh |= progress.measurements >= _MOST_MEASUREMENTS
    is_converged = point.residual == 0
    if is_default:
        first_noise = eps * seen.curvature * progress.first_size
        is_low = (best.residual <= 300 * tolerance) | (progress.lowest <= 100 * first_noise)
        settles = is_on_floor & is_lost & is_low & ~is_unbounded
        settles &= seen.relative_travel <= targets.wander
        is_kept = (ran == phases.START) & (point.scaled_residual <= 2 * rule.warm.enough)
        is_kept &= point.residual <= jnp.maximum(tolerance, rule.warm.floor)
        is_kept &= 64 * state.lipschitz >= setup.warm.lipschitz
        is_converged |= (is_right & is_fresh) | settles | is_kept
        raised = jnp.where(is_kept, rule.warm.floor, _FLOOR * point.residual)
        tolerance = jnp.where(settles | is_kept, jnp.maximum(tolerance, raised), tolerance)
        enough = jnp.where(settles, _FLOOR * point.scaled_residual, enough)
        enough = jnp.where(is_kept, rule.warm.enough, enough)
    else:
        is_converged |= is_right

    is_broken = ~(rule.is_valid & jnp.isfinite(point.residual))
    cases = [
        (is_broken, Status.NONFINITE),
        (is_converged, Status.CONVERGED),
        (is_unbounded, Status.DIVERGED),
        (is_on_floor, Status.PRECISION_LIMIT),
        (state.num_evals >= rule.max_evals, Status.MAX_EVALS),
    ]
    wants = [
        ((is_right | is_stalled) & ~is_fresh, phases.EQUILIBRATE),
        (is_stalled & ~is_probed, phases.FAR),
    ]
    wanted = _first_that_holds(wants, phases.READY)
    closes = is_window_over & (wanted == phases.READY)
    steps = state.num_steps
    opened = progress.window._replace(x=point.x, lowest=progress.lowest, end=steps + steps // 4 + 8)
    return progress._replace(
        status=_first_that_holds(cases, RUNNING),
        wanted=wanted,
        tolerance=tolerance,
        enough=enough,
        best=tree.where(is_converged, _as_best(point), best),
        window=tree.where(closes, opened, progress.window),
        drift=progress.drift + jnp.where(closes, seen.travel, 0),
    )


def _as_best(point: Any) -> Best:
    return Best(point.x, point.value, point.residual, point.scaled_residual, point.size)


def _noted(progress: Progress, state: Any, ran: Array) -> Progress:
    """`progress` with the newest point in it. New scales void all that was measured in the old."""
    point, is_first = state.point, ran == phases.START
    is_measured = ran == phases.EQUILIBRATE
    is_void = is_first | (is_measured & jnp.isinf(point.scaled_residual))
    lowest = jnp.minimum(jnp.where(is_void, jnp.inf, progress.lowest), point.scaled_residual)
    window = Window(point.x, lowest, state.num_steps + 8, lowest, state.num_evals)
    is_best = is_void | (point.scaled_residual < progress.best.scaled_residual)
    return progress._replace(
        best=tree.where(is_best, _as_best(point), progress.best),
        lowest=lowest,
        window=tree.where(is_void, window, progress.window),
        flatness=jnp.where(is_void & ~is_first, 0, progress.flatness),
        drift=jnp.where(is_measured, 0, progress.drift),
        measurements=progress.measurements + is_measured.astype(jnp.int32),
        first_value=jnp.where(is_first, point.value, progress.first_value),
        first_size=jnp.where(is_void, point.size, progress.first_size),
    )


def _with_window_judged(progress: Progress, state: Any, seen: Survey, is_over: Array) -> Progress:
    window = progress.window
    has_progressed = is_over & (progress.lowest < _PROGRESS * window.mark)
    marked = window._replace(mark=progress.lowest, mark_evals=state.num_evals)
    return progress._replace(
        window=tree.where(has_progressed, marked, window),
        flatness=jnp.fmax(progress.flatness, seen.travel / window.lowest),
    )


def _has_rested(progress: Progress, state: Any, evals: int, share: float) -> Array:
    """Whether there has been no progress for `evals`, plus `share` of the work before."""
    before, dtype = progress.window.mark_evals, state.lipschitz.dtype
    return (state.num_evals - before).astype(dtype) >= evals + share * before.astype(dtype)
