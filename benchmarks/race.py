"""Every solver on one problem, to the same accuracy."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jax import Array, lax

import jaxadareg as jar
from benchmarks import timing
from benchmarks.accuracy import Judge, judge_of
from benchmarks.peers import in_jax, iterations, on_host
from benchmarks.problems import Case
from benchmarks.result import Result, time_in_turns

PRINTED_MAX_EVALS = 20_000
_TARGET_SHARES = 1.0, 0.9, 0.5


def solve(
    solver: Any, fun: Callable[..., Array], x0: Array, term: Any, args: Any, target: Array
) -> tuple[Array, Array]:
    """Our solvers stop by their own certificate, which is never below the judge's measure."""
    budget = {} if isinstance(solver, jar.AdaReg) else {"max_evals": PRINTED_MAX_EVALS}
    atol = target.astype(x0.dtype)
    sol = jar.minimize(fun, x0, term, args=args, solver=solver, atol=atol, **budget)
    return sol.x, sol.num_evals


def ours(solver: Any, case: Case, judge: Judge) -> Result:
    inputs = jax.device_put((case.x0, case.term, case.args, judge.target))
    jax.clear_caches()  # So that tracing counts in every compile time.
    run, compile_seconds = timing.compiled(functools.partial(solve, solver, case.fun), *inputs)
    return until_accepted(run, inputs, judge.accepts, compile_seconds)


def until_accepted(
    run: Callable[..., Any], inputs: Any, accepts: Callable[[Array], Any], compile_seconds: float
) -> Result:
    """In float32 the certificate has a rounding error, so the target may have to be tightened."""
    *problem, target = inputs
    for share in _TARGET_SHARES:
        again = functools.partial(run, *problem, share * target)
        x, evals = again()
        if is_reached := bool(np.all(accepts(x))):
            break
    return Result(again, is_reached, int(evals.max()), compile_seconds)


def bare_gradients(fun: Callable[..., Array], count: Any, x0: Array, args: Any) -> Any:
    """`count` calls of `value_and_grad`, each of which needs the one before."""

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value, grad = jax.value_and_grad(fun)(carry[0], *args)
        return carry[0] - 1e-9 * grad, carry[1] + value

    return lax.fori_loop(0, count, step, (x0, x0.sum()))


def floor(case: Case, count: int) -> Result:
    inputs = count, case.x0, case.args
    run, _ = timing.compiled(functools.partial(bare_gradients, case.fun), *inputs)
    return Result(lambda: run(*inputs), True, count)


def _optax_lbfgs(case: Case, judge: Judge) -> Result | None:
    is_smooth = isinstance(case.term, jar.prox.Zero)
    return in_jax.measure(iterations.OPTAX_LBFGS, case, judge) if is_smooth else None


ENTRANTS: dict[str, Callable[[Case, Judge], Result | None]] = {
    "AdaReg": functools.partial(ours, jar.AdaReg()),
    "momentum": functools.partial(ours, jar.AdaReg(shortcut="momentum")),
    "RAdaAPG": functools.partial(ours, jar.RAdaAPG()),
    "AdaAPG": functools.partial(ours, jar.AdaAPG()),
    "JAXopt": functools.partial(in_jax.measure, iterations.JAXOPT),
    "FISTA": functools.partial(in_jax.measure, iterations.FISTA),
    "optax.lbfgs": _optax_lbfgs,
    "L-BFGS-B": on_host.lbfgsb,
    "skglm": on_host.skglm,
    "scikit-learn": on_host.scikit_learn,
}


def race(case: Case, names: Collection[str]) -> dict[str, Result]:
    """The result of each entrant that applies, and the floors of the default and of momentum."""
    judge, results = judge_of(case), {}
    for name in names:
        if (result := ENTRANTS[name](case, judge)) is not None:
            results[name] = result
        if name in ("AdaReg", "momentum"):
            results[f"{name} floor"] = floor(case, results[name].evals)
    time_in_turns(results.values())
    return results
