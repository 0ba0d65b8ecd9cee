"""Lassos on everyday columns, with their gradients: `python -m benchmarks.right_answers.everyday`.

Two columns of each table are awkward together. The right answer and its derivative come from a
direct solve on the standardised table, in float64.
"""

import argparse
import collections
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxadareg as jar
from benchmarks import page
from benchmarks.right_answers.regression import WRONG

ROWS, COLUMNS, BUDGET = 300, 20, 5000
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
}
FORMS = "plain", "LinearModel", "warm start"


class Lasso(NamedTuple):
    features: np.ndarray
    target: np.ndarray
    weights: np.ndarray
    probe: np.ndarray  # The gradient is that of ⟨probe, w⟩ in the target.
    right: np.ndarray
    right_gradient: np.ndarray


class Errors(NamedTuple):
    status: str
    answer: float
    gradient: float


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

    inverse, right = np.linalg.pinv(standard[:, is_used]), np.zeros(COLUMNS)
    pull = ROWS * (weights * np.sign(w) / spread)[is_used]
    right[is_used] = inverse @ (target - target.mean() - inverse.T @ pull)
    slopes = standard.T @ (target - target.mean() - standard @ right) / ROWS
    assert np.all((right * w)[2:] >= 0) and np.all(np.abs(slopes)[~is_used] < 5)
    probe = rng.normal(size=COLUMNS)
    return Lasso(
        features, target, weights, probe * spread, right / spread, probe[is_used] @ inverse
    )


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

    gradient, sol = jax.grad(picked, has_aux=True)(target)
    return sol.status, sol.x[0], gradient


def errors(problem: Lasso, form: str, dtype: Any) -> Errors:
    status, w, gradient = _solve(form, *(np.asarray(array, dtype) for array in problem[:4]))
    spread = problem.features.std(axis=0)
    pairs = (w * spread, problem.right * spread), (gradient, problem.right_gradient)
    sizes = (np.linalg.norm(np.asarray(a) - b) / np.linalg.norm(b) for a, b in pairs)
    return Errors(jar.Status(int(status)).name, *map(float, sizes))


def tally(found: list[Errors], dtype: Any) -> collections.Counter[str]:
    counts: collections.Counter[str] = collections.Counter()
    for status, answer, gradient in found:
        is_right = "right" if answer <= WRONG[dtype] else "false success"
        counts[is_right if status == "CONVERGED" else "unsolved"] += 1
        kind = "right" if gradient <= WRONG_GRADIENT else "wrong"
        counts[f"gradient {'NaN' if np.isnan(gradient) else kind}"] += 1
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.right_answers.everyday")
    parser.add_argument("--count", type=int, default=100, help="of seeds for each pair of columns")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    seeds = range(options.first_seed, options.first_seed + options.count)
    kinds = "right", "false success", "unsolved", "gradient right", "gradient NaN", "gradient wrong"
    rows = []
    for dtype, form in itertools.product((np.float64, np.float32), FORMS):
        problems = (lasso(pair, seed, dtype) for pair in PAIRS for seed in seeds)
        counts = tally([errors(problem, form, dtype) for problem in problems], dtype)
        rows.append([dtype.__name__, form, *(str(counts[kind]) for kind in kinds)])
    print(block := page.table(["dtype", "form", *kinds], rows, 2))
    if options.publish:
        page.rewrite(page.DOCS / "accuracy.md", {"everyday": block})


if __name__ == "__main__":
    main()
