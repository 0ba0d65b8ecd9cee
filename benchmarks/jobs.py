"""Whole jobs as people run them. Each entrant gets the loosest tolerance that is accurate enough.

Our entrants are "AdaReg", at that tolerance, and "default", with no settings.
"""

import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import nnls
from sklearn import datasets
from sklearn.linear_model import Lasso

import jaxadareg as jar
from benchmarks import leaves, paths, timing
from benchmarks.composite import pictures, qp_batch
from benchmarks.peers.iterations import jaxopt
from benchmarks.result import Result, time_in_turns

ERROR = 1e-3  # relative, in x
RANK, SWEEPS = 10, 15
Run = Callable[[Any], Any]  # from a tolerance, or None for the default


def _loosest(run: Run, accepts: Callable[[Any], bool], tolerances: Iterable[float]) -> Result:
    for tolerance in tolerances:
        if is_reached := accepts(run(tolerance)):
            break
    return Result(functools.partial(run, tolerance), is_reached)


def _race(ours: Run, peers: dict[str, Run], right: np.ndarray) -> dict[str, Result]:
    def accepts(x: Array) -> bool:
        return bool(np.linalg.norm(x - right) <= ERROR * np.linalg.norm(right))

    tolerances = np.geomspace(1, 1e-7, 22, dtype=np.float32)
    entrants = {"AdaReg": ours} | peers
    results = {name: _loosest(jax.jit(run), accepts, tolerances) for name, run in entrants.items()}
    return results | {"default": _loosest(jax.jit(ours), accepts, [None])}


def many_leaves() -> dict[str, Result]:
    """An ℓ1 fit of the Equinox model of `benchmarks.leaves`."""
    loss, layers, (A, b) = leaves.side_by_side_layers()

    def weights(layers: Any) -> Array:
        return jnp.concatenate([layer.weight[0] for layer in layers])

    def ours(tolerance: Any) -> Array:
        term = jar.prox.L1(leaves.WEIGHT)
        return weights(jar.minimize(loss, layers, term, args=(A, b), atol=tolerance).x)

    def theirs(step: float, has_momentum: bool, tolerance: Array) -> Array:
        options = {"stepsize": step, "acceleration": has_momentum, "tol": tolerance}
        solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, **options)
        return weights(solver.run(layers, leaves.WEIGHT, A, b).params)

    whole = np.c_[A, np.ones((len(b), len(layers)))]
    right = Lasso(leaves.WEIGHT, fit_intercept=False, tol=1e-12).fit(whole, np.float64(b)).coef_
    step = float(len(b) / np.linalg.norm(whole, 2) ** 2)
    peers = {
        "JAXopt": functools.partial(theirs, 0.0, True),
        "JAXopt told L": functools.partial(theirs, step, True),
        "JAXopt told L, no momentum": functools.partial(theirs, step, False),
    }
    return _race(ours, peers, right[: A.shape[1]])


def _misfit(W: Array, H: Array, V: Array) -> Array:
    return jnp.sum((W @ H - V) ** 2) / 2


def alternating_nmf() -> dict[str, Result]:
    """Digits ≈ W·H, by turns of non-negative least squares that each start from the last."""
    V, rng = datasets.load_digits().data[:500] / 16, np.random.default_rng(0)
    W, H = first = rng.random((len(V), RANK)) / 3, rng.random((RANK, V.shape[1])) / 3
    for _ in range(SWEEPS):
        W = np.array([nnls(H.T, row)[0] for row in V])
        H = np.array([nnls(W, column)[0] for column in V.T]).T
    V, first = jax.device_put(jax.tree.map(np.float32, (V, first)))

    def alternated(fit: Callable[..., Array], tolerance: Any) -> Array:
        def sweep(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
            W = fit(tolerance, *factors, V)
            return W, fit(tolerance, factors[1].T, W.T, V.T).T

        return jnp.matmul(*lax.fori_loop(0, SWEEPS, sweep, first))

    def ours(tolerance: Any, W: Array, *data: Array) -> Array:
        return jar.minimize(_misfit, W, jar.prox.NonNegative(), args=data, atol=tolerance).x

    def theirs(is_told: bool, tolerance: Array, W: Array, H: Array, V: Array) -> Array:
        step = 1 / jnp.linalg.eigvalsh(H @ H.T)[-1]
        options = {"stepsize": (lambda _: step) if is_told else 0.0, "tol": tolerance}
        solver = jaxopt.ProjectedGradient(
            _misfit, jaxopt.projection.projection_non_negative, maxiter=5000, **options
        )
        return solver.run(W, None, H, V).params

    peers = {
        name: functools.partial(alternated, functools.partial(theirs, is_told))
        for name, is_told in (("JAXopt", False), ("JAXopt told L", True))
    }
    return _race(functools.partial(alternated, ours), peers, W @ H)


def total_variation() -> dict[str, Result]:
    with warnings.catch_warnings(action="ignore"):  # SCICO does not know the newest JAX.
        from benchmarks.composite import images

    default, (*_, results) = images.race(pictures.RESTORATIONS["denoising"](256))
    names = "AdaReg", "a bare primal-dual loop", "SCICO's PDHG", "SCICO's ADMM"
    return dict(zip(names, results.values(), strict=True)) | {"default": default}


def batch_of_qps() -> dict[str, Result]:
    shape = 128, 50, 100
    results, data = qp_batch.race(*shape, "float32"), jax.device_put(qp_batch.batch(*shape))
    run = timing.compiled(jax.vmap(functools.partial(qp_batch.ours, None)), *data)
    results["AdaReg"] = results.pop("jaxadareg")
    del results[qp_batch.SIDE_BY_SIDE]
    return results | {"default": Result(functools.partial(run, *data), True)}


def path() -> dict[str, Result]:
    with warnings.catch_warnings(action="ignore"):  # The gap is the judge.
        task = paths.task_of("lasso, wide", paths.SEED)
        runs = dict(paths.entrants(task))
        runs |= {
            "AdaReg": runs.pop("jaxadareg"),
            "default": functools.partial(paths.ours(task), None),
        }
        results = {name: Result(run, True) for name, run in runs.items()}
        results["default"].is_reached = paths.worst_gap(task, runs["default"]()) <= paths.GAP
    return results


JOBS = {
    "total variation": total_variation,
    "128 QPs": batch_of_qps,
    "path": path,
    "20 leaves": many_leaves,
    "alternating NMF": alternating_nmf,
}


def race(name: str) -> dict[str, Result]:
    """In float32, but for the path, whose duality gap needs float64."""
    with jax.enable_x64(name == "path"):
        results = JOBS[name]()
        time_in_turns(results.values())
    return results
