"""The loop that drives a solver until the stopping rule ends it.

Each turn runs the phase that is pending, reviews the state, and takes fast steps until the next
review is due. So f and the prox are compiled once for the phases, and once for the fast step.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._core.objective import Objective
from jaxadareg._driver import history, progress_bar, stopping
from jaxadareg._driver.far_probe import far_probe
from jaxadareg._driver.history import History
from jaxadareg._driver.progress import RUNNING, Progress, no_progress
from jaxadareg._driver.stopping import Rule
from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import unrolled_while
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers import phases
from jaxadareg._solvers.base import FastStep, Solver, setup_of
from jaxadareg._solvers.phases import Setup, run_phases
from jaxadareg._solvers.state import WarmStart

_REST_EVALS = 500


class Options(NamedTuple):
    """The arguments of `minimize` that change the compiled program."""

    history: int
    progress: bool
    unroll: int | None


class Run(NamedTuple):
    state: Any
    progress: Progress
    history: History | None
    schedule: progress_bar.Schedule | None


def run(
    solver: Solver, objective: Objective, x0: PyTree, warm: WarmStart, rule: Rule, options: Options
) -> Run:
    fast_steps = solver.fast_steps(objective, x0)

    def setup_for(now: Run) -> Setup:
        return setup_of(solver, objective, now.state, rule.limits(now.progress), warm)

    def turn(now: Run) -> Run:
        now = _report(rule, _run_phase(rule, setup_for, now))
        for fast_step in fast_steps:
            now = _take_fast_steps(fast_step, setup_for(now), now, options.unroll)
        return now

    state = solver.blank_state(objective, x0, warm)
    rows = history.begin(_row(objective, state), options.history) if options.history else None
    schedule = progress_bar.begin() if options.progress else None
    first = Run(state, no_progress(x0, rule.warm.flatness), rows, schedule)
    last = varying.while_loop(lambda now: now.progress.status == RUNNING, turn, first)
    if last.history is None:
        return last
    return last._replace(
        history=history.finish(last.history, _row(objective, last.state), options.history)
    )


def _run_phase(rule: Rule, setup_for: Any, now: Run) -> Run:
    """The phase that the stopping rule or the solver wants, if any, and then a review."""
    setup, wanted = setup_for(now), now.progress.wanted
    is_resting = now.progress.has_rested(now.state, _REST_EVALS, 1)
    state = tree.where(is_resting, setup.solver.rested(now.state), now.state)
    state, pending = setup.solver.pending(state, setup.limits)
    # Fast steps that have met the limits are reviewed before the solver spends any more.
    is_free = (wanted == phases.READY) & ~_has_arrived(setup, now.state)
    state = tree.where(is_free | (wanted == pending), state, now.state)
    phase = jnp.where(is_free, pending, wanted)

    all_phases = *setup.solver.phases(), far_probe(now.progress.window.x)
    state, work = run_phases(setup, all_phases, state, phase)
    is_new = (phase == phases.START) | (state.num_steps > now.state.num_steps)
    now = _recorded(setup.objective, now._replace(state=state), is_new)
    progress = stopping.review(rule, setup_for(now), state, now.progress, phase, work.factor)
    return now._replace(progress=progress)


def _has_arrived(setup: Setup, state: Any) -> Array:
    return setup.limits.are_met(state.point.residual, state.point.scaled_residual)


def _take_fast_steps(fast_step: FastStep, setup: Setup, now: Run, unroll: int | None) -> Run:
    state, progress = now.state, now.progress
    end = jnp.minimum(progress.window.end, setup.solver.pause(state))
    if now.schedule is not None:
        end = jnp.minimum(end, now.schedule.next_step)
    steps_left = jnp.minimum(end - state.num_steps, setup.limits.max_evals - state.num_evals)
    may_step = (progress.status == RUNNING) & (progress.wanted == phases.READY)
    end = state.num_steps + jnp.where(may_step & fast_step.applies(state), steps_left, 0)

    def is_due(now: Run) -> Array:
        return (now.state.num_steps < end) & ~_has_arrived(setup, now.state)

    return unrolled_while(is_due, functools.partial(_step, fast_step, setup), now, unroll)


def _step(fast_step: FastStep, setup: Setup, now: Run) -> Run:
    state = fast_step.advance(setup, now.state)
    recent = jnp.minimum(now.progress.recent, state.point.scaled_residual)
    now = now._replace(state=state, progress=now.progress._replace(recent=recent))
    return _recorded(setup.objective, now, True)


def _row(objective: Objective, state: Any) -> History:
    value = objective.total(state.point.x, state.point.value)
    return History(
        state.residual, value, state.lipschitz, state.sigma, state.num_evals, state.num_steps
    )


def _recorded(objective: Objective, now: Run, is_new: Array | bool) -> Run:
    if now.history is None:
        return now
    return now._replace(history=history.write(now.history, _row(objective, now.state), is_new))


def _report(rule: Rule, now: Run) -> Run:
    if now.schedule is None:
        return now
    state, progress = now.state, now.progress
    reading = progress_bar.Reading(
        progress.status == RUNNING,
        rule.first_norm(state),
        progress.best.residual,
        progress.tolerance,
        state.num_evals,
        state.num_steps,
    )
    return now._replace(schedule=progress_bar.report(now.schedule, reading))
