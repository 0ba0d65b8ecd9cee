"""Random QPs whose answers are planted: is any status false?"""

import collections
import warnings
from typing import Any, NamedTuple

import numpy as np

import jaxadareg as jar
from benchmarks.composite.models import quadratic

UNKNOWNS, ROWS = 12, 30
KINDS = "strictly convex", "uncentred", "linear", "one feasible point", "infeasible", "unbounded"
# The largest relative error in x that a success may have.
WRONG = {np.float64: 1e-4, np.float32: 1e-2}


class Planted(NamedTuple):
    kind: str
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x: np.ndarray  # the solution, if there is one
    units: np.ndarray  # of the entries of x


def _curvature(kind: str, rng: np.random.Generator) -> np.ndarray:
    if kind in ("linear", "one feasible point") or (kind in KINDS[-2:] and rng.random() < 0.5):
        return np.zeros((UNKNOWNS, UNKNOWNS))
    features = rng.normal(size=(50, UNKNOWNS)) * np.logspace(0, -rng.uniform(0, 2), UNKNOWNS)
    features = features @ np.linalg.qr(rng.normal(size=(UNKNOWNS, UNKNOWNS)))[0]
    features += (kind == "uncentred") * 10 ** rng.uniform(0, 1.5)
    return features.T @ features / 50


def planted(seed: int) -> Planted:
    """Rows bind from above, from below or from both sides. The last repeats the first."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    P, x, A = _curvature(kind, rng), rng.normal(size=UNKNOWNS), rng.normal(size=(ROWS, UNKNOWNS))
    A[-1] = A[0]
    binding = UNKNOWNS + rng.integers(4) if not P.any() else rng.integers(1, UNKNOWNS)
    y = np.where(np.arange(ROWS) < binding, rng.normal(size=ROWS), 0) * 10 ** rng.uniform(-2, 1)
    below, above = np.where(rng.random((2, ROWS)) < 0.5, np.inf, 10 ** rng.uniform(-2, 2, ROWS))
    is_equal = (y != 0) & (rng.random(ROWS) < 0.2)
    below, above = np.where(is_equal | (y < 0), 0, below), np.where(is_equal | (y > 0), 0, above)
    if kind in ("one feasible point", "infeasible"):
        A[-2] = -y @ A / np.linalg.norm(y)
        below[-2], above[-2] = np.inf, -(kind == "infeasible") * 10 ** rng.uniform(-2, 1)
    q = -P @ x - A.T @ y
    if kind == "unbounded":
        ray = rng.normal(size=UNKNOWNS)
        across = np.eye(UNKNOWNS) - np.outer(ray, ray) / (ray @ ray)
        A, P = np.where(np.isfinite(below + above)[:, None], A @ across, A), across @ P @ across
        A *= np.where(np.isinf(above) == (A @ ray < 0), -1, 1)[:, None]
        q = across @ q - ray
    rows, units = (10 ** (rng.choice([0, 3]) * rng.uniform(-1, 1, n)) for n in A.shape)
    size, worth = 10 ** rng.uniform(-3, 3, 2)
    units, bounds = size * units, (rows * (A @ x - below), rows * (A @ x + above))
    scaled = worth * P / np.outer(units, units), worth * q / units, rows[:, None] * A / units
    return Planted(kind, *scaled, *bounds, units * x, units)


def solve(problem: Planted, dtype: Any, **options: Any) -> jar.Solution:
    P, q, A, lower, upper = (array.astype(dtype) for array in problem[1:6])
    rows = jar.Composite(jar.prox.Box(lower, upper), A)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "[A-Z_]+: ", RuntimeWarning)
        return jar.minimize(quadratic, 0 * q, args=(P, q), composite=rows, **options)


def verdict(problem: Planted, dtype: Any, **options: Any) -> str:
    """The status, with "false" before it if it claims what is not so."""
    sol = solve(problem, dtype, **options)
    status = jar.Status(int(sol.status)).name
    error = np.linalg.norm((sol.x - problem.x) / problem.units)
    is_near = error <= WRONG[dtype] * np.linalg.norm(problem.x / problem.units)
    claims = {
        "CONVERGED": problem.kind not in KINDS[-2:] and is_near,
        "INFEASIBLE": problem.kind == "infeasible",
        "DIVERGED": problem.kind == "unbounded",
        "NONFINITE": False,
    }
    return status if claims.get(status, True) else f"false {status}"


def tally(seeds: range, dtype: Any, **options: Any) -> dict[str, collections.Counter[str]]:
    counts: dict[str, collections.Counter[str]] = {kind: collections.Counter() for kind in KINDS}
    for problem in map(planted, seeds):
        counts[problem.kind][verdict(problem, dtype, **options)] += 1
    return counts
