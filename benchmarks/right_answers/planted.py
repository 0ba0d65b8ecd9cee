"""Random regressions whose answer is chosen first, and whose target is then made to fit it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks.right_answers.regression import LOSSES, Regression, mean_function
from jaxadareg import prox

SHAPES = (40, 4), (120, 16), (300, 80)
TERMS = "elastic net", "box", "groups", "simplex", "own"


class OwnL1(prox.Term):
    """A user's term, which gets one step for all entries."""

    def __init__(self, weight: Any) -> None:
        self.weight = weight

    def prox(self, x: Any, step: Any) -> Any:
        limit = step * self.weight.astype(x["w"].dtype)
        return x | {"w": jnp.where(jnp.abs(x["w"]) > limit, x["w"] - jnp.sign(x["w"]) * limit, 0)}


def _features(rng: np.random.Generator, shape: tuple[int, int], decades: float) -> np.ndarray:
    columns = shape[1]
    correlation = 1 - 10 ** rng.uniform(-3, 0)
    apart = np.abs(np.subtract.outer(range(columns), range(columns)))
    covariance = correlation ** (apart if rng.random() < 0.5 else np.minimum(apart, 1))
    standard = rng.normal(size=shape) @ np.linalg.cholesky(covariance).T
    offsets = 10 ** rng.uniform(-1, rng.uniform(-1, 3), columns) * (rng.random(columns) < 0.7)
    return (standard + offsets) * 10 ** (rng.uniform(0, decades) * rng.uniform(-1, 1, columns))


def _term(
    rng: np.random.Generator, kind: str, w: np.ndarray, slopes: np.ndarray, dtype: Any
) -> tuple[prox.Term, np.ndarray, np.ndarray]:
    """A term, coefficients near `w`, and a subgradient there of about the size of `slopes`."""

    def rounded(array: Any) -> np.ndarray:
        return np.asarray(array, dtype).astype(float)

    is_held = (rng.random(len(w)) < rng.uniform(0, 0.8)) & (np.arange(len(w)) > 1)
    slack = rng.uniform(0.05, 0.9, len(w))
    if kind in ("elastic net", "own"):
        l1, l2 = (
            rounded(v * (rng.random() < p)) for v, p in [(slopes, 0.7), (slopes / abs(w), 0.3)]
        )
        w, signs = np.where(is_held, 0, w), np.sign(w) * np.where(is_held, slack, 1)
        if kind == "own":
            return OwnL1(l1), w, l1 * signs
        return prox.ElasticNet({"w": l1, "b": 0.0}, {"w": l2, "b": 0.0}), w, l1 * signs + l2 * w
    if kind == "box":
        w = rounded(w)
        lower, upper = np.where(is_held, w, -3 * abs(w)), np.where(w > 0, np.inf, 3 * abs(w))
        box = prox.Box({"w": lower, "b": -np.inf}, {"w": upper, "b": np.inf})
        return box, w, -slopes * slack * is_held
    if kind == "groups":
        ids, weights = np.arange(len(w)) // 2, rounded(slopes.reshape(-1, 2).min(axis=1))
        directions = w / np.linalg.norm(w.reshape(-1, 2), axis=1)[ids]
        is_held = is_held[::2][ids]
        subgradient = weights[ids] * directions * np.where(is_held, slack, 1)
        term = prox.Separable({"w": prox.GroupL2(weights, groups=ids), "b": None})
        return term, np.where(is_held, 0, w), subgradient
    w = np.where(is_held, 0, abs(w))
    total = rounded(w.sum())
    term = prox.Separable({"w": prox.Simplex(total), "b": None})
    return term, w * (total / w.sum()), slopes.min() - slopes * slack * is_held


def regression(seed: int, dtype: Any, shape: tuple[int, int], term_kind: str) -> Regression:
    rng = np.random.default_rng([seed, *shape, TERMS.index(term_kind)])
    features = _features(rng, shape, 4 if dtype is np.float64 else 3).astype(dtype).astype(float)
    loss, spread = LOSSES[seed % len(LOSSES)], features.std(axis=0)
    height = 10 ** rng.uniform(-3, 3) if loss == "squares" else 1.0
    centred = features - features.mean(axis=0)
    w = rng.normal(size=shape[1]) * 10 ** rng.uniform(-1, 0, shape[1]) / spread
    w *= (
        height / (centred @ abs(w)).std() / 2
        if term_kind == "simplex"
        else height / (centred @ w).std()
    )
    slopes = height * spread * 10 ** rng.uniform(-4, -2)
    term, w, subgradient = _term(rng, term_kind, w, slopes, dtype)
    w_height = (centred @ w).std() / height
    offset = {"logistic": rng.normal(), "poisson": rng.uniform(0, 8)}.get(
        loss, height * rng.choice([0, 10 ** rng.uniform(0, 3)])
    )
    if loss != "squares" and w_height > 2:  # The loss would saturate.
        return regression(seed + 4 * 10**6, dtype, shape, term_kind)
    z = centred @ w + offset

    # Misfits that balance the subgradient, plus noise that the design cannot see.
    basis, triangle = np.linalg.qr(np.c_[centred / spread, np.ones(len(z))])
    misfit = -len(z) * basis @ np.linalg.solve(triangle.T, np.r_[subgradient / spread, 0])
    noise = height * 10 ** rng.uniform(-3, -0.7) * rng.normal(size=len(z))
    misfit += noise - basis @ (basis.T @ noise)
    if loss == "log-cosh" and np.abs(misfit).max() > 0.99:
        return regression(seed + 4 * 10**6, dtype, shape, term_kind)
    target = z - np.arctanh(misfit) if loss == "log-cosh" else mean_function(loss, z) - misfit

    # A tiny linear term makes up for the rounding of the target.
    target = target.astype(dtype).astype(float)
    met = np.tanh(z - target) if loss == "log-cosh" else mean_function(loss, z) - target
    tilt = np.c_[features, np.ones(len(z))].T @ (misfit - met) / len(z)
    return Regression(features, target, loss, term, w, tilt)
