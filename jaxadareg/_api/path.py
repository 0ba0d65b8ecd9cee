"""The solutions for a sequence of factors on the penalty."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._api.call import Call, Options, as_count, delivered, differentiable, traced_call
from jaxadareg._api.keywords import explaining_keywords
from jaxadareg._api.largest_factor import FactorSearch, differentiable_factor
from jaxadareg._api.minimize import minimize
from jaxadareg._api.solution import Solution
from jaxadareg._api.solve_path import Solves, solve_path
from jaxadareg._diff.implicit import Context
from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import is_traced
from jaxadareg._jax.packing import unpack
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.coupling import CompositeObjective
from jaxadareg._problem.factor import with_factor
from jaxadareg._problem.objective import TracedTerm, term_of
from jaxadareg._problem.problem import Problem
from jaxadareg._run.batches import run_members
from jaxadareg.prox import Term, Zero
from jaxadareg.prox._parameters import as_array
from jaxadareg.prox._seminorms import seminorm_of

# As in scikit-learn: so many factors, down to this share of the largest.
_COUNT, _LEAST_SHARE = 100, 1e-3
_GIVE_FACTORS = "Give the factors, as in path(fun, x0, prox, jnp.geomspace(10, 0.01, 30))."


@explaining_keywords
def path(
    fun: Callable[..., Any],
    x0: PyTree,
    prox: Term | None,
    factors: ArrayLike | list[float] | None = None,
    **options: Any,
) -> tuple[Array, Solution]:
    """Minimise f(x) + factor·Ψ(x) for each factor in turn, each solve starting from the last.

    It is one compiled program, and works under `jit`, `vmap` and `grad`.

    Args:
        fun, x0: as in `minimize`.
        prox: Ψ. Terms in `composite` are not multiplied by the factor, unless this is None.
        factors: a vector, best from the largest down, or how many to choose (100 by default).
            Those start at the least factor at which Ψ holds all that it can, and fall to a
            thousandth of it on a logarithmic scale. For that, Ψ must be a norm or `ElasticNet`.
        options: the keywords of `minimize`, for each solve. A `warm_start` is for the first.

    Returns:
        The factors, and a `Solution` whose fields have a leading axis with a row for each.

    >>> import jax.numpy as jnp
    >>> import jaxadareg as jar
    >>> def loss(x):
    ...     return jnp.sum((x - jnp.array([4.0, 1.0])) ** 2) / 2
    >>> factors, sol = jar.path(loss, jnp.zeros(2), jar.prox.L1(), 4)
    >>> print(factors[:2].round(2), sol.x[:2].round(2).ravel())
    [4.  0.4] [0.  0.  3.6 0.6]
    """
    defaults = inspect.unwrap(minimize).__kwdefaults__
    if unknown := sorted(options.keys() - defaults.keys()):
        raise TypeError(f"path() got an unexpected keyword argument {unknown[0]!r}")
    options = defaults | options
    problem = Problem(fun, prox, options.pop("args"), has_aux=options.pop("has_aux"))
    with jax.transfer_guard("allow"):
        # Under `shard_map`, x differs between the devices if the factors do.
        x0 = varying.over(varying.axes_of(factors), x0)
        call = traced_call(problem, x0, Options(**options))
        if (on_rows := prox is None) and not isinstance(call.objective, CompositeObjective):
            raise TypeError("path needs a term to multiply: give prox, or composite")
        grid, norm = _grid(factors, problem.prox, call)
        inputs = call.objective, call.x, call.request, call.design, grid, norm
        fixed = lax.stop_gradient(inputs) if is_traced(inputs) else inputs
        rows, search = run_members(
            solve_path, *fixed, may_share=call.design is None, on_rows=on_rows
        )
        if is_traced(inputs):
            rows = _differentiable(call, rows, grid, norm, search, on_rows)
        elif search and search.held.duals and not is_traced(search) and math.isnan(search.largest):
            raise ValueError(
                "path found no factor at which the penalty holds x. Either the terms on Kx keep "
                f"the penalty above 0, or the data has a NaN. {_GIVE_FACTORS}"
            )
        return rows.factors, delivered(call, rows.solution)


def _grid(factors: Any, term: Term, call: Call) -> tuple[Any, TracedTerm | None]:
    """The factors, or else their shares of the largest and the seminorm that sets it."""
    dtype = tree.real_dtype(call.x)
    if factors is None or isinstance(factors, int | np.integer):
        count = _COUNT if factors is None else as_count("factors", factors, 1)
        if (norm := seminorm_of(term)) is None or isinstance(norm, Zero):
            name = "the terms on Kx hold" if type(term) is Zero else f"{term!r} holds"
            raise ValueError(
                f"path knows no factor at which {name} x still, as there is for a norm. "
                + _GIVE_FACTORS
            )
        return np.geomspace(1, _LEAST_SHARE, count).astype(dtype), term_of(norm, unpack(call.x))
    factors = as_array(factors)
    if factors.ndim != 1 or not factors.size or jnp.iscomplexobj(factors):
        raise ValueError(
            "factors must be a real vector that is not empty, or an integer, not "
            f"{factors.dtype}{list(factors.shape)}"
        )
    if not is_traced(factors) and not np.all(np.isfinite(v := np.asarray(factors)) & (v >= 0)):
        raise ValueError("factors must not be negative, infinite or NaN")
    return factors.astype(dtype), None


def _differentiable(
    call: Call, rows: Solves, grid: Any, norm: Any, search: FactorSearch | None, on_rows: bool
) -> Solves:
    """Each solution has its own derivative, so none passes through the loop."""
    factors = own = jnp.asarray(grid)
    if search is not None:
        factors = grid * differentiable_factor(call.objective, norm, search)
        own = factors.at[0].set(search.held.factor)  # The first x is at a kink, and stays held.

    def of_row(factor: Array, solution: Solution, context: Context) -> Solution:
        return differentiable(call, with_factor(call.objective, factor, on_rows), solution, context)

    return Solves(factors, jax.vmap(of_row)(own, rows.solution, rows.context), rows.context)
