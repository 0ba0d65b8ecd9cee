"""Five folds of 100 weights, beside scikit-learn, celer and skglm: `python -m benchmarks.paths`.

Every entrant gets the same folds and weights, in float64. Its tolerance is the loosest power of ten
at which the duality gap of each answer, computed here, is at most 1e-6 of the objective at 0.
Nobody's compiling is timed.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import celer
import jax
import jax.numpy as jnp
import numpy as np
import skglm
from celer.homotopy import mtl_path
from scipy.special import entr, expit
from sklearn.linear_model import LogisticRegression, lasso_path

import jaxadareg as jar
from benchmarks import page, timing

FOLDS, WEIGHTS, GAP, SEED = 5, 100, 1e-6, 1
# kind, rows and columns of a fold's training set
SHAPES = {
    "lasso, wide": ("lasso", 200, 5000),
    "lasso, tall": ("lasso", 4000, 200),
    "lasso, tall, f written with AᵀA": ("gram", 4000, 200),
    "multi-task lasso, wide": ("multi-task", 100, 1000),
    "ℓ1 logistic, wide": ("logistic", 200, 2000),
    "ℓ1 logistic, tall": ("logistic", 2000, 100),
}
# An entrant that is this many times slower than another on one fold is not run on the rest.
HOPELESS = 3

Fit = Callable[[np.ndarray, np.ndarray, np.ndarray, float], Any]  # a row of w for each weight


class Task(NamedTuple):
    kind: str
    folds: list[tuple[np.ndarray, np.ndarray]]
    weights: np.ndarray


def task_of(name: str, seed: int) -> Task:
    """Neighbouring columns have a correlation of 0.6, and 20 of them matter."""
    (kind, rows, columns), rng = SHAPES[name], np.random.default_rng(seed)
    A = rng.normal(size=(rows * FOLDS // (FOLDS - 1), columns))
    for column in range(1, columns):
        A[:, column] = 0.6 * A[:, column - 1] + 0.8 * A[:, column]
    truth = np.zeros((columns, 5) if kind == "multi-task" else columns)
    truth[rng.choice(columns, 20, replace=False)] = rng.normal(size=(20, *truth.shape[1:]))
    y = A @ truth
    y += y.std() / 3 * rng.normal(size=y.shape)
    y = np.sign(y) if kind == "logistic" else y
    largest = row_norms(A.T @ y).max() / len(y) / (2 if kind == "logistic" else 1)
    kept = (np.arange(len(y)) % FOLDS != fold for fold in range(FOLDS))
    folds = [(np.asfortranarray(A[mask]), np.asfortranarray(y[mask])) for mask in kept]
    # Like glmnet, it stops sooner where the columns outnumber the rows.
    return Task(kind, folds, largest * np.geomspace(1, 1e-2 if columns > rows else 1e-3, WEIGHTS))


def row_norms(w: np.ndarray) -> np.ndarray:
    return np.linalg.norm(w.reshape(len(w), -1), axis=1)


def relative_gap(kind: str, A: np.ndarray, y: np.ndarray, weight: float, w: np.ndarray) -> float:
    z, limit = A @ w, weight * len(y)
    misfit = y * expit(-y * z) if kind == "logistic" else y - z
    dual = misfit / max(1, row_norms(A.T @ misfit).max() / limit)
    penalty = limit * row_norms(w).sum()
    if kind == "logistic":
        least = np.sum(entr(y * dual) + entr(1 - y * dual))
        return (np.logaddexp(0, -y * z).sum() + penalty - least) / (len(y) * np.log(2))
    least = np.sum(dual * (y - dual / 2))
    return (np.sum(misfit**2) / 2 + penalty - least) / (np.sum(y**2) / 2)


def worst_gap(task: Task, answers: Any) -> float:
    return max(
        relative_gap(task.kind, *fold, weight, w)
        for fold, rows in zip(task.folds, np.asarray(answers), strict=True)
        for weight, w in zip(task.weights, rows, strict=True)
    )


def refitted(model: Any, setting: Callable[[float], dict], A: Any, y: Any, weights: Any) -> list:
    return [model.set_params(**setting(w)).fit(A, y).coef_.ravel().copy() for w in weights]


def peers_of(kind: str) -> dict[str, Fit]:
    many = {"max_iter": 10**5}
    plain = {"fit_intercept": False, "max_iter": 1000}
    if kind == "logistic":
        liblinear = functools.partial(LogisticRegression, l1_ratio=1, solver="liblinear", **plain)
        newton = functools.partial(skglm.SparseLogisticRegression, warm_start=True, **plain)
        return {
            "skglm": lambda A, y, ws, tol: refitted(
                newton(tol=tol), lambda w: {"alpha": w}, A, y, ws
            ),
            "celer": lambda A, y, ws, tol: (
                celer.celer_path(A, y, "logreg", alphas=ws * len(y), tol=tol, max_iter=1000)[1].T
            ),
            "scikit-learn": lambda A, y, ws, tol: refitted(
                liblinear(tol=tol, random_state=0), lambda w: {"C": 1 / (w * len(y))}, A, y, ws
            ),
        }
    fits = {"scikit-learn": lambda A, y, ws, tol: lasso_path(A, y, alphas=ws, tol=tol, **many)[1].T}
    if kind == "multi-task":
        return fits | {
            "celer": lambda A, y, ws, tol: mtl_path(A, y, alphas=ws, tol=tol, max_iter=1000)[1].T,
            "skglm": lambda A, y, ws, tol: (
                skglm.MultiTaskLasso(tol=tol, **plain).path(A, y, ws)[1].T
            ),
        }
    return fits | {
        "celer": lambda A, y, ws, tol: (
            celer.celer_path(A, y, "lasso", alphas=ws, tol=tol, max_iter=1000, prune=True)[1].T
        ),
        "skglm": lambda A, y, ws, tol: skglm.Lasso(tol=tol, **plain).path(A, y, ws)[1].T,
    }


def quadratic(w: jax.Array, gram: jax.Array, pull: jax.Array) -> jax.Array:
    return w @ (gram @ w / 2 - pull)


def ours(task: Task) -> Callable[[float], Any]:
    def loss(z: jax.Array, y: jax.Array) -> jax.Array:
        losses = jnp.logaddexp(0, -y * z) if task.kind == "logistic" else (z - y) ** 2 / 2
        return jnp.sum(losses) / len(y)

    term = jar.prox.GroupL2(axis=1) if task.kind == "multi-task" else jar.prox.L1()

    def fit(A: jax.Array, y: jax.Array, tol: float) -> jax.Array:
        x0 = jnp.zeros((A.shape[1], *y.shape[1:]))
        fun, args = jar.LinearModel(loss), (A, y)
        if task.kind == "gram":  # as scikit-learn does for a tall table
            fun, args = quadratic, (A.T @ A / len(y), y @ A / len(y))
        return jar.path(fun, x0, term, task.weights, args=args, atol=tol)[1].x

    stacked = (jnp.asarray(np.stack(part)) for part in zip(*task.folds, strict=True))
    return functools.partial(jax.jit(jax.vmap(fit, (0, 0, None))), *stacked)


def on_folds(fit: Fit, task: Task, tol: float) -> list:
    return [fit(A, y, task.weights, tol) for A, y in task.folds]


def accurate(run: Callable[[float], Any], task: Task, first: int = 3) -> int | None:
    """The fewest digits of tolerance that reach the gap."""
    tried = (digits for digits in range(first, 13) if worst_gap(task, run(10.0**-digits)) <= GAP)
    return next(tried, None)


def entrants(task: Task) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Each with its tolerance found and its code compiled."""
    run = ours(task)
    if digits := accurate(run, task, 4):
        yield "jaxadareg", functools.partial(run, 10.0**-digits)
    one, fits, trials = task._replace(folds=task.folds[:1]), peers_of(task.kind), {}
    for name, fit in fits.items():
        if digits := accurate(run := functools.partial(on_folds, fit, one), one):
            trials[name] = digits, timing.seconds(functools.partial(run, 10.0**-digits))
    fastest = min(seconds for _, seconds in trials.values())
    for name, (digits, seconds) in trials.items():
        run = functools.partial(on_folds, fits[name], task)
        if seconds < HOPELESS * fastest and (digits := accurate(run, task, digits)):
            yield name, functools.partial(run, 10.0**-digits)


def row_of(name: str, runs: dict[str, Callable[[], Any]]) -> list[str]:
    times = {entrant: timing.best_seconds(run, budget=1) for entrant, run in runs.items()}
    own, (_, rows, columns) = times.pop("jaxadareg"), SHAPES[name]
    best = min(times, key=times.__getitem__)
    figures = f"{times[best]:.2f}", f"{own:.2f}", f"{times[best] / own:.2g}"
    return [f"{name}, {rows:,} × {columns:,}", best, *figures]


def report(rows: list[list[str]]) -> str:
    header = "problem", "fastest peer", "its seconds", "`path`", "times as fast"
    return f"{page.machine()}\n\n{page.table(header, rows, text_columns=2)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table into the guide")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # The gap is the judge.
    print(text := report([row_of(name, dict(entrants(task_of(name, SEED)))) for name in SHAPES]))
    if options.write:
        page.rewrite(page.DOCS / "guides" / "choosing_a_weight.md", {"paths": text})


if __name__ == "__main__":
    main()
