"""A round by the solver: steps on a subproblem, until its residual has fallen by a fixed share."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._core.coupling import CompositeObjective
from jaxadareg._core.objective import Objective
from jaxadareg._driver.progress_bar import Reading
from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import NEVER, unrolled_while
from jaxadareg._jax.tree import PyTree
from jaxadareg._outer.lagrangian.log import Log
from jaxadareg._outer.lagrangian.subproblem import Outcome, Subproblem, as_objective
from jaxadareg._solvers import phases
from jaxadareg._solvers.adareg import AdaReg
from jaxadareg._solvers.base import FastStep, Solver, setup_of
from jaxadareg._solvers.phases import Phase, Setup, run_phases
from jaxadareg._solvers.state import AdaRegState, Limits, WarmStart

_FALL = 0.15


class _GivenScales(AdaReg):
    """`AdaReg` in the scales of its warm start. Its own would change with the rows that bind."""

    def phases(self) -> Sequence[Phase]:
        return [phase for phase in super().phases() if phase.code != phases.EQUILIBRATE]

    def blank_state(self, objective: Objective, x0: PyTree, warm: WarmStart) -> AdaRegState:
        state = super().blank_state(objective, x0, warm)
        return dataclasses.replace(state, measure_at=jnp.int32(NEVER), handover=jnp.int32(0))


def inner_solver(solver: Solver) -> Solver:
    if type(solver) is not AdaReg:
        return solver
    # A large penalty makes a few directions steep, which momentum pays for in full.
    shortcut = "quasi-newton" if solver.shortcut == "auto" else solver.shortcut
    return _GivenScales(**vars(solver) | {"shortcut": shortcut})


class Orders(NamedTuple):
    """What a round is told, besides its subproblem."""

    least_goal: Array  # a scaled residual that is small enough in any case
    most_goal: Array  # one that must be reached, however high the round starts
    max_evals: Array
    reading: Reading  # for the progress bar

    def goal(self, proposed: Array) -> Array:
        return jnp.maximum(jnp.minimum(proposed, self.most_goal), self.least_goal)


class _Descent(NamedTuple):
    state: Any
    goal: Array  # for the scaled residual, from the start on
    log: Log

    @property
    def has_arrived(self) -> Array:
        return self.state.point.scaled_residual <= self.goal


def descend(
    solver: Solver,
    problem: CompositeObjective,
    subproblem: Subproblem,
    warm: WarmStart,
    orders: Orders,
    log: Log,
    unroll: int | None,
) -> tuple[Outcome, Any, Log]:
    """The outcome, the solver's last state, and the log with the round's steps in it."""
    objective = as_objective(problem, subproblem)
    fast_steps = solver.fast_steps(objective, subproblem.centre)

    def setup_for(now: _Descent) -> Setup:
        # The printed solvers know only the Euclidean residual, which is the smaller.
        limits = Limits(jnp.inf if fast_steps else now.goal, now.goal, orders.max_evals)
        return setup_of(solver, objective, now.state, limits, warm)

    def is_due(now: _Descent) -> Array:
        is_short = ~now.has_arrived & (now.state.num_evals < orders.max_evals)
        return (now.state.num_evals == 0) | (is_short & jnp.isfinite(now.state.residual))

    def turn(now: _Descent) -> _Descent:
        now = _run_phase(setup_for(now), now, orders)
        for fast_step in fast_steps:
            now = _take_fast_steps(fast_step, setup_for(now), now, unroll)
        return now

    state = solver.blank_state(objective, subproblem.centre, warm)
    last = varying.while_loop(is_due, turn, _Descent(state, jnp.zeros_like(state.sigma), log))
    return _outcome(problem, subproblem, last), last.state, last.log


def _run_phase(setup: Setup, now: _Descent, orders: Orders) -> _Descent:
    is_first = now.state.num_evals == 0
    state, phase = setup.solver.pending(now.state, setup.limits)
    phase = jnp.where(is_first, phases.START, phase)
    state = run_phases(setup, setup.solver.phases(), state, phase).state
    first_goal = orders.goal(_FALL * state.point.scaled_residual)
    is_new = (state.num_steps > now.state.num_steps) | (is_first & (now.log.num_steps == 0))
    reading = orders.reading._replace(num_evals=state.num_evals, num_steps=state.num_steps)
    log = now.log.with_step(setup.objective, state, is_new).reported(reading)
    return _Descent(state, jnp.where(is_first, first_goal, now.goal), log)


def _take_fast_steps(
    fast_step: FastStep, setup: Setup, now: _Descent, unroll: int | None
) -> _Descent:
    state = now.state
    pause = jnp.minimum(setup.solver.pause(state), now.log.pause)
    steps_left = jnp.minimum(pause - state.num_steps, setup.limits.max_evals - state.num_evals)
    may_step = fast_step.applies(state) & jnp.isfinite(state.residual)
    end = state.num_steps + jnp.where(may_step, steps_left, 0)

    def is_due(now: _Descent) -> Array:
        return (now.state.num_steps < end) & ~now.has_arrived

    return unrolled_while(is_due, functools.partial(_step, fast_step, setup), now, unroll)


def _step(fast_step: FastStep, setup: Setup, now: _Descent) -> _Descent:
    state = fast_step.advance(setup, now.state)
    return _Descent(state, now.goal, now.log.with_step(setup.objective, state))


def _outcome(problem: CompositeObjective, subproblem: Subproblem, last: _Descent) -> Outcome:
    state, point = last.state, last.state.point
    parts = subproblem.envelope(problem).split(problem.coupling.forward(point.x))
    return Outcome(
        x=point.x,
        target=parts.target,
        duals=parts.duals,
        subgrad=tree.scale(-1, point.grad),
        slack=(point.residual, point.scaled_residual),
        has_arrived=last.has_arrived,
        num_evals=state.num_evals,
        num_steps=state.num_steps,
    )
