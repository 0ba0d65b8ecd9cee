"""The front door."""

import operator
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._api.keywords import explaining_keywords
from jaxadareg._api.solution import Solution
from jaxadareg._api.solve import solve
from jaxadareg._api.solvers import AdaReg, Solver, as_solver
from jaxadareg._api.warm_start import first_point, warm_duals
from jaxadareg._diff.implicit import optimal_value, solution_of
from jaxadareg._jax import tree
from jaxadareg._jax.control import NEVER, is_traced
from jaxadareg._jax.packing import unpack
from jaxadareg._jax.tree import PyTree
from jaxadareg._linear_model.design import Design, design_for, with_matrix_on_device
from jaxadareg._problem.composite import Composite, as_composites
from jaxadareg._problem.coupling import CompositeObjective, composite_objective_and_start, like_rows
from jaxadareg._problem.inputs import split_model
from jaxadareg._problem.linear_model import LinearModel
from jaxadareg._problem.objective import (
    Objective,
    objective_and_start,
    show_to_checkify,
    with_hessian,
)
from jaxadareg._problem.problem import Problem, as_parameters, narrowed, packed_problem
from jaxadareg._run.batches import run_members
from jaxadareg._solvers.state import cold_start
from jaxadareg._stop.request import Request, Status, Tolerances
from jaxadareg.prox import Term


@explaining_keywords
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
            start). If one is given, the other is 0. With neither, `Solution.error`
            must be at most 1e-6 in float64, or 1e-3 in float32.
        max_evals: the most calls of `fun`, where a product with its Hessian counts as one.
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
    options = _count("history", history, 0), bool(progress), unroll
    if not isinstance(max_evals, jax.core.Tracer):
        max_evals = np.int32(min(_count("max_evals", max_evals, 1), NEVER - 1))  # type: ignore[assignment]
    problem, solver, composites = (
        Problem(fun, prox, args),
        as_solver(solver),
        as_composites(composite),
    )
    x0, whole = split_model(x0)

    with jax.transfer_guard("allow"):  # The settings go to the device, and the status comes back.
        x0 = as_parameters(x0)
        if isinstance(fun, LinearModel):  # Its head start needs w and b apart.
            problem, x = Problem(fun, prox, with_matrix_on_device(args, tree.real_dtype(x0))), x0
        else:
            problem.fun = lambda x, *args: fun(whole(x), *args)
            problem, x = packed_problem(problem, x0)
        tolerances = Tolerances(_tolerance("rtol", rtol), _tolerance("atol", atol))
        x, warm, scales = first_point(x0, x, solver.keeps_pairs, warm_start)
        request = narrowed(
            Request(solver, tolerances, max_evals, warm, scales, *options), tree.real_dtype(x)
        )
        objective, x, request = _traced(problem, composites, x, whole, request, warm_start, has_aux)
        design, is_default = (
            None,
            isinstance(solver, AdaReg) and solver.shortcut == solver.metric == "auto",
        )
        if isinstance(fun, LinearModel) and isinstance(objective, Objective) and is_default:
            design = design_for(fun, problem.args, objective, x)
        solution = unpack(_solution(objective, x, request, design, derivative == "approximate"))
        if not isinstance(solution.status, jax.core.Tracer) and (code := int(solution.status)):
            warnings.warn(f"{Status(code).name}: {solution.message}", RuntimeWarning, stacklevel=3)
    return replace(solution, x=whole(solution.x))


def _traced(
    problem: Problem,
    composites: tuple[Composite, ...],
    x: PyTree,
    whole: Callable[[PyTree], PyTree],
    request: Request,
    earlier: Solution | None,
    has_aux: bool,
) -> tuple[Objective | CompositeObjective, PyTree, Request]:
    if not composites:
        plain, x = objective_and_start(problem, x, request, has_aux)
        plain = with_hessian(plain, x) if request.tolerances.is_default else plain
        if earlier is None and not is_traced((plain, x, request)):
            # A blank warm start, so that a real one will find its code compiled.
            request = replace(request, warm=cold_start(x, request.solver.keeps_pairs))
        return plain, x, request
    settings = request, earlier and earlier.duals
    objective, x = composite_objective_and_start(problem, composites, x, whole, settings, has_aux)
    duals = like_rows(objective.coupling.forward, x)
    if earlier is not None and earlier.duals:
        duals = warm_duals(earlier, duals)
    return objective, x, replace(request, warm=None, duals=duals)  # The rounds start afresh.


def _solution(
    objective: Objective | CompositeObjective,
    x: PyTree,
    request: Request,
    design: Design | None,
    is_approximate: bool,
) -> Solution:
    """The solve, whose x, duals, value and extra output depend on the fresh trace `objective`."""
    inputs = objective, x, request, design
    fixed = lax.stop_gradient(inputs) if is_traced(inputs) else inputs
    # With a head start, each member of a batch has columns of its own.
    solution, context = run_members(solve, *fixed, may_share=design is None)
    show_to_checkify(fixed[0], solution.x, solution.value)
    if is_traced(inputs):
        objective = (
            replace(objective, hessian=None) if isinstance(objective, Objective) else objective
        )
        if is_approximate:  # Any point of a sound problem then has a derivative.
            is_sound = solution.status != int(Status.NONFINITE)
            context = context._replace(is_solved=is_sound, budget=jnp.int32(request.max_evals))
        if isinstance(objective, CompositeObjective):
            point = x, duals = solution_of(objective, (solution.x, solution.duals), context)
        else:
            point = x = solution_of(objective, solution.x, context)
            duals = ()
        value = optimal_value(objective, point, solution.value, context)
        aux = objective.smooth(x)[1] if objective.has_aux else None
        solution = replace(solution, x=x, duals=duals, value=value, aux=aux)
    return solution if objective.has_value else _without_values(solution)


def _without_values(solution: Solution) -> Solution:
    """NaN for φ. It is put in outside the compiled program, which `jax_debug_nans` would stop."""

    def unknown(value: Array) -> Array:
        return value * jnp.nan if is_traced(value) else jax.device_put(np.full_like(value, np.nan))

    history = solution.history and solution.history._replace(value=unknown(solution.history.value))
    return replace(solution, value=unknown(solution.value), history=history)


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
