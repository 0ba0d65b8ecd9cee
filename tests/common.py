"""Small problems that many tests share. A solve is compiled once for each shape and term."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxadareg as jar

ROWS, COLUMNS = 30, 20

SOLVERS = {"AdaReg": jar.AdaReg(), "RAdaAPG": jar.RAdaAPG(), "AdaAPG": jar.AdaAPG()}
MOMENTUM = jar.AdaReg(shortcut="momentum")
each_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
each_dtype = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@contextlib.contextmanager
def without_x64():
    """The oldest JAX has no `jax.enable_x64`."""
    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)


def quadratic(x, A, b, c, constant):
    return jnp.sum((A @ x - b) ** 2) / 2 + c @ x + constant


def regression(seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(ROWS, COLUMNS)), rng.normal(size=ROWS)


def arguments(A, b, c=0.0, constant=0.0, dtype=np.float64):
    parts = A, np.broadcast_to(b, ROWS), np.broadcast_to(c, COLUMNS), constant
    return tuple(np.asarray(part, dtype) for part in parts)


def solve(A, b, term, *, c=0.0, constant=0.0, x0=0.0, dtype=np.float64, **options):
    """Minimise `quadratic` + `term`. Tests of failures read the status, and not the warning."""
    start = np.broadcast_to(x0, COLUMNS).astype(dtype)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "[A-Z_]+: ", RuntimeWarning)
        return jar.minimize(
            quadratic, start, term, args=arguments(A, b, c, constant, dtype), **options
        )


def reference_lasso(A, b, weight):
    """scikit-learn's minimiser of ‖Ax − b‖²/2 + weight·‖x‖₁."""
    model = Lasso(weight / len(b), fit_intercept=False, tol=1e-14, max_iter=10**6)
    return model.fit(A, b).coef_


def lasso_residual(A, b, weight, x):
    """The distance from 0 to the lasso's subdifferential, in float64."""
    A, b, x = (np.asarray(array, np.float64) for array in (A, b, x))
    grad = A.T @ (A @ x - b)
    gap = np.where(x == 0, np.maximum(np.abs(grad) - weight, 0), grad + weight * np.sign(x))
    return np.linalg.norm(gap)


def status(sol):
    return jar.Status(int(sol.status)).name
