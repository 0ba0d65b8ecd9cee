"""Batches under `vmap`: a path of penalties on one design matrix, and many small problems."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxadareg as jar
from benchmarks import problems, race, timing
from benchmarks.accuracy import REDUCTION, Judge, build_judge
from benchmarks.peers import in_jax
from benchmarks.peers.iterations import JAXOPT, Smooth
from benchmarks.problems import Case
from benchmarks.result import Result, time_in_turns

PENALTIES, SMALL_PROBLEMS = 256, 4096
_MAX_SEARCH_SECONDS = 20


def penalty_path(count: int = PENALTIES) -> tuple[Case, Any]:
    """The Gaussian lasso from λmax/2 to λmax/200, and the axis of its data in the batch."""
    case = problems.gaussian_lasso(200, 1000, 1)
    weights = case.term.weight / np.geomspace(2, 200, count)
    return Case(case.fun, case.x0, jar.prox.L1(weights), case.args), None


def small_problems(count: int = SMALL_PROBLEMS) -> tuple[Case, Any]:
    """Lassos of 40 × 20, each with its own correlated design."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(count, 40, 20)) + rng.normal(size=(count, 40, 1))
    b = np.einsum("kij,kj->ki", A[..., :5], rng.normal(size=(count, 5)))
    b += 0.1 * rng.normal(size=b.shape)
    weights = np.abs(np.einsum("kij,ki->kj", A, b)).max(axis=1) / 40 / 50
    return Case(problems.least_squares, np.zeros(20), jar.prox.L1(weights), (A, b)), 0


BATCHES = {
    "path, 128": functools.partial(penalty_path, 128),
    "path, 1,280": functools.partial(penalty_path, 1280),
    "small": small_problems,
}


def race_batch(case: Case, axis: int | None) -> dict[str, Result]:
    """`case.term` has a leading batch axis, and so has `case.args` if `axis` is 0."""
    wide = case.astype(jnp.float64)
    reduction = REDUCTION[case.x0.dtype.name]
    judge_axes = Judge(None, 0, axis, 0, 0)
    judges = jax.vmap(
        lambda term, args: build_judge(case.fun, wide.x0, term, args, reduction),
        (0, axis),
        judge_axes,
    )(wide.term, wide.args)
    norms = jax.jit(jax.vmap(Judge.norm, (judge_axes, 0)))
    term = jax.tree.map(lambda weight: jnp.asarray(weight, case.x0.dtype), case.term)
    inputs = case.x0, term, case.args, judges.target

    def accepted(x: Array) -> Array:
        return norms(judges, x) <= judges.target

    solve = functools.partial(race.solve, jar.AdaReg(), case.fun)

    def one_by_one(x0: Array, term: Any, args: Any, targets: Array) -> Any:
        if axis is None:
            return lax.map(lambda member: solve(x0, member[0], args, member[1]), (term, targets))
        return lax.map(lambda member: solve(x0, *member), (term, args, targets))

    results = {}
    for name, function in {"vmap": jax.vmap(solve, (None, 0, axis, 0)), "map": one_by_one}.items():
        run = timing.compiled(function, *inputs)
        results[name] = race.until_accepted(run, inputs, accepted)

    starts = lax.broadcast(case.x0, judges.target.shape)
    bare = jax.jit(jax.vmap(functools.partial(race.bare_gradients, case.fun), (None, 0, axis)))
    bare(1, starts, case.args)
    count = results["vmap"].evals
    results["floor"] = Result(lambda: bare(count, starts, case.args), True)
    results["JAXopt"] = _jaxopt(case, term, axis, accepted)
    time_in_turns(results.values())
    return results


def _jaxopt(case: Case, term: Any, axis: int | None, accepted: Callable[[Array], Array]) -> Result:
    """JAXopt under `vmap`, until each member has had a good iterate."""

    def init(term: Any, args: Any) -> Any:
        return JAXOPT.init(Smooth(case.fun, args), term, case.x0)

    def step(term: Any, args: Any, state: Any) -> Any:
        return JAXOPT.step(Smooth(case.fun, args), term, state)

    state = jax.vmap(init, (0, axis))(term, case.args)
    advance = jax.jit(jax.vmap(step, (0, axis, 0)))
    steps, is_done, deadline = 0, np.False_, time.monotonic() + _MAX_SEARCH_SECONDS
    while not is_done.all() and time.monotonic() < deadline:
        state, steps = advance(term, case.args, state), steps + 1
        is_done = is_done | np.asarray(accepted(state[0]))

    inputs = steps, case.x0, term, case.args
    batched = jax.vmap(functools.partial(in_jax.run_for, JAXOPT, case.fun), (None, None, 0, axis))
    run = timing.compiled(batched, *inputs)
    return Result(lambda: run(*inputs), bool(is_done.all()))
