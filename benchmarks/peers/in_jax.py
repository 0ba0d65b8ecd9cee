"""Timing a peer written in JAX, for just the steps that lead to its first good iterate."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from benchmarks import timing
from benchmarks.accuracy import Judge
from benchmarks.peers.iterations import Iteration, Smooth
from benchmarks.problems import Case
from benchmarks.result import Result
from jaxadareg.prox import Term

MAX_STEPS = 100_000
_CHUNK = 10


def measure(iteration: Iteration, case: Case, judge: Judge, patience: float) -> Result:
    """The search for a good iterate ends after `patience` seconds."""
    inputs = jax.device_put((case.x0, case.term, case.args))
    run = timing.compiled(functools.partial(run_for, iteration, case.fun), 0, *inputs)
    steps, is_found = _first_good_step(iteration, case, judge, patience)
    # The timed program may round differently from the search, so its own answer is judged.
    for _ in range(20 if is_found else 0):
        if is_found := judge.accepts(run(steps, *inputs)):
            break
        steps += 1 + steps // 50
    return Result(lambda: run(steps, *inputs), is_found, steps)


def run_for(
    iteration: Iteration, fun: Callable[..., Array], steps: Any, x0: Array, term: Term, args: Any
) -> Array:
    f = Smooth(fun, args)
    first = iteration.init(f, term, x0)
    return lax.fori_loop(0, steps, lambda _, state: iteration.step(f, term, state), first)[0]


def search(
    iteration: Iteration, fun: Callable[..., Array], state: Any, term: Term, args: Any, judge: Judge
) -> tuple[Any, Array, Array]:
    """The state after a chunk of steps or at a good iterate, the steps taken, and which it was."""

    def step(carry: Any) -> Any:
        state = iteration.step(Smooth(fun, args), term, carry[0])
        return state, carry[1] + 1, judge.norm(state[0]) <= judge.target

    return lax.while_loop(lambda carry: ~carry[2] & (carry[1] < _CHUNK), step, (state, 0, False))


def _first_good_step(
    iteration: Iteration, case: Case, judge: Judge, patience: float
) -> tuple[int, bool]:
    state = iteration.init(Smooth(case.fun, case.args), case.term, case.x0)
    advance = jax.jit(functools.partial(search, iteration, case.fun))
    advance = advance.lower(state, case.term, case.args, judge).compile()
    steps, is_found, deadline = 0, False, time.monotonic() + patience
    while not is_found and steps < MAX_STEPS and time.monotonic() < deadline:
        state, taken, is_found = advance(state, case.term, case.args, judge)
        steps += int(taken)
    return steps, bool(is_found)
