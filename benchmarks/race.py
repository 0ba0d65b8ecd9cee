"""Every solver on one problem, to the same accuracy."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

import jaxadareg as jar
from benchmarks import timing
from benchmarks.accuracy import Judge, judge_of
from benchmarks.peers import in_jax, iterations, on_host
from benchmarks.problems import LINEAR_MODELS, Case, logistic
from benchmarks.result import Result, time_in_turns

_TARGET_SHARES = 1.0, 0.9, 0.5
# A peer is given up on after so many seconds, or so many times our run if that is longer.
_LEAST_PATIENCE, _JAXOPT_PATIENCE, _PATIENCE_RATIO = 3, 15, 2.5


def solve(
    solver: Any, fun: Callable[..., Array], x0: Array, term: Any, args: Any, target: Array
) -> tuple[Array, Array]:
    """Our solvers stop by their own certificate, which is never below the judge's measure."""
    atol = target.astype(x0.dtype)
    sol = jar.minimize(fun, x0, term, args=args, solver=solver, atol=atol)
    return sol.x, sol.num_evals


def ours(solver: Any, case: Case, judge: Judge) -> Result:
    inputs = jax.device_put((case.x0, case.term, case.args, judge.target))
    run = timing.compiled(functools.partial(solve, solver, case.fun), *inputs)
    return until_accepted(run, inputs, judge.accepts)


def by_default(case: Case) -> Result:
    """With no tolerance, it goes on until x is right, and is judged by its status."""

    def solve(x0: Array, term: Any, args: Any) -> tuple[Array, ...]:
        sol = jar.minimize(case.fun, x0, term, args=args)
        return sol.x, sol.num_evals, sol.success, sol.num_steps

    inputs = jax.device_put((case.x0, case.term, case.args))
    run = timing.compiled(solve, *inputs)
    _, evals, success, steps = run(*inputs)
    return Result(lambda: run(*inputs), bool(success), int(evals), steps=int(steps))


def until_accepted(run: Callable[..., Any], inputs: Any, accepts: Callable[[Array], Any]) -> Result:
    """In float32 the certificate has a rounding error, so the target may have to be tightened."""
    *problem, target = inputs
    for share in _TARGET_SHARES:
        again = functools.partial(run, *problem, share * target)
        x, evals = again()
        if is_reached := bool(np.all(accepts(x))):
            break
    return Result(again, is_reached, int(evals.max()))


def bare_gradients(fun: Callable[..., Array], count: Any, x0: Array, args: Any) -> Any:
    """`count` calls of `value_and_grad`, each of which needs the one before."""

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value, grad = jax.value_and_grad(fun)(carry[0], *args)
        return carry[0] - 1e-9 * grad, carry[1] + value

    return lax.fori_loop(0, count, step, (x0, x0.sum()))


def floor(case: Case, count: int) -> Result:
    inputs = count, case.x0, case.args
    run = timing.compiled(functools.partial(bare_gradients, case.fun), *inputs)
    return Result(lambda: run(*inputs), True, count)


def _as_linear_model(case: Case, judge: Judge) -> Result | None:
    if case.fun not in LINEAR_MODELS:
        return None
    return ours(jar.AdaReg(), dataclasses.replace(case, fun=LINEAR_MODELS[case.fun]), judge)


OURS: dict[str, Callable[[Case, Judge], Result | None]] = {
    "AdaReg": functools.partial(ours, jar.AdaReg()),
    "LinearModel": _as_linear_model,
    "default": lambda case, judge: by_default(case),
    "momentum": functools.partial(ours, jar.AdaReg(shortcut="momentum")),
    "quasi-newton": functools.partial(ours, jar.AdaReg(shortcut="quasi-newton")),
}


def _peers(case: Case, judge: Judge, patience: float) -> Iterator[tuple[str, Result | None]]:
    for name, iteration in iterations.for_case(case, float(judge.lipschitz)).items():
        seconds = max(patience, _JAXOPT_PATIENCE) if name == "JAXopt" else patience
        yield name, in_jax.measure(iteration, case, judge, seconds)
    yield "L-BFGS-B", on_host.lbfgsb(case, judge, patience)
    for name, model in on_host.coordinate_descents(case).items():
        # celer's logistic regression raises an error in float32.
        given = case.astype(np.float64) if (name, case.fun) == ("celer", logistic) else case
        yield name, on_host.at_loosest_tolerance(model, given, judge, patience)


def race(case: Case) -> dict[str, Result]:
    """The result of each entrant that applies, and momentum's bare gradients."""
    judge = judge_of(case)
    results = {name: enter(case, judge) for name, enter in OURS.items()}
    results["momentum floor"] = floor(case, results["momentum"].evals)
    patience = max(_LEAST_PATIENCE, _PATIENCE_RATIO * timing.seconds(results["AdaReg"].run))
    results |= dict(_peers(case, judge, patience))
    results = {name: result for name, result in results.items() if result is not None}
    time_in_turns(results.values())
    return results
