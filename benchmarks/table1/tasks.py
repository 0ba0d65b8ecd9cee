"""The problems of the comparison, each with the constants that some baseline must be told."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import linalg
from threadpoolctl import threadpool_limits

import jaxadareg as jar
from benchmarks import problems
from benchmarks.baselines.oracle import Oracle
from benchmarks.table1.families import Family, family
from benchmarks.table1.solvers import run_solver

RHOS = (1.0, 1.5, 2.0, 4.0, 8.0, math.inf)
WORST = "nesterov"
WORST_SIZE = problems.nesterov().x0.size
REAL_BUDGET, KNOWN_BUDGET = 20_000, 100_000
# ε, as a share of the gradient mapping norm at the start.
REAL_LEVELS = 10.0 ** -np.arange(1, 7)
KNOWN_LEVELS = 10.0 ** -np.arange(1, 9.5, 0.5)


@dataclasses.dataclass(frozen=True)
class Task:
    problem: jar.Problem
    x0: Array
    lipschitz: float
    rho: float
    levels: np.ndarray
    budget: int
    family: Family | None = None

    @functools.cached_property
    def first_norm(self) -> float:
        return float(_first_call(self._oracle(0.0), self.x0)[0])

    def oracle(self, levels: np.ndarray | None = None) -> Oracle:
        """A fresh oracle, with a target for each of `levels`."""
        return self._oracle(self.first_norm * (self.levels if levels is None else levels))

    def _oracle(self, targets: np.ndarray | float) -> Oracle:
        return Oracle.new(self.problem, self.lipschitz, targets, self.budget)

    @functools.cached_property
    def solution(self) -> Array:
        """A minimiser: exact for a family, and otherwise from a long run."""
        if self.family is not None:
            return jnp.zeros_like(self.x0)
        oracle = self.oracle(self.levels / 1000)
        oracle = dataclasses.replace(oracle, budget=25 * oracle.budget)
        oracle, x = run_solver(oracle, self.x0, solver=jar.AdaReg())
        if np.isinf(oracle.hits[-1]):
            raise RuntimeError("the run that finds the distance to the solution did not converge")
        return x

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.x0 - self.solution))

    @property
    def gap(self) -> float:
        """φ(x0) − φ*."""
        start, end = (_first_call(self._oracle(0.0), x)[1] for x in (self.x0, self.solution))
        return float(start - end)

    @functools.cached_property
    def estimate(self) -> float:
        """A first M that needs no knowledge: the secant of ∇f along a short gradient step."""
        return float(_secant(self.problem, self.x0))


@jax.jit
def _first_call(oracle: Oracle, x: Array) -> tuple[Array, Array]:
    oracle, point = oracle(x)
    return oracle.least_norm, oracle.height(point)


def _gradient(problem: jar.Problem, x: Array) -> Array:
    return jax.grad(problem.fun)(x, *problem.args)


@jax.jit
def _secant(problem: jar.Problem, x: Array) -> Array:
    grad = _gradient(problem, x)
    move = -1e-4 * grad / jnp.linalg.norm(grad)
    return jnp.linalg.norm(_gradient(problem, x + move) - grad) / jnp.linalg.norm(move)


def largest_curvature(problem: jar.Problem, x: Array) -> float:
    """The largest eigenvalue of the Hessian of f at `x`."""

    @jax.jit
    def times(problem: jar.Problem, v: Array) -> Array:
        return jax.jvp(lambda u: _gradient(problem, u), (x,), (v.reshape(x.shape),))[1].ravel()

    hessian = linalg.LinearOperator((x.size,) * 2, lambda v: times(problem, v), dtype=float)
    start = np.random.default_rng(0).normal(size=x.size)
    return float(linalg.eigsh(hessian, 1, v0=start, tol=1e-9)[0][0])


def _on_device(case: problems.Case) -> tuple[jar.Problem, Array]:
    case = case.astype(jnp.float64)
    return jar.Problem(case.fun, case.term, case.args), case.x0


def family_task(member: Family) -> Task:
    problem, x0 = _on_device(member.case)
    return Task(problem, x0, member.lipschitz, member.rho, KNOWN_LEVELS, KNOWN_BUDGET, member)


def real_task(name: str) -> Task:
    problem, x0 = _on_device(problems.SMALL[name]())
    # The curvature at the start is the global L for a quadratic, and for the logistic loss at 0.
    # The fourth powers have no global L. With K classes, softmax has 1/K at 0 and 1/2 at most.
    lipschitz = largest_curvature(problem, x0)
    if problem.fun is problems.softmax:
        lipschitz *= x0.shape[1] / 2
    rho = 4.0 if problem.fun is problems.fourth_powers else 2.0
    levels, budget = (KNOWN_LEVELS, KNOWN_BUDGET) if name == WORST else (REAL_LEVELS, REAL_BUDGET)
    return Task(problem, x0, lipschitz, rho, levels, budget)


def _family_task(rho: float) -> Task:
    return family_task(family(rho))


FAMILIES = {f"rho={rho:g}": rho for rho in RHOS}
KNOWN = [*FAMILIES, WORST]
REAL = [name for name in problems.SMALL if name != WORST]
TASKS: dict[str, Callable[[], Task]] = {
    **{name: functools.partial(_family_task, rho) for name, rho in FAMILIES.items()},
    **{name: functools.partial(real_task, name) for name in (WORST, *REAL)},
}


def title(name: str) -> str:
    if name not in FAMILIES:
        return "Nesterov's worst" if name == WORST else name
    return "no growth" if math.isinf(FAMILIES[name]) else f"ρ = {FAMILIES[name]:g}"


def configure() -> None:
    jax.config.update("jax_enable_x64", True)
    # On a busy machine, LAPACK's threads make a small SVD tens of times slower.
    threadpool_limits(1)
