"""Restorations by total variation, beside a bare primal-dual loop and SCICO at their best steps."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scico import functional, linop, loss, optimize
from scico.optimize.admm import LinearSubproblemSolver

import jaxadareg as jar
from benchmarks import timing
from benchmarks.composite.pictures import Restoration, bare_steps, differences
from benchmarks.result import Result, time_in_turns

ERRORS = 1e-3, 1e-4  # of the objective
_MOST_STEPS = 3000
# Of the multipliers, over the weight. The likeliest come first, and cut the others' trials short.
_STEP_SIZES = 32, 16, 64, 8, 128, 4, 256
# It takes so many steps from the start, or from where it was, and returns x.
Stepper = Callable[[int, bool], Array]


def _solve(problem: Restoration, data: tuple[Array, ...], **options: Any) -> tuple[Array, ...]:
    penalty = jar.total_variation(problem.weight)
    sol = jar.minimize(problem.misfit, data[0], args=data[1:], composite=penalty, **options)
    return sol.x, sol.num_evals, sol.success


def by_default(problem: Restoration) -> Result:
    data = problem.start, problem.mask, problem.seen
    run = timing.compiled(functools.partial(_solve, problem), data)
    _, evals, success = run(data)
    return Result(functools.partial(run, data), bool(success), int(evals))


def _ours(problem: Restoration, goals: list[float]) -> Iterator[Result]:
    """Stopped by the least budget that gives a good answer, as the peers are by their steps."""
    data = problem.start, problem.mask, problem.seen
    run = jax.jit(lambda data, budget: _solve(problem, data, max_evals=budget, atol=0))
    budget = 20
    for goal in goals:
        while (value := problem.objective((found := run(data, budget))[0])) > goal:
            if (budget := budget + 1 + budget // 15) > _MOST_STEPS:
                break
        yield Result(functools.partial(run, data, budget), value <= goal, int(found[1]))


def _bare(problem: Restoration) -> Iterator[Stepper]:
    run, first = bare_steps(problem), (problem.start, differences(0 * problem.start))
    for size in _STEP_SIZES:
        pairs = [first]

        def stepper(steps: int, restarts: bool, size: int = size, pairs: Any = pairs) -> Array:
            pairs[0] = run(first if restarts else pairs[0], steps, size * problem.weight)
            return pairs[0][0]

        yield stepper


def _stepper(solver: Any) -> Stepper:
    """Only SCICO's steps are timed, not its checks or its set-up."""
    names = {"x", "z", "z_list", "u_list"} & set(vars(solver))
    first = jax.tree.map(jnp.asarray, {name: getattr(solver, name) for name in names})

    def stepper(steps: int, restarts: bool) -> Array:
        vars(solver).update(jax.tree.map(jnp.asarray, first) if restarts else {})
        for _ in range(steps):
            solver.step()
        return solver.x

    return stepper


class _ExactMisfit(functional.Functional):
    """SCICO would find this prox by conjugate gradients, which is slower."""

    has_eval, has_prox = False, True

    def __init__(self, problem: Restoration) -> None:
        self.exact = jax.jit(problem.prox)
        super().__init__()

    def prox(self, v: Array, lam: float = 1.0, **_: Any) -> Array:
        return self.exact(v, lam)


def _scico(problem: Restoration, method: str) -> Iterator[Stepper]:
    x, g = problem.start, problem.weight * functional.L21Norm()
    C = linop.FiniteDifference(x.shape, input_dtype=x.dtype, append=0, jit=True)
    observe = functools.partial(problem.observe, mask=problem.mask)
    A = linop.LinearOperator(x.shape, eval_fn=observe, input_dtype=x.dtype, jit=True)
    for sigma in problem.weight * np.array(_STEP_SIZES, np.float32):
        if method == "PDHG":
            yield _stepper(optimize.PDHG(_ExactMisfit(problem), g, C, 1 / (8 * sigma), sigma, x0=x))
        else:
            f = loss.SquaredL2Loss(problem.seen, A)
            cg = LinearSubproblemSolver(cg_kwargs={"tol": 1e-9, "maxiter": 2})
            yield _stepper(optimize.ADMM(f, [g], [C], [sigma], 1.7, x, subproblem_solver=cg))


def _tuned(problem: Restoration, steppers: Iterator[Stepper], goals: list[float]) -> list[Result]:
    """For each goal, the stepper that reaches it in the fewest steps."""
    best: list[Any] = [None] * len(goals)
    for stepper in steppers:
        steps, value = 0, np.inf
        for at, goal in enumerate(goals):
            while value > goal and steps < (best[at].evals if best[at] else _MOST_STEPS):
                steps += (more := 1 + steps // 20)
                value = problem.objective(stepper(more, False))
            if not best[at] or (value <= goal and steps < best[at].evals):
                best[at] = Result(functools.partial(stepper, steps, True), value <= goal, steps)
    return best


def race(problem: Restoration) -> tuple[Result, list[dict[str, Result]]]:
    """Our default solve, and each entrant's result for each of `ERRORS`."""
    default, long_run = by_default(problem), next(_bare(problem))(_MOST_STEPS, True)
    optimum = min(map(problem.objective, (default.run()[0], long_run)))
    goals = [optimum * (1 + error) for error in ERRORS]
    entrants = {
        "jaxadareg": list(_ours(problem, goals)),
        "bare": _tuned(problem, _bare(problem), goals),
    } | {method: _tuned(problem, _scico(problem, method), goals) for method in ("PDHG", "ADMM")}
    time_in_turns([default, *(result for results in entrants.values() for result in results)])
    by_error = zip(*entrants.values(), strict=True)
    return default, [dict(zip(entrants, results, strict=True)) for results in by_error]
