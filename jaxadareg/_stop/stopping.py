"""When a solve ends, and with which status. The rule is the same for every solver.

Steps run until the residual is within the tolerance, or a window of steps ends. Then a review looks
for a stall, and by default has x judged by Newton's correction. Before a verdict it may ask for the
scales of x to be measured, or for a probe far ahead.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import decided
from jaxadareg._jax.tree import PyTree
from jaxadareg._run.loop import Run, Stop
from jaxadareg._run.progress_bar import Reading
from jaxadareg._solvers import phases
from jaxadareg._solvers.phases import Phase, Setup, Work
from jaxadareg._solvers.state import Limits, State
from jaxadareg._stop import judge
from jaxadareg._stop.accuracy import Survey, survey
from jaxadareg._stop.far_probe import far_probe
from jaxadareg._stop.progress import (
    Best,
    Progress,
    is_rescaled,
    with_mark,
    with_next_window,
    with_point,
)
from jaxadareg._stop.request import RUNNING, Request, Status, first_that_holds
from jaxadareg._stop.watch import stall_of

# The scales are wrong if the steps meet this many times the curvature that was measured.
_SURPRISE = 1e4


@dataclasses.dataclass
class Rule(Stop[Progress]):
    """The stopping rule of one solve."""

    request: Request
    x0: PyTree
    starts_over: bool  # whether the solver often leaves its best point far behind
    ends_solve = True

    def is_over(self, now: Run) -> Array:
        return now.notes.status != RUNNING

    def is_review_due(self, now: Run) -> Array:
        is_ready = ~self.is_over(now) & (now.notes.wanted == phases.READY)
        return ~is_ready | (now.state.num_steps >= now.notes.window.end) | self._has_arrived(now)

    def next_review(self, now: Run) -> Array:
        return now.notes.window.end

    def place(self, now: Run) -> Array:
        """Members that are to be judged go together, and first those that will be at once."""
        is_close = now.state.residual <= now.notes.tolerance
        place = jnp.where(self._has_arrived(now), -1, now.state.num_steps)
        return jnp.where(is_close & (now.notes.wanted != phases.READY), -2, place)

    def limits(self, now: Run) -> Limits:
        has_stalled = now.notes.has_rested(now.state, 500, 1)
        return self._goals(now.notes)._replace(has_stalled=has_stalled)

    def phases(self, now: Run) -> Sequence[Phase]:
        return [far_probe(now.notes.window.x)]

    def next_phase(self, now: Run, pending: Array) -> Array:
        """Fast steps that have met the limits are reviewed before the solver spends any more."""
        wanted = now.notes.wanted
        return jnp.where((wanted == phases.READY) & ~self._has_arrived(now), pending, wanted)

    def after_phase(self, now: Run, setup: Setup, ran: Array, work: Work) -> Run:
        state, progress = now.state, with_point(now.notes, now.state, ran)
        reached = state.point.x
        if self.starts_over:  # That a printed round starts over says nothing about the solution.
            is_behind = state.point.scaled_residual > 1.1 * progress.best.scaled_residual
            reached = tree.where(is_behind, progress.best.x, reached)
        seen = survey(state, setup.metric, self.x0, tree.sub(reached, progress.window.x))
        progress = with_mark(progress, state, seen, ran, not self.starts_over)
        progress = progress._replace(tolerance=self.tolerance(state, seen))
        state, progress = _decided(self, setup, state, progress, seen, ran, work.far_slope)

        moves_on = (state.num_steps >= progress.window.end) & (progress.wanted == phases.READY)
        moves_on, wanted, status = decided((moves_on, progress.wanted, progress.status))
        progress = progress._replace(wanted=wanted, status=status)
        moved_on = with_next_window(progress, state, reached, seen)
        return Run(state, tree.where(moves_on, moved_on, progress), now.log)

    def after_step(self, now: Run) -> Progress:
        return now.notes._replace(
            lowest=jnp.minimum(now.notes.lowest, now.state.point.scaled_residual)
        )

    def reading(self, now: Run) -> Reading:
        return Reading(self.first_norm(now.state), now.notes.best.residual, now.notes.tolerance)

    def first_norm(self, state: State) -> Array:
        return self.request.scales.first_norm(state.first_mapping_norm)

    def tolerance(self, state: State, seen: Survey) -> Array:
        rtol, atol = self.request.tolerances
        if self.request.tolerances.is_default:
            return judge.default_tolerance(state, seen)
        relative = jnp.zeros_like(state.sigma) if rtol is None else rtol * self.first_norm(state)
        return relative if atol is None else relative + atol

    def _goals(self, progress: Progress) -> Limits:
        enough = progress.enough if self.request.tolerances.is_default else np.inf
        return Limits(progress.tolerance, enough, self.request.max_evals)

    def _has_arrived(self, now: Run) -> Array:
        return self._goals(now.notes).are_met(now.state.residual, now.state.point.scaled_residual)


def _decided(
    rule: Rule,
    setup: Setup,
    state: State,
    progress: Progress,
    seen: Survey,
    ran: Array,
    far_slope: Array,
) -> tuple[State, Progress]:
    """`progress` with its status, and the phase that must run before the next review."""
    is_probed, patience = ran == phases.FAR, 3 if rule.starts_over else 0.25
    stall = stall_of(state, progress, seen, patience, is_probed, far_slope)
    left = progress._replace(
        best=Best.of(state.point), error=jnp.full_like(progress.error, jnp.inf)
    )
    progress = tree.where(stall.has_left_best, left, progress)
    is_wrong = (state.curvature > 0) & (state.lipschitz > _SURPRISE * state.curvature)
    progress = progress._replace(drift=jnp.where(is_wrong, jnp.inf, progress.drift))
    is_fresh = seen.is_near(progress.drift) & (state.curvature <= _SURPRISE * state.lipschitz)
    is_fresh |= is_probed | (ran == phases.EQUILIBRATE)

    is_converged = is_claimed = state.residual <= progress.tolerance
    if rule.request.tolerances.is_default:
        is_level = is_claimed & progress.is_ill_posed
        is_level &= judge.is_level(state, progress, seen) | stall.is_on_floor
        is_lower = (state.point.scaled_residual <= progress.enough) | is_rescaled(state, ran)
        is_claimed &= (is_lower | stall.is_on_floor) & ~(progress.is_ill_posed | stall.is_unbounded)
        state, progress, is_right = judge.judged(
            setup, state, progress, seen, is_claimed & is_fresh
        )
        level = progress._replace(best=Best.of(state.point), error=jnp.ones_like(progress.error))
        progress, is_converged = tree.where(is_level, level, progress), is_right | is_level
    statuses = [
        (~(rule.request.is_valid & jnp.isfinite(state.residual)), Status.NONFINITE),
        (is_converged, Status.CONVERGED),
        (stall.is_unbounded, Status.DIVERGED),
        (stall.is_on_floor, Status.PRECISION_LIMIT),
        (state.num_evals >= rule.request.max_evals, Status.MAX_EVALS),
    ]
    wants = [
        ((is_claimed | stall.is_found | is_wrong) & ~is_fresh, phases.EQUILIBRATE),
        (stall.is_found & ~is_probed, phases.FAR),
    ]
    status, wanted = first_that_holds(statuses, RUNNING), first_that_holds(wants, phases.READY)
    return state, progress._replace(status=status, wanted=wanted)
