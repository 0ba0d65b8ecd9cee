"""The front door."""

import functools
import operator
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg import _implicit, _loop, _tree
from jaxadareg._control import NEVER
from jaxadareg._problem import Problem, as_parameters, penalty
from jaxadareg._solution import Scales, Solution, Status
from jaxadareg._staging import narrowed, stage_problem
from jaxadareg._stopping import Rule, Tolerances, default_rtol
from jaxadareg._tree import PyTree
from jaxadareg.prox import Term
from jaxadareg.prox._base import is_valid
from jaxadareg.solvers.adareg import AdaReg
from jaxadareg.solvers.base import Hints, Limits, Solver, as_solver

_COMPILED_SOLVES = 32


class _Request(NamedTuple):
    solver: Solver
    tolerances: Tolerances
    max_evals: Any
    hints: Hints | None
    scales: Scales | None


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    prox: Term | None = None,
    *,
    args: tuple[Any, ...] = (),
    solver: Solver = AdaReg(),  # noqa: B008 (it is frozen)
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_evals: int | Array = 100_000,
    has_aux: bool = False,
    warm_start: Solution | None = None,
    history: int = 0,
    progress: bool = False,
    unroll: int = 1,
) -> Solution:
    """Minimise φ(x) = f(x) + Ψ(x), where f is smooth and convex, and Ψ is convex with a prox.

    It works under `jit`, `vmap` and `grad`. Outside them a failed solve warns; inside them
    nothing does, so read `Solution.success`.

    Args:
        fun: f, as `fun(x, *args)`, which returns a real scalar.
        x0: the start, any pytree of arrays. Its precision is that of the solve.
        prox: Ψ, a term of `jaxadareg.prox`. By default Ψ = 0.
        args: further arguments of `fun`. Arrays and floats are traced; the rest is static.
        solver: `AdaReg`, `RAdaAPG` or `AdaAPG`.
        rtol, atol: success is a residual of at most atol + rtol·(the gradient mapping norm at the
            start). If one is given, the other is 0. With neither, rtol is 1e-8 in float64 and
            1e-5 in float32, and reaching the rounding floor first is a success.
        max_evals: the most calls of `fun`.
        has_aux: whether `fun` returns a pair (value, aux).
        warm_start: a `Solution` to start from in place of `x0`, keeping what that solve learned.
        history: the number of rows in `Solution.history`, which cover the whole run.
        progress: whether to show a live bar.
        unroll: the steps for each test of the loop's condition, which is dear on a GPU.

    >>> import jax.numpy as jnp
    >>> import jaxadareg as jar
    >>> def loss(x, b):
    ...     return jnp.sum((x - b) ** 2) / 2
    >>> sol = jar.minimize(loss, jnp.zeros(2), jar.prox.L1(1.0), args=(jnp.array([3.0, 0.5]),))
    >>> print(sol.x.round(3), sol.success)
    [2. 0.] True
    """
    solver = as_solver(solver)
    options = _loop.Options(
        _count("history", history, 0), bool(progress), _count("unroll", unroll, 1)
    )
    if not isinstance(max_evals, jax.core.Tracer):
        max_evals = np.int32(min(_count("max_evals", max_evals, 1), NEVER - 1))  # type: ignore[assignment]

    x0, hints, scales = as_parameters(x0), None, None
    if warm_start is not None:
        x0 = _warm_point(warm_start, x0)
        hints, scales = warm_start.state._hints(warm_start.tolerance), warm_start._scales
    tolerances = Tolerances(_tolerance("rtol", rtol), _tolerance("atol", atol))
    request = narrowed(_Request(solver, tolerances, max_evals, hints, scales), _tree.real_dtype(x0))

    problem = stage_problem(Problem(fun, prox, args), x0, has_aux)
    solution = _compiled(problem.programs, options)(problem, x0, request)
    if not isinstance(solution.status, jax.core.Tracer) and (code := int(solution.status)):
        warnings.warn(f"{Status(code).name}: {solution.message}", RuntimeWarning, stacklevel=2)
    return solution


def _count(name: str, value: Any, least: int) -> int:
    try:
        count = int(value) if isinstance(value, float) and value % 1 == 0 else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}")
    return count


def _tolerance(name: str, value: Any) -> Any:
    if value is not None and np.ndim(value):
        raise ValueError(f"{name} must be a scalar, not of shape {np.shape(value)}")
    if value is None or isinstance(value, jax.core.Tracer):
        return value
    if not float(value) >= 0:
        raise ValueError(f"{name} must not be negative or NaN, but is {value}")
    return float(value)


def _warm_point(warm_start: Solution, x0: PyTree) -> PyTree:
    if not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a Solution, not {type(warm_start).__name__}")
    wanted, given = (jax.tree.map(jnp.shape, x) for x in (x0, warm_start.x))
    if wanted != given:
        raise ValueError(f"warm_start has x of shape {given}, where x0 has {wanted}")
    return jax.tree.map(lambda old, like: jnp.asarray(old, like.dtype), warm_start.x, x0)


@functools.lru_cache(maxsize=_COMPILED_SOLVES)
def _compiled(programs: Hashable, options: _loop.Options) -> Callable[..., Solution]:
    """A `jit` for each program, so that its compiled code is freed when it leaves this cache."""

    def minimize(problem: Problem, x0: PyTree, request: _Request) -> Solution:
        return _solve(problem, x0, request, options)

    return jax.jit(minimize)


def _is_real(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _solve(problem: Problem, x0: PyTree, request: _Request, options: _loop.Options) -> Solution:
    fixed, x0, request = lax.stop_gradient((problem, x0, request))
    # One evaluation is kept for the value and the extra output at the answer.
    max_evals = jnp.asarray(request.max_evals, jnp.int32) - 1
    solver, tolerances, _, hints, scales = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, _tree.real_dtype(x0)) if _is_real(leaf) else leaf, request
    )
    is_sound = is_valid(fixed.prox) & solver._is_valid()
    first = solver._start(fixed, x0, Limits(0.0, jnp.where(is_sound, max_evals, 0)), hints)
    rule = Rule(first, tolerances, solver._patience, scales)
    state, watch, history, _ = _loop.run(
        solver, fixed, rule, rule.begin(is_sound), max_evals, options
    )

    accuracy = jnp.fmin(watch.tolerance / rule.scale, 100 * default_rtol(x0)) / 10
    context = _implicit.Context(
        step=1 / rule.trusted_lipschitz(state),
        rtol=jnp.clip(accuracy, 8 * rule.eps, 1e-5),
        is_solved=(watch.status == int(Status.CONVERGED))
        | (watch.status == int(Status.PRECISION_LIMIT)),
    )
    x = _implicit.solution_of(problem, watch.best_x, context)
    smooth_value, aux, _ = problem._evaluate(x)
    value = lax.stop_gradient(smooth_value) + penalty(fixed.prox, watch.best_x)
    return Solution(
        x=x,
        value=_implicit.optimal_value(problem, x, value, context),
        aux=aux,
        residual=watch.best_residual,
        tolerance=watch.tolerance,
        status=watch.status,
        num_evals=state.num_evals + 1,
        num_steps=state.num_steps,
        lipschitz=state.lipschitz,
        history=history,
        state=state,
        _scales=Scales(rule.scale, watch.floor),
    )
