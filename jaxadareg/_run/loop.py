"""The one loop that takes steps: a `Method` says how, and a `Stop` says until when.

Each turn runs the phase that is pending, has the state reviewed, and takes fast steps until the
next review is due. So f and the prox are compiled once for the phases, and once for a fast step.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import batching, masks, pool, tree, varying
from jaxadareg._jax.control import NEVER, unrolled_while
from jaxadareg._problem.objective import Objective
from jaxadareg._run.log import Log
from jaxadareg._run.progress_bar import Reading
from jaxadareg._solvers import phases
from jaxadareg._solvers.phases import Phase, Setup, Work, run_phases
from jaxadareg._solvers.settings import FastStep, Method
from jaxadareg._solvers.state import Limits, S, State, WarmStart

Notes = TypeVar("Notes")


class Run(NamedTuple, Generic[S, Notes]):
    state: S
    notes: Notes  # what the stop remembers
    log: Log = Log()


class Stop(Generic[Notes]):
    """When a run ends. Only `is_over` must be defined."""

    ends_solve: ClassVar[bool] = False

    def is_over(self, now: Run) -> Array:
        raise NotImplementedError

    def is_review_due(self, now: Run) -> Array:
        """Whether the fast steps must pause."""
        return self.is_over(now)

    def limits(self, now: Run) -> Limits:
        return Limits()

    def phases(self, now: Run) -> Sequence[Phase]:
        """Those of its own."""
        return ()

    def next_phase(self, now: Run, pending: Array) -> Array:
        """The phase to run, where the method would run `pending`."""
        return jnp.where(now.state.num_evals == 0, phases.START, pending)

    def after_phase(self, now: Run[State, Notes], setup: Setup, ran: Array, work: Work) -> Run:
        """The review."""
        return now

    def after_step(self, now: Run[State, Notes]) -> Notes:
        return now.notes

    def next_review(self, now: Run) -> Array | int:
        """The step at which one is due at the latest."""
        return NEVER

    def place(self, now: Run) -> Array:
        """In the queue of a batch, as for `pool.while_loop`. Only a whole solve has one."""
        raise NotImplementedError

    def reading(self, now: Run) -> Reading:
        """For the progress bar."""
        raise NotImplementedError


@dataclasses.dataclass
class Until(Stop[None], Generic[S]):
    """A stop that needs no notes."""

    is_done: Callable[[S], Array]
    given_limits: Limits = Limits()  # noqa: RUF009 (it is a tuple)

    def is_over(self, now: Run) -> Array:
        return self.is_done(now.state)

    def limits(self, now: Run) -> Limits:
        return self.given_limits


def run(
    method: Method[S],
    objective: Objective,
    stop: Stop[Notes],
    first: Run[S, Notes],
    warm: WarmStart | None = None,
    unroll: int | None = 1,
) -> Run[S, Notes]:
    def turn(now: Run) -> Run:
        setup = Setup(objective, method.metric(now.state), stop.limits(now), warm)
        if method.phases:
            setup, now = _run_phase(method, stop, setup, now)
        for fast_step in method.fast_steps:
            now = _take_fast_steps(fast_step, stop, setup, now, unroll)
        return now

    def is_due(now: Run) -> Array:
        return ~stop.is_over(now)

    if not stop.ends_solve:
        return varying.while_loop(is_due, turn, first)
    return pool.while_loop(is_due, turn, first, stop.place, tree.size(first.state.x))


def _run_phase(method: Method, stop: Stop, setup: Setup, now: Run) -> tuple[Setup, Run]:
    """The phase that the stop or the method wants, if any, and then the review."""
    state, pending = method.pending(now.state, setup.limits)
    phase = stop.next_phase(now, pending)
    state = tree.where(phase == pending, state, now.state)
    state, work = run_phases(setup, (*method.phases, *stop.phases(now)), state, phase)

    is_first = (phase == phases.START) & (now.log.num_steps == 0)
    is_new = is_first | (state.num_steps > now.state.num_steps)
    now = Run(state, now.notes, now.log.with_step(setup.objective, state, is_new))
    setup = setup._replace(metric=method.metric(state))
    now = stop.after_phase(now, setup, phase, work)
    return setup._replace(limits=stop.limits(now)), _reported(stop, now)


def _take_fast_steps(fast: FastStep, stop: Stop, setup: Setup, now: Run, unroll: int | None) -> Run:
    steps, evals_left = now.state.num_steps, setup.limits.max_evals - now.state.num_evals
    end = steps + jnp.minimum(fast.pause(now.state) - steps, evals_left)

    def step(now: Run) -> Run:
        state = fast.advance(setup, now.state)
        is_new = not batching.is_in_group() or state.num_steps > now.state.num_steps
        now = Run(state, now.notes, now.log.with_step(setup.objective, state, is_new))
        return now._replace(notes=stop.after_step(now))

    def is_before(last: Array) -> Callable[[Run], Array]:
        return lambda now: (now.state.num_steps < last) & ~stop.is_review_due(now)

    def until_report(now: Run) -> Run:
        last = jnp.minimum(end, now.log.next_report - now.log.num_steps)
        return _reported(stop, unrolled_while(is_before(last), step, now, unroll))

    if batching.is_in_group():
        return _in_blocks(is_before(end), step, now, jnp.minimum(end, stop.next_review(now)))
    if now.log.has_bar:  # Its pauses bring no review, so the steps are the same with and without.
        return varying.while_loop(is_before(end), until_report, now)
    return unrolled_while(is_before(end), step, now, unroll)


def _in_blocks(
    is_due: Callable[[Run], Array], step: Callable[[Run], Run], first: Run, last: Array
) -> Run:
    """Side by side, all members step with no mask until one has reached its `last` step."""

    def goes_on(now: Run) -> Array:
        is_at_last = masks.any_in_group(now.state.num_steps >= last)
        return masks.any_in_group(is_due(now)) & ~is_at_last

    return varying.while_loop(is_due, functools.partial(varying.while_loop, goes_on, step), first)


def _reported(stop: Stop, now: Run) -> Run:
    if not now.log.has_bar:
        return now
    counts = now.state.num_evals, now.state.num_steps
    return now._replace(log=now.log.reported(stop.reading(now), *counts))
