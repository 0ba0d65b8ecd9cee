"""Total-variation denoising beside SCICO's solvers, whose steps are tuned by a search."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from PIL import Image
from scico import functional, linop, loss, optimize
from scico.optimize.admm import LinearSubproblemSolver

import jaxadareg as jar
from benchmarks import timing
from benchmarks.composite.models import misfit
from benchmarks.problems import photograph
from benchmarks.result import Result, time_in_turns

WEIGHT = 0.1
_MOST_STEPS = 3000
Accepts = Callable[[Array], bool]


def noisy_photograph(size: int) -> np.ndarray:
    image = np.asarray(Image.fromarray(photograph(256)).resize((size, size)))
    return (image + 0.1 * np.random.default_rng(0).normal(size=image.shape)).astype(np.float32)


@jax.jit
def reference(seen: Array) -> Array:
    """Chambolle and Pock's accelerated method, run far beyond the accuracy that is asked."""
    differences = jar.total_variation(WEIGHT).operator
    adjoint = jax.linear_transpose(differences, seen)

    def step(_: Array, carry: Any) -> Any:
        x, ahead, y, tau = carry
        y = y + differences(ahead) / (8 * tau)
        y = y / jnp.maximum(1, jnp.hypot(*y) / WEIGHT)
        new = (x - tau * (adjoint(y)[0] - seen)) / (1 + tau)
        theta = 1 / jnp.sqrt(1 + tau)
        return new, new + theta * (new - x), y, theta * tau

    return lax.fori_loop(0, 6000, step, (seen, seen, differences(0 * seen), 1.0))[0]


def ours(seen: Array, accepts: Accepts) -> Result:
    """Stopped by the least budget that gives a good answer, as the peers are by their steps."""

    def solve(seen: Array, budget: Array) -> tuple[Array, Array]:
        penalty = jar.total_variation(WEIGHT)
        sol = jar.minimize(misfit, seen, args=(seen,), composite=penalty, max_evals=budget, atol=0)
        return sol.x, sol.num_evals

    run, compile_seconds = timing.compiled(solve, seen, np.int32(1))
    for budget in np.geomspace(15, _MOST_STEPS, 80).astype(np.int32):
        x, evals = run(seen, budget)
        if is_reached := accepts(x):
            break
    return Result(lambda: run(seen, budget), is_reached, int(evals), compile_seconds)


def _solvers(seen: Array) -> Iterator[tuple[str, str, Callable[[], Any]]]:
    """Each of SCICO's methods with each of its settings. ‖C‖² is 8."""
    C = linop.FiniteDifference(seen.shape, input_dtype=seen.dtype, append=0)
    f, g = loss.SquaredL2Loss(y=seen), WEIGHT * functional.L21Norm()
    for size in 2.0 ** np.arange(6):
        tau, rho = 0.16 / size, size
        yield (
            "PDHG",
            f"τ = {tau:g}",
            functools.partial(optimize.PDHG, f, g, C, tau, 1 / (8 * tau), x0=seen),
        )
        yield (
            "LinearizedADMM",
            f"ν = {1 / rho:g}",
            functools.partial(optimize.LinearizedADMM, f, g, C, 1 / (8 * rho), 1 / rho, x0=seen),
        )
        yield (
            "ProximalADMM",
            f"rho = {rho:g}",
            functools.partial(optimize.ProximalADMM, f, g, C, rho, 8.0, 1.0, x0=seen),
        )
    for rho, inner in itertools.product((4.0, 8.0, 16.0, 32.0), (2, 5)):

        def admm(rho: float = rho, inner: int = inner) -> Any:
            cg = LinearSubproblemSolver(cg_kwargs={"tol": 1e-9, "maxiter": inner})
            return optimize.ADMM(f, [g], [C], [rho], alpha=1.7, x0=seen, subproblem_solver=cg)

        yield "ADMM", f"rho = {rho:g}, {inner} CG steps", admm


def _stepped(solver: Any, steps: int) -> Array:
    for _ in range(steps):
        solver.step()
    return solver.x


def scico(seen: Array, accepts: Accepts) -> dict[str, tuple[str, Result]]:
    """The best setting of each method. Only its steps are timed, not its checks or its set-up."""
    best: dict[str, tuple[str, Result]] = {}
    for method, setting, build in _solvers(seen):
        most = best[method][1].evals if method in best and method != "ADMM" else _MOST_STEPS
        solver, steps = build(), 0
        while steps < most and not accepts(solver.x):
            steps += (more := 1 + steps // 30)
            _stepped(solver, more)
        if accepts(solver.x):
            run = functools.partial(_restarted, solver, dict(vars(build())), steps)
            result = Result(run, True, steps, seconds=timing.best_seconds(run, 0))
            if method not in best or result.seconds < best[method][1].seconds:
                best[method] = setting, result
    return best


def _restarted(solver: Any, first: dict[str, Any], steps: int) -> Array:
    for name in ("x", "z", "u", "z_old", "u_old", "z_list", "u_list"):
        if name in first:
            setattr(solver, name, list(first[name]) if "list" in name else first[name])
    return _stepped(solver, steps)


def compiled_pdhg(seen: Array, accepts: Accepts) -> Result:
    """SCICO's best PDHG, with its steps traced into one loop, which SCICO does not offer."""
    results = []
    for _, _, build in filter(lambda entry: entry[0] == "PDHG", _solvers(seen)):
        solver = build()

        def step(_: Array, carry: Any, solver: Any = solver) -> Any:
            solver.x, solver.z = carry
            solver.step()
            return solver.x, solver.z

        run, first = (
            jax.jit(functools.partial(lax.fori_loop, 0, body_fun=step)),
            (solver.x, solver.z),
        )
        state, steps = first, 0
        while steps < _MOST_STEPS and not accepts(state[0]):
            steps += (more := 1 + steps // 30)
            state = run(more, init_val=state)
        results.append(
            Result(functools.partial(run, steps, init_val=first), accepts(state[0]), steps)
        )
    return min(results, key=lambda result: result.evals)


def race(size: int, errors: tuple[float, ...]) -> dict[float, dict[str, tuple[str, Result]]]:
    """For each relative error in x, every entrant's setting and result."""
    seen, races = jnp.asarray(noisy_photograph(size)), {}
    with jax.enable_x64():
        right = np.asarray(reference(seen.astype(float)))
    for error in errors:

        def accepts(x: Array, error: float = error) -> bool:
            return bool(np.linalg.norm(np.asarray(x) - right) <= error * np.linalg.norm(right))

        races[error] = {"jaxadareg": ("", ours(seen, accepts))} | scico(seen, accepts)
        races[error]["PDHG in one jit"] = "", compiled_pdhg(seen, accepts)
        time_in_turns(result for _, result in races[error].values())
    return races
