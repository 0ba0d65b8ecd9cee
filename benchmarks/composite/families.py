"""Models with terms on Kx as people write them, at random, with answers from Clarabel or HiGHS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from jax import Array

import jaxadareg as jar
from benchmarks.composite import sweep
from benchmarks.composite.models import quadratic
from jaxadareg import Composite, prox

Rounding = Callable[[Any], np.ndarray]  # to the dtype of the solve, and back to float64


class Instance(NamedTuple):
    data: tuple[Any, ...]
    status: str  # the right one
    error: Callable[[np.ndarray], float] = lambda x: np.inf  # of an answer, relative


class Family(NamedTuple):
    draw: Callable[[int, Rounding], Instance]
    solve: Callable[..., jar.Solution]


def distance(right: np.ndarray, units: Any = 1.0, whole: Any = None) -> Callable[..., float]:
    length = np.linalg.norm((right if whole is None else whole) / units)
    return lambda x: np.linalg.norm((x - right) / units) / length


def solved_by_clarabel(P: Any, q: Any, A: Any, b: Any, cones: list[Any]) -> np.ndarray:
    """The minimiser of xᵀPx/2 + qᵀx with b − Ax in the cones."""
    settings, sparse = clarabel.DefaultSettings(), scipy.sparse.csc_array
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    found = clarabel.DefaultSolver(
        scipy.sparse.triu(sparse(P), format="csc"), q, sparse(A), b, cones, settings
    ).solve()
    assert found.r_prim + found.r_dual < 1e-8, found.status
    return np.array(found.x)


def _quantile(rows: int) -> Callable[[int, Rounding], Instance]:
    def draw(seed: int, rounded: Rounding) -> Instance:
        """Columns in their own units, or counts with many ties. The noise can have heavy tails."""
        rng = np.random.default_rng([seed, rows])
        standard = rng.normal(size=(rows, 4)) + rng.normal(size=(rows, 1)) * rng.uniform(0, 2)
        features = (standard + 10 ** rng.uniform(-1, 1.3, 4)) * 10 ** rng.uniform(-2, 2, 4)
        noise = rng.standard_t(rng.choice([1.5, 3, 30]), rows) * 10 ** rng.uniform(-1, 0.5)
        target = standard @ rng.normal(size=4) + noise + rng.choice([0, 10, 100])
        target *= 10 ** rng.uniform(-2, 3)
        if rng.random() < 0.25:
            features, target = rng.integers(0, 3, (rows, 4)), rng.poisson(2, rows)
        A, b = rounded(np.c_[features, np.ones(rows)]), rounded(target)
        level = float(rounded(rng.choice([0.5, 0.5, 0.1, 0.75, 0.9])))
        basis, unit = np.linalg.qr(A)[0].T, b.std()
        dual = scipy.optimize.linprog(
            -b / unit, A_eq=basis, b_eq=[0] * 5, bounds=(level - 1, level)
        )

        def error(w: np.ndarray) -> float:
            loss = np.maximum(level * (b - A @ w), (level - 1) * (b - A @ w)).sum()
            return loss / (-dual.fun * unit) - 1

        return Instance((A, b, level), "CONVERGED", error)

    return draw


@jax.jit
def _fit_quantile(A: Array, b: Array, level: Array) -> jar.Solution:
    errors = Composite(prox.PlusLinear(prox.L1(0.5), 0.5 - level), lambda w: A @ w - b)
    return jar.minimize(lambda w: 0.0, jnp.zeros_like(A[0]), composite=errors)


_MARGINS = np.r_[np.kron(np.eye(5), np.ones(6)), np.kron(np.ones(5), np.eye(6))]


def _transport(seed: int, rounded: Rounding) -> Instance:
    """Routes are forbidden by a huge cost, or by a capacity of 0, which can leave no plan."""
    rng = np.random.default_rng(seed)
    supply = rng.integers(50, 500, 5)
    totals = 1.0 * np.r_[supply, rng.multinomial(supply.sum(), np.ones(6) / 6)]
    cost, capacity = rounded(rng.uniform(1, 20, 30)), np.full(30, np.inf)
    capacity[rng.choice(30, 4 if seed % 2 else rng.integers(4, 18), replace=False)] = 0
    best = scipy.optimize.linprog(
        cost, A_eq=_MARGINS, b_eq=totals, bounds=np.c_[0 * cost, capacity]
    )
    if best.success and seed % 2:
        cost, capacity = np.where(capacity, cost, 10.0 ** rng.integers(3, 8)), capacity + np.inf
    if not best.success:
        return Instance((cost, capacity, totals), "INFEASIBLE")

    def error(x: np.ndarray) -> float:
        misses = np.r_[_MARGINS @ x - totals, x - np.clip(x, 0, capacity)]
        return max(abs(cost @ x / best.fun - 1), np.abs(misses).max() / totals.mean())

    return Instance((cost, capacity, totals), "CONVERGED", error)


@jax.jit
def _ship(cost: Array, capacity: Array, totals: Array) -> jar.Solution:
    margins, routes = Composite(prox.Box(totals, totals), _MARGINS), prox.Box(0.0, capacity)
    return jar.minimize(jnp.vdot, 0 * cost, routes, args=(cost,), composite=margins)


@jax.jit
def _ship_by_rows(cost: Array, capacity: Array, totals: Array) -> jar.Solution:
    limits = prox.Box(jnp.r_[0 * cost, totals], jnp.r_[capacity, totals])
    rows = Composite(limits, np.r_[np.eye(30), _MARGINS])
    return jar.minimize(jnp.vdot, 0 * cost, args=(cost,), composite=rows)


def _control(seed: int, rounded: Rounding, horizon: int = 12) -> Instance:
    """Predictive control of four states by two inputs, from near the origin or from too far."""
    rng = np.random.default_rng(seed)
    A, B = scipy.linalg.expm(rng.normal(size=(4, 4)) / 5), rng.normal(size=(4, 2)) / 2
    A *= rng.uniform(0.9, 1.15) / np.abs(np.linalg.eigvals(A)).max()
    powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    G = np.block(
        [[powers[abs(i - j)] @ B * (j <= i) for j in range(horizon)] for i in range(horizon)]
    )
    size = 10 ** rng.uniform(-6, 0) if seed % 4 == 0 else rng.uniform(1, 4)
    G, drift = rounded(G), rounded(np.vstack(powers[1:]) @ rng.uniform(-size, size, 4))
    weights, effort = rounded(np.tile(10 ** rng.uniform(-1, 1, 4), horizon)), rounded(0.1)
    # The least bound on the states that can be kept.
    rows, bounds = np.c_[np.r_[G, -G], -np.ones(2 * len(G))], [(-1, 1)] * 2 * horizon
    cost, limits = np.eye(2 * horizon + 1)[-1], np.r_[-drift, drift]
    least = scipy.optimize.linprog(cost, rows, limits, bounds=[*bounds, (0, None)]).fun
    bound = rounded(1 if seed % 4 == 0 else least * rng.choice([0.5, 0.95, 1.02, 1.1, 1.3, 2]))
    if bound < least:
        return Instance((G, drift, weights, effort, bound), "INFEASIBLE")
    identity = np.eye(2 * horizon)
    P, q = G.T @ (weights[:, None] * G) + effort * identity, G.T @ (weights * drift)
    rows, limits = np.r_[G, -G, identity, -identity], np.r_[bound + limits, np.ones(4 * horizon)]
    right = np.linalg.solve(P, -q)
    if np.any(rows @ right > limits):
        right = solved_by_clarabel(P, q, rows, limits, [clarabel.NonnegativeConeT(len(rows))])
    return Instance((G, drift, weights, effort, bound), "CONVERGED", distance(right))


@jax.jit
def _steer(G: Array, drift: Array, weights: Array, effort: Array, bound: Array) -> jar.Solution:
    def cost(u: Array) -> Array:
        return weights @ (G @ u + drift) ** 2 + effort * u @ u

    states = Composite(prox.Box(-bound, bound), lambda u: G @ u + drift)
    return jar.minimize(cost, jnp.zeros_like(G[0]), prox.Box(-1.0, 1.0), composite=states)


def _portfolio(seed: int, rounded: Rounding, assets: int = 20) -> Instance:
    """The best mean return under a cap on volatility, which can be below the least possible."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(3, assets)) * 0.08 + np.c_[[0.12, 0, 0]]
    period = rng.choice([1, 1 / 12, 1 / 252])
    root = rounded(np.r_[loadings, np.diag(rng.uniform(0.05, 0.3, assets))] * period**0.5)
    mean, unit = rounded(rng.uniform(0.02, 0.2, assets) * period), period**0.5
    simplex = np.r_[np.ones((1, assets)), -np.eye(assets)], np.eye(assets + 1)[0]
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(assets)]
    safest = solved_by_clarabel(root.T @ root / period, 0 * mean, *simplex, cones)
    share = rng.choice([0.3, 0.9, 1.05, 1.2, 1.5, 2, 5])
    cap = rounded(share * np.linalg.norm(root @ safest))
    if share < 1:
        return Instance((mean, root, cap), "INFEASIBLE")
    rows = np.r_[simplex[0], 0 * root[:1], -root / unit]
    limits, cone = np.r_[simplex[1], cap / unit, 0 * root[:, 0]], len(root) + 1
    flat, cones = np.zeros((assets, assets)), [*cones, clarabel.SecondOrderConeT(cone)]
    best = mean @ solved_by_clarabel(flat, -mean / period, rows, limits, cones)

    def error(x: np.ndarray) -> float:
        return max(abs(mean @ x / best - 1), np.linalg.norm(root @ x) / cap - 1)

    return Instance((mean, root, cap), "CONVERGED", error)


def _invest(risk: Callable[[Array, Array], Composite]) -> Callable[..., jar.Solution]:
    def solve(mean: Array, root: Array, cap: Array) -> jar.Solution:
        limit = risk(root, cap)
        return jar.minimize(lambda w: -mean @ w, 0 * mean, prox.Simplex(), composite=limit)

    return jax.jit(solve)


def _variance(root: Array, cap: Array) -> Composite:
    return Composite(prox.Box(-np.inf, cap**2), lambda w: jnp.sum((root @ w) ** 2))


def _shape(seed: int, rounded: Rounding, points: int = 30) -> Instance:
    """A convex or a rising fit, at uneven times and with an offset."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.02, 1, points))
    slopes = np.diff(np.eye(points), axis=0) / np.diff(times)[:, None]
    rows = rounded(np.diff(slopes, axis=0) if seed % 2 else slopes[1:])
    trend = (times / 4 - 2) ** 2 if seed % 2 else np.sqrt(times)
    seen = trend + rng.normal(size=points) * 10 ** rng.uniform(-1.5, 0) + rng.choice([0, 10, 1000])
    seen = rounded(seen * 10 ** rng.uniform(-3, 3))
    right = seen + rows.T @ scipy.optimize.nnls(rows.T, -seen, maxiter=10_000)[0]
    # The offset counts for a hundredth of itself, as in the promise.
    whole = max(seen - seen.mean(), seen / 100, key=np.linalg.norm)
    return Instance((seen, rows), "CONVERGED", distance(right, whole=whole))


@jax.jit
def _fit_shape(seen: Array, rows: Array) -> jar.Solution:
    shape = Composite(prox.NonNegative(), rows)
    return jar.minimize(lambda x: jnp.sum((x - seen) ** 2), 0 * seen, composite=shape)


def _planted(seed: int, rounded: Rounding) -> Instance:
    problem = sweep.planted(seed)
    status = {"infeasible": "INFEASIBLE", "unbounded": "DIVERGED"}.get(problem.kind, "CONVERGED")
    return Instance(problem[1:6], status, distance(problem.x, problem.units))


@jax.jit
def _solve_qp(P: Array, q: Array, A: Array, lower: Array, upper: Array) -> jar.Solution:
    rows = Composite(prox.Box(lower, upper), A)
    return jar.minimize(quadratic, 0 * q, args=(P, q), composite=rows)


FAMILIES = {
    "quantile regression, 25 rows": Family(_quantile(25), _fit_quantile),
    "quantile regression, 1,000 rows": Family(_quantile(1000), _fit_quantile),
    "transport": Family(_transport, _ship),
    "transport, bounds as rows": Family(_transport, _ship_by_rows),
    "control": Family(_control, _steer),
    "portfolio, norm ball": Family(_portfolio, _invest(lambda K, r: Composite(prox.L2Ball(r), K))),
    "portfolio, variance": Family(_portfolio, _invest(_variance)),
    "shape-constrained fit": Family(_shape, _fit_shape),
    "planted QP": Family(_planted, _solve_qp),
}


class Trial(NamedTuple):
    right_status: str
    status: str
    evals: int
    error: float
    is_false: bool

    @property
    def is_undecided(self) -> bool:
        return self.status in ("MAX_EVALS", "PRECISION_LIMIT")


def trial(family: Family, seed: int, dtype: Any, **options: Any) -> Trial:
    draw, solve = family
    instance = draw(seed, lambda values: np.asarray(values, dtype).astype(float))
    sol = solve(*(np.asarray(part, dtype) for part in instance.data), **options)
    status, error = jar.Status(int(sol.status)).name, instance.error(np.asarray(sol.x, float))
    is_right = status == instance.status and not (sol.success and error > sweep.WRONG[dtype])
    found = Trial(instance.status, status, int(sol.num_evals), float(error), False)
    return found._replace(is_false=not (is_right or found.is_undecided))
