"""The loop that drives a solver until the stopping rule ends it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxadareg import _history, _kernels, _progress, _tree
from jaxadareg._control import once_if
from jaxadareg._history import History
from jaxadareg._probe import PROBE_EVALS
from jaxadareg._problem import Problem, penalty
from jaxadareg._solution import Status
from jaxadareg._stopping import RUNNING, Rule, Watch
from jaxadareg.solvers.base import Leg, Limits, Solver


class Options(NamedTuple):
    """The arguments of `minimize` that change the compiled program."""

    history: int
    progress: bool
    unroll: int


class Run(NamedTuple):
    state: Any
    watch: Watch
    history: History | None
    schedule: _progress.Schedule | None


def run(
    solver: Solver, problem: Problem, rule: Rule, watch: Watch, max_evals: Array, options: Options
) -> Run:
    """Each kind of step has a flat loop. The loop around them turns only on rare events."""
    legs = solver._legs(rule.first)

    def row(state: Any) -> History:
        value = state.point.value + penalty(problem.prox, state.point.x)
        return History(
            state.residual, value, state.lipschitz, state.sigma, state.num_evals, state.num_steps
        )

    def can_afford(leg: Leg, state: Any) -> Array:
        return leg.applies(state) & (state.num_evals <= max_evals - leg.least_evals)

    def is_due(leg: Leg, now: Run) -> Array:
        due = (now.watch.status == RUNNING) & ~now.watch.is_review_due & can_afford(leg, now.state)
        if now.schedule is not None:
            due &= now.state.num_steps < now.schedule.next_step
        return due

    def step(leg: Leg, now: Run) -> Run:
        state = leg.advance(problem, now.state, Limits(now.watch.tolerance, max_evals))
        history = None if now.history is None else _history.write(now.history, row(state))
        return Run(state, rule.observe(now.watch, state), history, now.schedule)

    def steps(leg: Leg, now: Run) -> Run:
        now = step(leg, now)
        # The printed steps hold loops of their own, so more of them in a trip would save nothing.
        for _ in range(options.unroll - 1 if leg.is_fast else 0):
            now = _tree.where(is_due(leg, now), step(leg, now), now)
        return now

    def review(now: Run) -> Run:
        state = dataclasses.replace(now.state, num_evals=now.state.num_evals + PROBE_EVALS)
        return now._replace(state=state, watch=rule.review(problem, now.watch, state))

    def turn(now: Run) -> Run:
        for leg in legs:
            loop = _kernels.while_loop if leg.is_fast else lax.while_loop
            now = loop(functools.partial(is_due, leg), functools.partial(steps, leg), now)
        can_review = now.state.num_evals <= max_evals - PROBE_EVALS
        is_running = now.watch.status == RUNNING
        now = once_if(is_running & now.watch.is_review_due & can_review, review, now)

        can_step = functools.reduce(jnp.logical_or, (can_afford(leg, now.state) for leg in legs))
        is_spent = (now.watch.status == RUNNING) & ~can_step
        status = jnp.where(is_spent, jnp.int32(int(Status.MAX_EVALS)), now.watch.status)
        watch = now.watch._replace(status=status, is_review_due=jnp.asarray(False))
        return report(now._replace(watch=watch))

    def report(now: Run) -> Run:
        if now.schedule is None:
            return now
        reading = _progress.Reading(
            now.watch.status == RUNNING,
            rule.scale,
            now.watch.best_residual,
            now.watch.tolerance,
            now.state.num_evals,
            now.state.num_steps,
        )
        return now._replace(schedule=_progress.report(now.schedule, reading))

    history = _history.begin(row(rule.first), options.history) if options.history else None
    first = Run(rule.first, watch, history, _progress.begin() if options.progress else None)
    last = lax.while_loop(lambda now: now.watch.status == RUNNING, turn, report(first))
    if last.history is not None:
        last = last._replace(
            history=_history.finish(last.history, row(last.state), options.history)
        )
    return last
