"""Refusing tables and SciPy's matrices where, as arrays, they would make another problem."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxadareg._jax import tree
from jaxadareg._jax.arrays import is_array_like, is_spmatrix
from jaxadareg._jax.precision import full_precision
from jaxadareg._jax.tree import PyTree

_DIFFERENCES = (
    "Unlike an array, a table sums by column, takes var and std with ddof=1, skips missing values "
    "and matches by label, and an spmatrix takes * for @. State axis and ddof, or pass "
    "table.to_numpy() or a csr_array."
)


def check_labels(args: PyTree) -> None:
    """Refuse tables that pandas would pair up by label, and arrays wrongly by position."""
    axes = [getattr(leaf, "axes", ()) for leaf in jax.tree.leaves(args) if is_array_like(leaf)]
    for one, other in ((a, b) for p, q in itertools.combinations(axes, 2) for a in p for b in q):
        is_shuffled = len(one) == len(other) and not one.equals(other) and one.is_unique
        if is_shuffled and one.isin(other).all():
            raise ValueError(
                "two tables in args have the same labels in different orders, and arrays pair "
                "entries by position. Give them one order with reindex, or pass table.to_numpy()."
            )


def check_values(
    fun: Callable[..., Any], args: PyTree, x: PyTree, converted: Callable[..., Any]
) -> None:
    """Refuse a `fun` that works on the user's objects, and has other values on ours.

    What a table and x make together is an array, so `(X @ w).var()` is no longer pandas' own.
    """
    tables = [v for v in jax.tree.leaves(args) if is_array_like(v) or is_spmatrix(v)]
    if not tables:
        return
    rng = np.random.default_rng(0)

    def made_up(leaf: Any, is_small: bool = False) -> Any:
        size = max(leaf.size, 1) if is_small else 1
        return np.asarray(rng.uniform(0.1, 1, leaf.shape) / size, leaf.dtype)

    def as_traced(leaf: Any) -> Any:
        return jnp.asarray(leaf) if isinstance(leaf, float | np.ndarray | np.generic) else leaf

    def values(fun: Callable[..., Any], args: PyTree, points: list[PyTree]) -> np.ndarray:
        outputs = (fun(point, *args) for point in points)
        return np.array([v[0] if isinstance(v, tuple | list) else v for v in outputs], float)

    try:
        with jax.ensure_compile_time_eval(), full_precision(), np.errstate(all="ignore"):
            args = jax.tree.map(lambda v: made_up(v) if isinstance(v, jax.core.Tracer) else v, args)
            points = [
                jax.tree.map(functools.partial(made_up, is_small=s), x) for s in (True, False)
            ]
            theirs = values(fun, args, points)
            fun, args = converted(fun, args)
            ours = values(fun, *jax.tree.map(as_traced, (args, points)))
    except Exception:  # It works only on ours, so it has only one meaning.
        return
    if theirs.shape != ours.shape:
        return
    # Ours may overflow first, so a NaN counts only where it can come from a missing value.
    has_gaps = any(np.any(v.isna()) for v in tables if hasattr(v, "isna"))
    is_close = np.isclose(ours, theirs, max(3 * tree.epsilon(x) ** 0.5, 1e-5), 0)
    differs = np.isfinite(theirs) & np.where(np.isfinite(ours), ~is_close, has_gaps)
    if differs.any():
        raise TypeError(
            f"fun gives {theirs[differs][0]:.8g} on your data, but {ours[differs][0]:.8g} "
            f"once that meets x and becomes JAX's. {_DIFFERENCES}"
        )
