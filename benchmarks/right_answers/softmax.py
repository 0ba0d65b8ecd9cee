"""Softmax regression with a ridge and a free intercept, which can shift as a whole at no cost."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

import jaxadareg as jar
from benchmarks.right_answers.regression import BUDGET, Outcome

ROWS, COLUMNS, CLASSES = 200, 12, 4


@jax.jit
def _solve(features: Array, targets: Array, weights: Array) -> jar.Solution:
    def loss(x: Any) -> Array:
        return -jnp.sum(targets * jax.nn.log_softmax(features @ x[0] + x[1])) / ROWS

    x0 = jnp.zeros((COLUMNS, CLASSES), features.dtype), jnp.zeros(CLASSES, features.dtype)
    return jar.minimize(loss, x0, jar.prox.SquaredL2((weights, 0.0)), max_evals=BUDGET)


def fit(seed: int, dtype: Any) -> Outcome:
    """The answer is chosen first, and soft targets are made to fit it."""
    rng = np.random.default_rng(seed)
    offsets = rng.normal(size=COLUMNS) * 10 ** rng.uniform(-1, 1.5)
    features = (rng.normal(size=(ROWS, COLUMNS)) + offsets) * 10 ** rng.uniform(-2, 2, COLUMNS)
    features = features.astype(dtype).astype(float)
    spread, ridge = features.std(axis=0)[:, None], 10 ** rng.uniform(-4, -1)
    design = np.c_[(features - features.mean(axis=0)) / spread.T, np.ones(ROWS)]
    right = rng.normal(size=(COLUMNS + 1, CLASSES)) * rng.uniform(0.1, 1)
    right -= right.mean(axis=1, keepdims=True)
    pull = np.r_[ridge * right[:-1], np.zeros((1, CLASSES))]
    targets = scipy.special.softmax(design @ right, axis=1) + ROWS * np.linalg.pinv(design).T @ pull

    sol = _solve(*(array.astype(dtype) for array in (features, targets, ridge * spread**2)))
    found = np.asarray(sol.x[0], float) * spread
    return Outcome.of(sol, np.linalg.norm(found - right[:-1]) / np.linalg.norm(right[:-1]), found)
