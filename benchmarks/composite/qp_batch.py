"""A batch of small dense QPs under `vmap`, beside qpax and JAXopt's BoxOSQP."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qpax
from jax import Array

import jaxadareg as jar
from benchmarks import timing
from benchmarks.composite.models import quadratic, quadratic_program
from benchmarks.result import Result, time_in_turns
from jaxadareg._jax.platform import as_accelerator

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import jaxopt

SIDE_BY_SIDE = "an accelerator's program"
# The relative error in x that every member must reach.
ERROR = {"float64": 1e-5, "float32": 1e-3}


def batch(count: int, unknowns: int, rows: int) -> tuple[np.ndarray, ...]:
    """P, q, G and h of min xᵀPx/2 + qᵀx with Gx ≤ h. Each member has its own of all."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(count, unknowns, unknowns))
    P = root @ root.mT / unknowns + 0.1 * np.eye(unknowns)
    G, h = rng.normal(size=(count, rows, unknowns)), 3 * rng.random((count, rows))
    return P, 3 * rng.normal(size=(count, unknowns)), G, h


def ours(tolerance: Array, P: Array, q: Array, G: Array, h: Array) -> Array:
    rows = jar.Composite(jar.prox.Box(-jnp.inf, h), G)
    return jar.minimize(quadratic, 0 * q, args=(P, q), composite=rows, rtol=tolerance).x


def box_osqp(method: str, tolerance: Array, P: Array, q: Array, G: Array, h: Array) -> Array:
    solver = jaxopt.BoxOSQP(
        eq_qp_solve=method, tol=tolerance, check_primal_dual_infeasability=False
    )
    bounds = jnp.full_like(h, -jnp.inf), h
    return solver.run(params_obj=(P, q), params_eq=G, params_ineq=bounds).params.primal[0]


def interior_point(tolerance: Array, P: Array, q: Array, G: Array, h: Array) -> Array:
    return qpax.solve_qp(P, q, G[:0], h[:0], G, h, solver_tol=tolerance)[0]


ENTRANTS: dict[str, Callable[..., Array]] = {
    "jaxadareg": ours,
    SIDE_BY_SIDE: ours,
    "qpax": interior_point,
    "BoxOSQP, lu": functools.partial(box_osqp, "lu"),
    "BoxOSQP, cg": functools.partial(box_osqp, "cg"),
}


def _at_loosest_tolerance(solve: Callable[..., Array], data: Any, right: np.ndarray) -> Result:
    dtype = data[0].dtype
    batched = jax.vmap(solve, (None, 0, 0, 0, 0))
    run, compile_seconds = timing.with_seconds(timing.compiled, batched, dtype.type(1), *data)
    for tolerance in np.geomspace(1e-2, 1e-10 if dtype == np.float64 else 1e-6, 17, dtype=dtype):
        errors = np.linalg.norm(np.asarray(run(tolerance, *data)) - right, axis=1)
        if is_reached := np.all(errors <= ERROR[dtype.name] * np.linalg.norm(right, axis=1)):
            break
    return Result(lambda: run(tolerance, *data), bool(is_reached), None, compile_seconds)


def race(count: int, unknowns: int, rows: int, dtype: str) -> dict[str, Result]:
    data, lower = batch(count, unknowns, rows), np.full(rows, -np.inf)
    members = zip(*data, strict=True)
    right = np.stack([quadratic_program(P, q, G, lower, h).reference[0] for P, q, G, h in members])
    with jax.enable_x64(dtype == "float64"):
        data = tuple(jnp.asarray(array, dtype) for array in data)
        results = {}
        for name, solve in ENTRANTS.items():
            with as_accelerator() if name == SIDE_BY_SIDE else contextlib.nullcontext():
                results[name] = _at_loosest_tolerance(solve, data, right)
        time_in_turns(results.values())
    return results
