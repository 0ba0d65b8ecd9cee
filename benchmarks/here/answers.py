"""Problems with their right answers, which come from outside JAX, in float64."""

from typing import Any

import numpy as np
from sklearn.linear_model import Lasso

from benchmarks import problems
from benchmarks.problems import Case
from jaxadareg import prox


def distance(found: Any, right: np.ndarray) -> float:
    """The relative error, and in a batch that of the worst member. NaN counts as infinite."""
    errors = np.linalg.norm(np.asarray(found) - right, axis=-1) / np.linalg.norm(right, axis=-1)
    return float(np.max(np.where(np.isnan(errors), np.inf, errors)))


def _by_scikit_learn(case: Case) -> np.ndarray:
    model = Lasso(case.term.weight, fit_intercept=False, tol=1e-12, max_iter=100_000)
    A, b = case.args
    return model.fit(A, b.T).coef_


def _planted(x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A tall A and a b for which `least_squares` has this gradient at x."""
    A = np.random.default_rng(1).normal(size=(2 * len(x), len(x)))
    return A, A @ (x - len(A) * np.linalg.solve(A.T @ A, gradient))


def lasso() -> tuple[Case, np.ndarray]:
    case = problems.gaussian_lasso(1000, 4000, 200)
    return case, _by_scikit_learn(case)


def simplex() -> tuple[Case, np.ndarray]:
    rng, is_used = np.random.default_rng(0), np.arange(500) < 50
    x = is_used * rng.uniform(1, 2, 500)
    x /= x.sum()
    args = _planted(x, 0.01 * (1 + ~is_used * rng.uniform(0.1, 1, 500)))
    return Case(problems.least_squares, np.full(500, 1 / 500), prox.Simplex(), args), x


def tumours() -> tuple[Case, np.ndarray]:
    case = problems.cancer_logistic(True, 0.01)
    model = problems.logistic_model(0.01, len(case.args[1]), fit_intercept=False, tol=1e-10)
    return case, model.set_params(max_iter=10_000).fit(*case.args).coef_[0]


def inequalities() -> tuple[Case, np.ndarray]:
    """Least squares with Kx ≤ upper, where half the rows bind. `args` is (A, b, K, upper)."""
    rng, binds = np.random.default_rng(0), np.arange(100) < 50
    x, K = rng.normal(size=200), rng.normal(size=(100, 200)) / 200**0.5
    multipliers, slack = rng.uniform(0.5, 1.5, (2, 100)) * [binds, ~binds]
    args = *_planted(x, -K.T @ multipliers), K, K @ x + slack
    return Case(problems.least_squares, np.zeros(200), prox.Zero(), args), x


def batch() -> tuple[Case, np.ndarray]:
    """Lassos that share A. Each row of b, and of the answer, is one member's."""
    rng = np.random.default_rng(0)
    A, codes = rng.normal(size=(64, 128)), rng.normal(size=(1024, 128))
    b = (codes * rng.permuted(np.tile(np.arange(128) < 8, (1024, 1)), axis=1)) @ A.T
    case = Case(problems.least_squares, np.zeros(128), prox.L1(0.05), (A, b))
    return case, _by_scikit_learn(case)


def gradient() -> tuple[Case, np.ndarray]:
    """That of ‖x‖²/2 in b. On its support, a lasso's x solves a linear system."""
    case = problems.gaussian_lasso(200, 1000, 20)
    x = _by_scikit_learn(case)
    used = case.args[0][:, x != 0]
    return case, used @ np.linalg.solve(used.T @ used, x[x != 0])
