"""When a solve ends, and with which status. The rule is the same for every solver.

Steps run until the residual meets the limits, or a window of steps ends. Then a review estimates
the error in x, and looks for a stall. Before a verdict it may ask for the scales of x to be
measured, or for a probe far ahead.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import NEVER, decided
from jaxadareg._run.loop import Run, Stop
from jaxadareg._run.progress_bar import Reading
from jaxadareg._solvers import phases
from jaxadareg._solvers.phases import Phase, Setup, Work
from jaxadareg._solvers.shortcuts.quasi_newton import idle_steps
from jaxadareg._solvers.state import Limits, State
from jaxadareg._stop import verdicts
from jaxadareg._stop.accuracy import ABOVE_FLOOR, NEAR_FLOOR, ON_FLOOR, Survey, survey
from jaxadareg._stop.far_probe import far_probe
from jaxadareg._stop.progress import Progress, with_mark, with_next_window, with_point, with_travel
from jaxadareg._stop.request import RUNNING, Request, Scales, Status, first_that_holds
from jaxadareg._stop.verdicts import targets_for

# Neither rounding nor this many evaluations leave a smooth f with this share of its first residual,
# unless its condition number is this large.
KINK_EVALS, KINK_SHARE, KINK_FLATNESS = 20_000, 0.01, 1e7
# The solver is told of a stall after this many evaluations with no progress.
_REST_EVALS = 500
# The scales are stale once x has moved by this share of its length.
_DRIFT = 0.03
# They are wrong if the steps meet this many times the curvature that was measured.
_SURPRISE = 1e4
# Without a small residual, success needs one within this multiple of the tolerance.
_LOW = 300
# An x that moves by this share of itself in a window is not held up by rounding.
_ON_ITS_WAY = 0.03


@dataclasses.dataclass
class Rule(Stop[Progress]):
    """The stopping rule of one solve."""

    request: Request
    starts_over: bool  # whether the solver often leaves its best point far behind

    def is_over(self, now: Run) -> Array:
        return now.notes.status != RUNNING

    def is_review_due(self, now: Run) -> Array:
        is_ready = ~self.is_over(now) & (now.notes.wanted == phases.READY)
        return ~is_ready | (now.state.num_steps >= now.notes.window.end) | self._has_arrived(now)

    def limits(self, now: Run) -> Limits:
        has_stalled = now.notes.has_rested(now.state, _REST_EVALS, 1)
        return self._goals(now.notes)._replace(has_stalled=has_stalled)

    def phases(self, now: Run) -> Sequence[Phase]:
        return [far_probe(now.notes.window.x)]

    def next_phase(self, now: Run, pending: Array) -> Array:
        """Fast steps that have met the limits are reviewed before the solver spends any more."""
        wanted = now.notes.wanted
        return jnp.where((wanted == phases.READY) & ~self._has_arrived(now), pending, wanted)

    def after_phase(self, now: Run, setup: Setup, ran: Array, work: Work) -> Progress:
        return _review(self, setup, now.state, now.notes, ran, work.far_slope)

    def after_step(self, now: Run) -> Progress:
        return now.notes._replace(
            recent=jnp.minimum(now.notes.recent, now.state.point.scaled_residual)
        )

    def reading(self, now: Run) -> Reading:
        return Reading(self.first_norm(now.state), now.notes.best.residual, now.notes.tolerance)

    def first_norm(self, state: State) -> Array:
        return self.request.scales.first_norm(state.first_mapping_norm)

    def tolerance(self, state: State) -> Array:
        rtol, atol = self.request.tolerances
        if self.request.tolerances.is_default:
            rtol = jnp.asarray(targets_for(state.x).rtol, state.sigma.dtype)
        relative = jnp.zeros_like(state.sigma) if rtol is None else rtol * self.first_norm(state)
        return relative if atol is None else relative + atol

    def learned(self, last: Run) -> Scales:
        state, progress, _ = last
        is_judged = (progress.status == int(Status.CONVERGED)) & self.request.tolerances.is_default
        is_floor = is_judged & (progress.tolerance > self.tolerance(state))
        kept = jnp.where(is_floor, progress.tolerance, 0), jnp.where(is_judged, progress.enough, 0)
        return Scales(self.first_norm(state), *kept, progress.evidence.flatness)

    def _goals(self, progress: Progress) -> Limits:
        enough = progress.enough if self.request.tolerances.is_default else np.inf
        return Limits(progress.tolerance, enough, self.request.max_evals)

    def _has_arrived(self, now: Run) -> Array:
        return self._goals(now.notes).are_met(now.state.residual, now.state.point.scaled_residual)


class _Stall(NamedTuple):
    is_found: Array  # so that a probe is due
    is_unbounded: Array
    is_on_floor: Array


class _Verdict(NamedTuple):
    is_claimed: Array  # success, if the scales are fresh
    is_certain: Array  # success in any case
    tolerance: Array
    enough: Array


def _review(
    rule: Rule, setup: Setup, state: State, progress: Progress, ran: Array, far_slope: Array
) -> Progress:
    """Judge `state`, just after the phase `ran`."""
    progress = with_point(progress, state, ran)
    # That a printed round starts over says nothing about how far the solution is.
    reached = state.point.x
    if rule.starts_over:
        is_behind = state.point.scaled_residual > 1.1 * progress.best.scaled_residual
        reached = tree.where(is_behind, progress.best.x, reached)
    seen = survey(state, setup.metric, tree.sub(reached, progress.window.x))
    progress = with_travel(progress, state, seen, ran)
    progress = with_mark(progress, state, seen, ran, not rule.starts_over)
    stall = _stall(rule, state, progress, seen, ran == phases.FAR, far_slope)
    is_still = verdicts.is_still(state, progress, seen)
    if rule.request.tolerances.is_default:
        verdict = _judge_x(rule, state, progress, seen, stall)
        verdict = _judge_warm_start(rule, setup, state, verdict, ran == phases.START)
    else:
        tolerance = rule.tolerance(state)
        verdict = _Verdict(
            jnp.bool_(False), state.residual <= tolerance, tolerance, progress.enough
        )
    progress = _decided(rule, state, progress, seen, ran, stall, verdict)

    moves_on = (state.num_steps >= progress.window.end) & (progress.wanted == phases.READY)
    moves_on, wanted, status = decided((moves_on, progress.wanted, progress.status))
    progress = progress._replace(wanted=wanted, status=status)
    is_searching = idle_steps(state) < NEVER
    moved_on = with_next_window(progress, state, reached, seen, is_still, is_searching)
    return tree.where(moves_on, moved_on, progress)


def _decided(
    rule: Rule,
    state: State,
    progress: Progress,
    seen: Survey,
    ran: Array,
    stall: _Stall,
    verdict: _Verdict,
) -> Progress:
    """`progress` with its status, and the phase that must run before the next review."""
    is_measured = state.curvature > 0
    is_wrong = is_measured & (state.lipschitz > _SURPRISE * state.curvature)
    drift = jnp.where(is_wrong, jnp.inf, progress.evidence.drift)
    is_fresh = is_measured & (drift + seen.travel <= _DRIFT * seen.typical)
    is_fresh &= (state.curvature <= _SURPRISE * state.lipschitz) | (ran == phases.EQUILIBRATE)
    may_measure = ~is_fresh & (ran != phases.EQUILIBRATE) & (ran != phases.FAR)
    is_converged = verdict.is_certain | (verdict.is_claimed & is_fresh)
    statuses = [
        (~(rule.request.is_valid & jnp.isfinite(state.residual)), Status.NONFINITE),
        (is_converged, Status.CONVERGED),
        (stall.is_unbounded, Status.DIVERGED),
        (stall.is_on_floor, Status.PRECISION_LIMIT),
        (state.num_evals >= rule.request.max_evals, Status.MAX_EVALS),
    ]
    wants = [
        ((verdict.is_claimed | stall.is_found | is_wrong) & may_measure, phases.EQUILIBRATE),
        (stall.is_found & (ran != phases.FAR), phases.FAR),
    ]
    return progress._replace(
        status=first_that_holds(statuses, RUNNING),
        wanted=first_that_holds(wants, phases.READY),
        tolerance=verdict.tolerance,
        enough=verdict.enough,
        evidence=progress.evidence._replace(drift=drift),
    )


def _stall(
    rule: Rule,
    state: State,
    progress: Progress,
    seen: Survey,
    is_probed: Array,
    far_slope: Array,
) -> _Stall:
    """Whether the residual has stopped falling, and if a probe has just run, why."""
    point, best, eps = state.point, progress.best, tree.epsilon(state.x)
    # Under the noise of its steep directions, x can still be on its way along the flat ones.
    patience = (3 if rule.starts_over else 0.25) + 0.75 * rule.request.tolerances.is_default
    is_found = (progress.lowest <= NEAR_FLOOR * seen.noise) & progress.has_rested(
        state, 20, patience
    )
    is_found = (state.num_steps >= progress.window.end) & (
        is_found | progress.has_rested(state, 200, 3)
    )
    is_lost = progress.lowest <= ON_FLOOR * seen.noise
    is_steep = best.residual > KINK_SHARE * rule.first_norm(state)
    is_stuck = progress.lowest <= ABOVE_FLOOR * seen.noise
    is_stuck |= is_steep & (seen.relative_travel <= _ON_ITS_WAY) & (state.num_evals >= KINK_EVALS)
    is_stuck &= progress.has_rested(state, 1000, 4 * patience + 2)

    # x has grown until rounding hides a residual that never fell.
    has_grown = is_steep & (point.size > 1e4 * progress.first_size)
    has_grown = (
        is_probed
        & (progress.recent <= NEAR_FLOOR * seen.noise)
        & is_lost
        & (has_grown | (point.size > 100 * best.size))
    )
    # Entries that get a step far too short for their units grow for long, and are no sign of it.
    has_grown &= ~seen.shares_steps | rule.starts_over
    # A loss on uncentred data grows x in the same way, but stays positive.
    has_grown &= point.value <= 0
    has_run_away = has_grown | (eps**2 * point.size > progress.first_size)
    is_unbounded = is_probed & (far_slope <= -0.01 * best.residual)
    is_unbounded |= has_run_away & (point.value <= progress.first_value)
    is_lost &= seen.relative_travel <= _ON_ITS_WAY
    is_on_floor = is_probed & (is_lost | is_stuck) & (point.size <= 2 * best.size)
    return _Stall(is_found, is_unbounded, is_on_floor)


def _judge_x(rule: Rule, state: State, progress: Progress, seen: Survey, stall: _Stall) -> _Verdict:
    """The default stop: a small residual, and one of three reasons to believe that x is right."""
    point, eps, tolerance = state.point, tree.epsilon(state.x), rule.tolerance(state)
    enough = verdicts.small_enough(state, progress, seen)
    is_near = (point.residual <= tolerance) & (point.scaled_residual <= enough)

    # A floor that x has raised by growing, and that lies close to the start, is no success.
    is_low = progress.lowest <= NEAR_FLOOR * eps * seen.curvature * progress.first_size
    is_low |= progress.best.residual <= _LOW * tolerance
    is_excused = verdicts.is_settled(state, progress, seen, idle_steps(state))
    is_excused |= verdicts.is_level(state, progress, seen, stall.is_on_floor)
    is_excused &= is_low & (state.num_steps >= progress.window.end) & ~stall.is_unbounded & ~is_near
    is_above = is_excused & (point.residual > tolerance)
    return _Verdict(
        is_claimed=is_near | is_excused,
        is_certain=point.residual == 0,
        tolerance=jnp.where(is_above, ON_FLOOR * point.residual, tolerance),
        enough=jnp.where(is_excused, 2 * point.scaled_residual, enough),
    )


def _judge_warm_start(
    rule: Rule, setup: Setup, state: State, verdict: _Verdict, is_first: Array
) -> _Verdict:
    """A start as good as the answer that it came from is a success, unless f has become flatter."""
    assert setup.warm is not None
    tolerance = jnp.maximum(verdict.tolerance, rule.request.scales.floor)
    is_kept = (
        is_first & (state.residual <= tolerance) & (64 * state.lipschitz >= setup.warm.lipschitz)
    )
    is_kept &= state.point.scaled_residual <= 2 * rule.request.scales.enough
    return tree.where(
        is_kept, _Verdict(is_kept, is_kept, tolerance, rule.request.scales.enough), verdict
    )
