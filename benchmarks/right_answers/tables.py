"""Real tables in their published units, with answers from Newton's method on standardised data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import statsmodels.datasets.longley
from sklearn import datasets

from benchmarks.right_answers.regression import Regression, mean_function
from jaxadareg import prox

MODELS = "least squares", "lasso", "logistic", "poisson"


def tables() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Features and a positive target. Wine and breast cancer predict their first column."""
    found = {"diabetes": datasets.load_diabetes(return_X_y=True, scaled=False)}
    for name, load in [("wine", datasets.load_wine), ("cancer", datasets.load_breast_cancer)]:
        found[name] = load().data[:, 1:], load().data[:, 0]
    longley = statsmodels.datasets.longley.load_pandas()
    return found | {"Longley": (longley.exog.to_numpy(), longley.endog.to_numpy())}


def regression(features: np.ndarray, target: np.ndarray, model: str, dtype: Any) -> Regression:
    """The logistic model asks whether the target is above its median, and needs a penalty."""
    loss = model if model in ("logistic", "poisson") else "squares"
    if model == "logistic":
        target = target > np.median(target)
    features, target = (array.astype(dtype).astype(float) for array in (features, target))
    spread = features.std(axis=0)
    standard = (features - features.mean(axis=0)) / spread
    largest = np.abs(standard.T @ target).max() / len(target)
    weight = largest / 50 if model in ("lasso", "logistic") else 0.0
    right = _proximal_newton(standard, target, loss, weight) / spread
    return Regression(features, target, loss, prox.L1({"w": weight * spread, "b": 0.0}), right)


def regressions(dtype: Any) -> Iterator[tuple[str, str, Regression]]:
    for name, table in tables().items():
        for model in MODELS:
            yield name, model, regression(*table, model, dtype)


def rescaled(problem: Regression, rng: np.random.Generator) -> Regression:
    """The same problem, with each column in a unit between 1e-4 and 1e4 times its own."""
    factors = 10 ** rng.uniform(-4, 4, len(problem.right))
    term = prox.L1({"w": problem.term.weight["w"] * factors, "b": 0.0})
    return problem._replace(
        features=problem.features * factors, term=term, right=problem.right / factors
    )


def _proximal_newton(standard: np.ndarray, target: np.ndarray, loss: str, weight: float) -> Any:
    design = np.c_[standard, np.ones(len(target))]
    weights = np.r_[np.full(standard.shape[1], weight), 0]
    x = np.zeros(len(weights))
    x[-1] = np.log(target.mean()) if loss == "poisson" else 0
    for _ in range(30):
        mean = mean_function(loss, design @ x)
        variance = {"logistic": mean * (1 - mean), "poisson": mean}.get(loss, np.ones_like(mean))
        hessian = design.T * variance @ design / len(target)
        x = _lasso(hessian, hessian @ x - design.T @ (mean - target) / len(target), weights, x)
    return x[:-1]


def _lasso(hessian: np.ndarray, pull: np.ndarray, weights: np.ndarray, x: np.ndarray) -> Any:
    """Sweeps of coordinate descent, until a direct solve on their support is optimal."""
    x = x.copy()
    for _ in range(100_000):
        for j, row in enumerate(hessian):
            free = pull[j] - row @ x + row[j] * x[j]
            x[j] = np.sign(free) * max(abs(free) - weights[j], 0) / row[j]
        on, exact = (x != 0) | (weights == 0), np.zeros_like(x)
        exact[on] = np.linalg.solve(hessian[np.ix_(on, on)], (pull - weights * np.sign(x))[on])
        keeps_signs = np.all(weights * exact * x >= 0)
        if keeps_signs and np.all(np.abs(pull - hessian @ exact)[~on] <= weights[~on]):
            return exact
    raise RuntimeError("the reference solver did not finish")
