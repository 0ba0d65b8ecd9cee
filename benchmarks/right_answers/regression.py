"""A linear model with an intercept, and the error of a fit in its standardised coefficients."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxadareg as jar

LOSSES = "squares", "logistic", "poisson", "log-cosh"
# The largest error that a success may have.
WRONG = {np.float64: 1e-4, np.float32: 1e-2}
# In a sweep. A term with one step for all entries can need far more.
BUDGET = 5000


class Regression(NamedTuple):
    features: np.ndarray
    target: np.ndarray
    loss: str
    term: jar.prox.Term
    right: np.ndarray  # the coefficients, without the intercept
    tilt: Any = 0.0  # the slope of a linear term, in the coefficients and the intercept


class Outcome(NamedTuple):
    status: str
    evals: int
    error: float
    coefficients: np.ndarray
    estimate: float  # of the error, by the solver

    @classmethod
    def of(cls, sol: jar.Solution, error: Any, coefficients: np.ndarray) -> "Outcome":
        status = jar.Status(int(sol.status)).name
        return cls(status, int(sol.num_evals), float(error), coefficients, float(sol.error))


def _losses(z: Array, target: Array, kind: Array) -> Array:
    """One function for all losses, so that they share a compiled solve."""
    losses = [
        lambda z: (z - target) ** 2 / 2,
        lambda z: jax.nn.softplus(z) - target * z,
        lambda z: jnp.exp(z) - target * z,
        lambda z: jnp.logaddexp(z - target, target - z),
    ]
    return lax.switch(kind, losses, z)


def _mean_loss(model: Any, features: Array, target: Array, kind: Array, tilt: Array) -> Array:
    linear = tilt[:-1] @ model["w"] + tilt[-1] * model["b"]
    return jnp.mean(_losses(features @ model["w"] + model["b"], target, kind)) + linear


_LINEAR_MODEL = jar.LinearModel(
    lambda z, target, kind, tilt: jnp.mean(_losses(z, target, kind)) + tilt @ z, intercept=True
)


def _as_linear_model(problem: Regression, start: Any, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """`fun`, `x0`, `prox` and `args`, with x as a pair and the tilt as a slope in z."""
    features, tilt = problem.features, np.broadcast_to(problem.tilt, args[-1].shape)
    means, spread = features.mean(axis=0), features.std(axis=0)
    standard = np.c_[(features - means) / spread, np.ones(len(features))]
    slopes = np.linalg.lstsq(standard.T, np.r_[(tilt[:-1] - means * tilt[-1]) / spread, tilt[-1]])
    start, term = jax.tree.map(
        lambda node: (node["w"], node["b"]) if isinstance(node, dict) else node,
        (start, problem.term),
        is_leaf=lambda node: isinstance(node, dict),
    )
    return _LINEAR_MODEL, start, term, (*args[:-1], slopes[0].astype(args[0].dtype))


@functools.partial(jax.jit, static_argnums=0)
def _solve(fun: Any, start: Any, term: Any, args: Any, options: Any) -> jar.Solution:
    return jar.minimize(fun, start, term, args=args, **options)


def fit(problem: Regression, dtype: Any, is_linear_model: bool = False, **options: Any) -> Outcome:
    """Solve from zeros, with default settings unless `options` say otherwise."""
    columns = problem.features.shape[1]
    arrays = problem.features, problem.target, np.broadcast_to(problem.tilt, columns + 1)
    features, target, tilt = (np.asarray(array, dtype) for array in arrays)
    args = features, target, np.array(LOSSES.index(problem.loss), np.int32), tilt
    start = {"w": np.zeros(columns, dtype), "b": np.zeros((), dtype)}
    fun, term = _mean_loss, problem.term
    if is_linear_model:
        fun, start, term, args = _as_linear_model(problem, start, args)
    sol = _solve(fun, start, term, args, options)
    found, spread = (
        np.asarray(sol.x[0 if is_linear_model else "w"], float),
        problem.features.std(axis=0),
    )
    error = np.linalg.norm((found - problem.right) * spread) / np.linalg.norm(
        problem.right * spread
    )
    return Outcome.of(sol, error, found)


def mean_function(loss: str, z: np.ndarray) -> np.ndarray:
    return {"logistic": lambda: (1 + np.tanh(z / 2)) / 2, "poisson": lambda: np.exp(z)}.get(
        loss, lambda: z
    )()
