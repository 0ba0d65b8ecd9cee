"""Lassos on everyday columns, with their gradients.

Two columns of each table are awkward together. The right answer and its derivative come from a
direct solve on the standardised table, in float64.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxadareg as jar
from benchmarks.right_answers.regression import BUDGET, Outcome

ROWS, COLUMNS = 300, 20
WRONG_GRADIENT = 0.02
_MODEL = jar.LinearModel(lambda z, y: jnp.mean((z - y) ** 2) / 2, intercept=True)

# Each makes two columns from two standard normal ones.
PAIRS: dict[str, Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]] = {
    "nothing awkward": lambda u, v: (u, v),
    "a year and its square": lambda u, v: (year := np.round(2005 + 10 * u), year**2),
    "latitude and longitude": lambda u, v: (40.7 + u / 20, -74 + v / 20),
    "a length in two units": lambda u, v: (170 + 10 * u, np.round((170 + 10 * u) / 2.54, 3)),
    "two prices that move together": lambda u, v: (100 + np.cumsum(u), 80 + np.cumsum(u + v / 9)),
    "an income and an age": lambda u, v: (np.exp(10 + u), np.round(40 + 12 * v)),
    "a repeated column": lambda u, v: (u, u),
    "a full set of dummies": lambda u, v: (1.0 * (u > 0), 1.0 * (u <= 0)),
}
FORMS = "plain", "LinearModel", "warm start"


class Lasso(NamedTuple):
    features: np.ndarray
    target: np.ndarray
    weights: np.ndarray
    probe: np.ndarray  # The gradient is that of ⟨probe, w⟩ in the target.
    right: np.ndarray
    right_gradient: np.ndarray
    determined: np.ndarray  # projects standardised coefficients on what all solutions share


def lasso(pair: str, seed: int, dtype: Any) -> Lasso:
    """The awkward columns are free. Some of the rest are held at 0 by a large weight."""
    rng = np.random.default_rng([seed, list(PAIRS).index(pair)])
    features = rng.normal(size=(ROWS, COLUMNS))
    features[:, 0], features[:, 1] = PAIRS[pair](features[:, 0].copy(), features[:, 1].copy())
    features = features.astype(dtype).astype(float)
    spread = features.std(axis=0)
    standard, order = (features - features.mean(axis=0)) / spread, np.arange(COLUMNS)
    is_used = order < rng.integers(4, COLUMNS + 1)
    w = is_used * rng.choice([-1, 1], COLUMNS) * rng.uniform(1, 3, COLUMNS)
    target = (50 + standard @ w + rng.normal(size=ROWS)).astype(dtype).astype(float)
    weights = np.where(is_used, (order > 1) * 10 ** rng.uniform(-3, -1), 5.0) * spread
    weights = weights.astype(dtype).astype(float)

    inverse, right = np.linalg.pinv(standard[:, is_used], 1e-12), np.zeros(COLUMNS)
    pull = ROWS * (weights * np.sign(w) / spread)[is_used]
    right[is_used] = inverse @ (target - target.mean() - inverse.T @ pull)
    slopes = standard.T @ (target - target.mean() - standard @ right) / ROWS
    assert np.all((right * w)[2:] >= 0) and np.all(np.abs(slopes)[~is_used] < 5)
    determined = np.eye(COLUMNS)
    determined[np.ix_(is_used, is_used)] = inverse @ standard[:, is_used]
    probe = determined @ rng.normal(size=COLUMNS)
    gradient = probe[is_used] @ inverse
    return Lasso(features, target, weights, probe * spread, right / spread, gradient, determined)


@functools.partial(jax.jit, static_argnames="form")
def _solve(form: str, features: Array, target: Array, weights: Array, probe: Array) -> Any:
    fun = _MODEL if form == "LinearModel" else lambda *inputs: _MODEL(*inputs)
    x0 = jnp.zeros_like(weights), jnp.zeros((), weights.dtype)

    def fit(features: Array, target: Array, earlier: jar.Solution | None = None) -> jar.Solution:
        term, args = jar.prox.L1((weights, 0.0)), (features, target)
        return jar.minimize(fun, x0, term, args=args, max_evals=BUDGET, warm_start=earlier)

    # Another problem altogether: the columns in another order and in other units.
    earlier = fit(1000 * features[:, ::-1], target) if form == "warm start" else None

    def picked(target: Array) -> tuple[Array, jar.Solution]:
        sol = fit(features, target, earlier)
        return jnp.sum(probe * sol.x[0]), sol

    return jax.grad(picked, has_aux=True)(target)


def fit(pair: str, seed: int, form: str, dtype: Any) -> tuple[Outcome, float]:
    """How the solve ended, and the error of its gradient, which may be NaN."""
    problem = lasso(pair, seed, dtype)
    gradient, sol = _solve(form, *(np.asarray(array, dtype) for array in problem[:4]))
    w, spread = np.asarray(sol.x[0], float), problem.features.std(axis=0)
    miss = np.linalg.norm(problem.determined @ ((w - problem.right) * spread))
    outcome = Outcome.of(sol, miss / np.linalg.norm(problem.right * spread), w)
    miss = np.linalg.norm(np.asarray(gradient) - problem.right_gradient)
    return outcome, float(miss / np.linalg.norm(problem.right_gradient))
