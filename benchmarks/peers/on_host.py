"""The peers that run on the host: SciPy's L-BFGS-B, skglm, celer and scikit-learn."""

import contextlib
import functools
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse
from sklearn import linear_model

from benchmarks import problems
from benchmarks.accuracy import Judge
from benchmarks.problems import Case
from benchmarks.result import Result
from jaxadareg import prox

_MAX_ITERATIONS = 100_000


def lbfgsb(case: Case, judge: Judge, patience: float) -> Result | None:
    """Stopped at its first good iterate. An ℓ1 penalty becomes bounds on x = p − q."""
    term, x0 = case.term, np.asarray(case.x0, float).ravel()
    is_split = isinstance(term, prox.L1)
    if is_split:
        start, bounds = np.maximum(np.r_[x0, -x0], 0), scipy.optimize.Bounds(0, np.inf)
    elif isinstance(term, prox.Box):
        start, bounds = x0, scipy.optimize.Bounds(term.lower, term.upper)
    elif isinstance(term, prox.Zero):
        start, bounds = x0, None
    else:
        return None
    value_and_grad = jax.jit(jax.value_and_grad(case.fun))

    def parameters(z: np.ndarray) -> np.ndarray:
        x = z[: x0.size] - z[x0.size :] if is_split else z
        return x.reshape(case.x0.shape).astype(case.x0.dtype)

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = value_and_grad(parameters(z), *case.args)
        value, grad = float(value), np.asarray(grad, float).ravel()
        if is_split:
            return value + term.weight * z.sum(), np.concatenate([grad, -grad]) + term.weight
        return value, grad

    def solve(iterations: int, callback: Any = None) -> Any:
        options = {"maxiter": iterations, "maxfun": 10**9, "ftol": 0, "gtol": 0}
        return scipy.optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds,
            options=options, callback=callback,
        )  # fmt: skip

    def stop_if_good(z: np.ndarray) -> None:
        nonlocal deadline
        began = time.monotonic()
        if judge.accepts(parameters(z)) or began > deadline:
            raise StopIteration
        deadline += time.monotonic() - began

    objective(start)
    deadline = time.monotonic() + patience
    found = solve(_MAX_ITERATIONS, stop_if_good)
    return Result(lambda: solve(found.nit).x, judge.accepts(parameters(found.x)), found.nfev)


def coordinate_descents(case: Case) -> dict[str, Callable[..., Any]]:
    """The models of the libraries that fit a lasso or an ℓ1 logistic regression."""
    if not case.is_sparse_model:
        return {}
    import celer
    import skglm  # Importing it takes seconds.

    weight, (rows, columns) = float(case.term.weight), case.args[0].shape
    if case.fun is problems.logistic:
        models = {
            "skglm": functools.partial(skglm.SparseLogisticRegression, weight),
            "celer": functools.partial(celer.LogisticRegression, 1 / (weight * rows)),
            "scikit-learn": functools.partial(problems.logistic_model, weight, rows),
        }
    else:
        models = {
            "skglm": functools.partial(skglm.Lasso, weight),
            "celer": functools.partial(celer.Lasso, weight),
            "scikit-learn": functools.partial(
                linear_model.Lasso, weight, precompute=rows > columns
            ),
        }
    limits = {"skglm": 1000, "celer": 1000, "scikit-learn": _MAX_ITERATIONS}
    return {name: functools.partial(models[name], max_iter=limits[name]) for name in models}


def at_loosest_tolerance(
    model: Callable[..., Any], case: Case, judge: Judge, patience: float
) -> Result:
    """These cannot be stopped at an iterate, so their tolerance falls until the answer is good."""
    design, response = case.args[0], np.array(case.args[1])
    if isinstance(design, sparse.BCOO):
        entries = np.array(design.data), tuple(np.array(design.indices).T)
        design = scipy.sparse.csc_matrix(entries, design.shape)
    else:
        design = np.array(design, order="F")

    def fit(tolerance: float) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return model(tol=tolerance, fit_intercept=False).fit(design, response).coef_.ravel()

    finished, is_reached = 1e-2, False
    fit(finished)  # Numba compiles here.
    with contextlib.suppress(TimeoutError):
        for tolerance in np.logspace(-2, -14, 25):
            # Below float32's rounding skglm cannot meet its tolerance, and would run for hours.
            with _time_limit(patience):
                x = fit(tolerance)
            finished = tolerance
            if is_reached := judge.accepts(x):
                break
    return Result(lambda: fit(finished), is_reached)


@contextlib.contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def expire(*_: Any) -> None:
        raise TimeoutError

    previous = signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
