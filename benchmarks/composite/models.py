"""Models with terms on Kx, each written once for `minimize` and once for CVXPY."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse
from jax import Array
from sklearn import datasets

import jaxadareg as jar
from benchmarks.data import DATA_FOLDER
from benchmarks.problems import photograph
from jaxadareg import prox


@dataclasses.dataclass(frozen=True)
class Model:
    fun: Callable[..., Any]
    x0: np.ndarray
    term: prox.Term | None
    composite: Any
    args: tuple[Any, ...]
    stated: Callable[[cp.Variable], tuple[Any, list[Any]]]  # the objective and the constraints
    units: Any = 1.0  # in which errors in x count

    def solve(self, dtype: Any, **options: Any) -> jar.Solution:
        def narrow(leaf: Any) -> Any:
            return (
                leaf.astype(dtype) if isinstance(leaf, np.ndarray | scipy.sparse.sparray) else leaf
            )

        x0, args = jax.tree.map(narrow, (self.x0, self.args))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "[A-Z_]+: ", RuntimeWarning)
            return jar.minimize(
                self.fun, x0, self.term, args=args, composite=self.composite, **options
            )

    @functools.cached_property
    def reference(self) -> tuple[np.ndarray, float]:
        """Clarabel's solution and optimal value."""
        x = cp.Variable(self.x0.shape)
        objective, constraints = self.stated(x)
        problem = cp.Problem(cp.Minimize(objective), constraints)
        with warnings.catch_warnings(action="ignore"):
            problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return x.value, problem.value

    def x_error(self, found: Any) -> float:
        right = self.reference[0]
        return np.linalg.norm((found - right) * self.units) / np.linalg.norm(right * self.units)

    def errors(self, found: Any) -> tuple[float, float]:
        """The relative error in the objective, and the most by which a constraint is missed."""
        x = cp.Variable(self.x0.shape, value=np.asarray(found, float))
        objective, constraints = self.stated(x)
        misses = [np.max(c.violation(), initial=0) for c in constraints]
        value = self.reference[1]
        return abs(objective.value - value) / max(abs(value), 1), max(misses, default=0.0)


def quadratic(x: Array, P: Array, q: Array) -> Array:
    return x @ (P @ x) / 2 + q @ x


def quadratic_program(P: Any, q: Any, A: Any, lower: np.ndarray, upper: np.ndarray) -> Model:
    def stated(x: cp.Variable) -> tuple[Any, list[Any]]:
        equal = lower == upper
        above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        rows = [A[equal] @ x == lower[equal]] if equal.any() else []
        rows += [A[above] @ x >= lower[above]] if above.any() else []
        rows += [A[below] @ x <= upper[below]] if below.any() else []
        return cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, rows

    rows = jar.Composite(prox.Box(lower, upper), A)
    return Model(quadratic, np.zeros(len(q)), None, rows, (P, q), stated)


def maros_meszaros(name: str) -> Model:
    """A QP of the public data, as it comes: with sparse matrices, and 1e20 for infinity."""
    mat = scipy.io.loadmat(DATA_FOLDER / f"{name}.mat", spmatrix=False)
    P, A = (mat[key].astype(float).tocsr() for key in "PA")
    q, lower, upper = (mat[key].astype(float).ravel() for key in "qlu")
    bounds = np.where(lower < -1e19, -np.inf, lower), np.where(upper > 1e19, np.inf, upper)
    rows = jar.Composite(prox.Box(lower, upper), A)
    return dataclasses.replace(quadratic_program(P, q, A, *bounds), composite=rows)


def misfit(x: Array, seen: Array) -> Array:
    return jnp.sum((x - seen) ** 2) / 2


def blurred_misfit(x: Array, blur: Array, seen: Array) -> Array:
    return misfit(blur @ x @ blur.T, seen)


def _total_variation(x: cp.Variable) -> Any:
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, x.shape[1]))])
    across = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((x.shape[0], 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(v, order="C") for v in (down, across)]), 2, axis=0))


def denoising(size: int = 64, weight: float = 0.1) -> Model:
    seen = photograph(size) + 0.1 * np.random.default_rng(0).normal(size=(size, size))

    def stated(x: cp.Variable) -> tuple[Any, list[Any]]:
        return cp.sum_squares(x - seen) / 2 + weight * _total_variation(x), [x >= 0, x <= 1]

    return Model(misfit, 0 * seen, prox.Box(0, 1), jar.total_variation(weight), (seen,), stated)


def deblurring(size: int = 64, weight: float = 2e-3) -> Model:
    distances = np.abs(np.arange(size)[:, None] - np.arange(size))
    blur = np.where(distances <= 3, np.exp(-(distances**2) / 4.5), 0)
    blur /= blur.sum(axis=1, keepdims=True)
    noise = 0.01 * np.random.default_rng(0).normal(size=(size, size))
    seen = blur @ photograph(size) @ blur.T + noise

    def stated(x: cp.Variable) -> tuple[Any, list[Any]]:
        sparse = scipy.sparse.csr_array(blur)
        fit = cp.sum_squares(sparse @ x @ sparse.T - seen) / 2
        return fit + weight * _total_variation(x), [x >= 0, x <= 1]

    penalty = jar.total_variation(weight)
    return Model(blurred_misfit, 0 * seen, prox.Box(0, 1), penalty, (blur, seen), stated)


def quantile_regression(features: np.ndarray, target: np.ndarray, level: float) -> Model:
    """The pinball loss is |r|/2 + (level − 1/2)·r, for the residual r."""
    A = np.c_[features, np.ones(len(target))]
    loss = prox.Translated(prox.PlusLinear(prox.L1(0.5), 0.5 - level), target)

    def stated(x: cp.Variable) -> tuple[Any, list[Any]]:
        return cp.norm1(target - A @ x) / 2 + (level - 0.5) * cp.sum(target - A @ x), []

    start, units = np.zeros(A.shape[1]), A.std(axis=0)
    return Model(lambda x: 0.0, start, None, jar.Composite(loss, A), (), stated, units)


def trend_filtering(size: int = 300, weight: float = 10.0) -> Model:
    time = np.linspace(0, 1, size)
    seen = 3 * np.abs(time - 0.3) - 2 * np.abs(time - 0.7)
    seen += 0.1 * np.random.default_rng(0).normal(size=size)

    def stated(x: cp.Variable) -> tuple[Any, list[Any]]:
        return cp.sum_squares(x - seen) / 2 + weight * cp.norm1(cp.diff(x, 2)), []

    bends = jar.Composite(prox.L1(weight), lambda x: jnp.diff(x, 2))
    return Model(misfit, 0 * seen, None, bends, (seen,), stated)


def transport(sources: int = 40, sinks: int = 50) -> Model:
    """One of its equalities follows from the others."""
    rng = np.random.default_rng(0)
    here, there = rng.normal(size=(sources, 2)), rng.normal(size=(sinks, 2)) + 1
    cost = ((here[:, None] - there) ** 2).sum(axis=2)
    supply, demand = rng.dirichlet(np.full(sources, 3)), rng.dirichlet(np.full(sinks, 3))

    def stated(x: cp.Variable) -> tuple[Any, list[Any]]:
        margins = [cp.sum(x, axis=1) == supply, cp.sum(x, axis=0) == demand]
        return cp.sum(cp.multiply(cost, x)), [x >= 0, *margins]

    margins = [
        jar.Composite(prox.Box(supply, supply), lambda x: x.sum(axis=1)),
        jar.Composite(prox.Box(demand, demand), lambda x: x.sum(axis=0)),
    ]
    return Model(jnp.vdot, 0 * cost, prox.NonNegative(), margins, (cost,), stated)


def graphical_lasso(weight: float = 0.1) -> Model:
    correlation = np.corrcoef(datasets.load_breast_cancer().data.T)
    weights = weight * (1 - np.eye(len(correlation)))

    def stated(x: cp.Variable) -> tuple[Any, list[Any]]:
        penalty = cp.sum(cp.multiply(weights, cp.abs(x)))
        return cp.trace(correlation @ x) - cp.log_det(x) + penalty, [x == x.T]

    start, sparsity = np.eye(len(correlation)), jar.Composite(prox.L1(weights))
    return Model(jnp.vdot, start, prox.LogDet(), sparsity, (correlation,), stated)


def portfolio() -> Model:
    """The 85 shares of OR-Library's second set, dealt into five sectors of 15% to 25% each."""
    values = np.array((DATA_FOLDER / "portfolio" / "port2.txt").read_text().split(), float)
    n = int(values[0])
    mean, deviation = values[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, entries = values[1 + 2 * n :].reshape(-1, 3).T
    correlation = np.zeros((n, n))
    correlation[i.astype(int) - 1, j.astype(int) - 1] = entries
    P = (correlation + np.triu(correlation, 1).T) * np.outer(deviation, deviation)
    sectors = (np.arange(n) % 5 == np.arange(5)[:, None]).astype(float)

    def stated(x: cp.Variable) -> tuple[Any, list[Any]]:
        limits = [x >= 0, cp.sum(x) == 1, sectors @ x >= 0.15, sectors @ x <= 0.25]
        return 1e4 * (cp.quad_form(x, P) / 2 - 0.05 * mean @ x), limits

    limits = jar.Composite(prox.Box(0.15, 0.25), sectors)
    return Model(quadratic, np.zeros(n), prox.Simplex(), limits, (P, -0.05 * mean), stated)


def _raw_diabetes(level: float) -> Model:
    return quantile_regression(*datasets.load_diabetes(return_X_y=True, scaled=False), level)


MODELS: dict[str, Callable[[], Model]] = {
    "TV denoising, 64 × 64": denoising,
    "TV deblurring, 64 × 64": deblurring,
    "median regression, raw": functools.partial(_raw_diabetes, 0.5),
    "0.9 quantile regression, raw": functools.partial(_raw_diabetes, 0.9),
    "trend filtering, 300": trend_filtering,
    "transport, 40 × 50": transport,
    "graphical lasso, 30 × 30": graphical_lasso,
    "portfolio, 85": portfolio,
}
QPS = [
    *(f"qp/{name}" for name in ("DPKLO1", "DUAL1", "DUAL2", "GENHS28", "HS51")),
    *(f"qp-general/{name}" for name in ("CVXQP1_S", "DUALC1", "HS118", "HS21", "HS35", "QAFIRO")),
]
