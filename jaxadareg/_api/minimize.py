"""The front door."""

import dataclasses
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._api.warm_start import from_earlier, warm_duals
from jaxadareg._core.composite import Composite, as_composites
from jaxadareg._core.coupling import CompositeObjective, composite_objective_and_start, like_rows
from jaxadareg._core.inputs import split_model
from jaxadareg._core.linear_model import LinearModel
from jaxadareg._core.objective import Objective, objective_and_start
from jaxadareg._core.problem import Problem, as_parameters, narrowed
from jaxadareg._diff.implicit import with_derivatives
from jaxadareg._driver.loop import Options
from jaxadareg._driver.solution import Solution, Status
from jaxadareg._driver.solve import Request, approximate, cold_scales, solve
from jaxadareg._driver.stopping import Tolerances
from jaxadareg._jax import tree
from jaxadareg._jax.control import NEVER, is_traced
from jaxadareg._jax.tree import PyTree
from jaxadareg._outer.batches import run_members
from jaxadareg._outer.lagrangian.solve import solve_composite
from jaxadareg._outer.linear.design import (
    Design,
    LinearObjective,
    design_for,
    with_matrix_on_device,
)
from jaxadareg._outer.linear.solve import solve_linear
from jaxadareg._solvers.adareg import AdaReg
from jaxadareg._solvers.base import Solver, as_solver
from jaxadareg.prox import Term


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
    unroll: int | None = None,
    derivative: str = "checked",
    composite: Composite | Sequence[Composite] = (),
) -> Solution:
    """Minimise φ(x) = f(x) + Ψ(x), where f is smooth and convex, and Ψ is convex with a prox.

    It works under `jit`, `vmap` and `grad`. Outside them a failed solve warns; inside them
    nothing does, so read `Solution.success`.

    Args:
        fun: f, as `fun(x, *args)`, which returns a real scalar. A `LinearModel` is solved sooner.
        x0: the start, any pytree. Its numbers are the unknowns, and set the precision of the
            solve. Other leaves, such as a model's activation functions, are carried along.
        prox: Ψ, a term of `jaxadareg.prox`. By default Ψ = 0.
        args: further arguments of `fun`. Arrays and floats are traced, as are tables and SciPy's
            sparse matrices. The rest is static.
        solver: `AdaReg`, `RAdaAPG` or `AdaAPG`.
        rtol, atol: success is a residual of at most atol + rtol·(the gradient mapping norm at the
            start). If one is given, the other is 0. With neither, rtol is 1e-8 in float64 and
            1e-5 in float32, and the estimated error in x must be small too.
        max_evals: the most calls of `fun`.
        has_aux: whether `fun` returns a pair (value, aux).
        warm_start: a `Solution` to start from in place of `x0`, keeping what that solve learned.
        history: the number of rows in `Solution.history`, which cover the whole run.
        progress: whether to show a live bar.
        unroll: the steps for each test of the loop's condition, which makes a GPU wait. By
            default it is 1 on a CPU and 4 elsewhere.
        derivative: "checked" gives NaN unless x is a solution and the linear solve behind the
            derivative has succeeded. "approximate" differentiates at whatever point was reached,
            with at most `max_evals` steps of that linear solve.
        composite: a `Composite` or a sequence of them: further terms h(Kx) of φ, such as
            constraints on A @ x or `total_variation`. With any, the tolerances apply to
            `Solution.violation` too, and rtol is relative to the terms of each.

    >>> import jax.numpy as jnp
    >>> import jaxadareg as jar
    >>> def loss(x, b):
    ...     return jnp.sum((x - b) ** 2) / 2
    >>> sol = jar.minimize(loss, jnp.zeros(2), jar.prox.L1(1.0), args=(jnp.array([3.0, 0.5]),))
    >>> print(sol.x.round(3), sol.success)
    [2. 0.] True
    """
    if derivative not in ("checked", "approximate"):
        raise ValueError(f'derivative must be "checked" or "approximate", not {derivative!r}')
    unroll = None if unroll is None else _count("unroll", unroll, 1)
    options = Options(_count("history", history, 0), bool(progress), unroll)
    if not isinstance(max_evals, jax.core.Tracer):
        max_evals = np.int32(min(_count("max_evals", max_evals, 1), NEVER - 1))  # type: ignore[assignment]
    problem, (x0, whole) = Problem(fun, prox, args), split_model(x0)

    with jax.transfer_guard("allow"):  # The settings go to the device, and the status comes back.
        x0 = as_parameters(x0)
        if isinstance(fun, LinearModel):
            problem = Problem(fun, prox, with_matrix_on_device(args, tree.real_dtype(x0)))
        problem.fun = lambda x, *args: fun(whole(x), *args)
        tolerances = Tolerances(_tolerance("rtol", rtol), _tolerance("atol", atol))
        request = Request(as_solver(solver), tolerances, max_evals, None, None)
        request = narrowed(request, tree.real_dtype(x0))
        inputs: Any
        if composites := as_composites(composite):
            inputs = _composite_inputs(problem, composites, x0, whole, request, warm_start, has_aux)
        else:
            inputs = _inputs(problem, x0, request, warm_start, has_aux)
        design = design_for(fun, problem.args, *inputs)
        solution = _solution(inputs, design, options, derivative == "approximate")
        if not isinstance(solution.status, jax.core.Tracer) and (code := int(solution.status)):
            warnings.warn(f"{Status(code).name}: {solution.message}", RuntimeWarning, stacklevel=2)
    return dataclasses.replace(solution, x=whole(solution.x))


def _inputs(
    problem: Problem, x0: PyTree, request: Request, earlier: Solution | None, has_aux: bool
) -> tuple[Objective, PyTree, Request]:
    if earlier is not None:
        x0, request = from_earlier(earlier, x0, request)
    objective, x0 = objective_and_start(problem, x0, request, has_aux)
    is_direct = not (
        is_traced((objective, request)) or any(map(tree.is_placed, jax.tree.leaves(x0)))
    )
    if earlier is None and is_direct:
        # A direct call is given a blank warm start, so that a real one will find its code compiled.
        request = request._replace(warm=request.solver.warm_start(x0), scales=cold_scales(x0))
    return objective, x0, request


def _composite_inputs(
    problem: Problem,
    composites: tuple[Composite, ...],
    x0: PyTree,
    whole: Callable[[PyTree], PyTree],
    request: Request,
    earlier: Solution | None,
    has_aux: bool,
) -> tuple[CompositeObjective, PyTree, Request]:
    scales = cold_scales(x0)
    if earlier is not None:
        x0, warm = from_earlier(earlier, x0, request)
        scales = warm.scales  # type: ignore[assignment]
    settings = request, earlier and earlier.duals
    objective, x0 = composite_objective_and_start(problem, composites, x0, whole, settings, has_aux)
    duals = like_rows(objective.coupling.forward, x0)
    if earlier is not None and earlier.duals:
        duals = warm_duals(earlier, duals)
    return objective, x0, request._replace(scales=scales, duals=duals)


def _solution(
    inputs: Any, design: Design | None, options: Options, is_approximate: bool
) -> Solution:
    objective, _, request = inputs
    method: Any = solve_composite if isinstance(objective, CompositeObjective) else solve
    if design is not None:
        method, inputs = solve_linear, (LinearObjective(objective, design), *inputs[1:])
    if not is_traced(inputs):
        solution, _ = run_members(method, *inputs, options=options)
    else:
        solution, context = run_members(method, *lax.stop_gradient(inputs), options=options)
        if is_approximate:
            context = approximate(context, solution, request.max_evals)
        solution = with_derivatives(objective, solution, context)
    return solution if objective.has_value else _without_values(solution)


def _without_values(solution: Solution) -> Solution:
    """NaN for φ. It is put in outside the compiled program, which `jax_debug_nans` would stop."""

    def unknown(value: Array) -> Array:
        return value * jnp.nan if is_traced(value) else jax.device_put(np.full_like(value, np.nan))

    history = solution.history and solution.history._replace(value=unknown(solution.history.value))
    return dataclasses.replace(solution, value=unknown(solution.value), history=history)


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
