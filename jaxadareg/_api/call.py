"""What `minimize` and `path` share: from their arguments to a trace, and from its solution back."""

import operator
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._api.solution import Solution
from jaxadareg._api.solvers import AdaReg, Solver, as_solver
from jaxadareg._api.warm_start import first_point, warm_duals
from jaxadareg._diff.implicit import Context, optimal_value, solution_of
from jaxadareg._diff.optimality_map import AnyObjective
from jaxadareg._jax import tree
from jaxadareg._jax.control import NEVER, is_traced
from jaxadareg._jax.packing import unpack
from jaxadareg._jax.tree import PyTree
from jaxadareg._linear_model.design import Design, design_for, with_matrix_on_device
from jaxadareg._problem.composite import Composite, as_composites
from jaxadareg._problem.coupling import CompositeObjective, composite_objective_and_start, like_rows
from jaxadareg._problem.inputs import split_model
from jaxadareg._problem.linear_model import LinearModel
from jaxadareg._problem.objective import Objective, objective_and_start, with_hessian
from jaxadareg._problem.problem import Problem, as_parameters, narrowed, packed_problem
from jaxadareg._solvers.state import cold_start
from jaxadareg._stop.request import Request, Status, Tolerances, cold_scales


class Options(NamedTuple):
    """The keywords of `minimize` that are no part of a `Problem`, as they were given."""

    solver: Solver
    rtol: ArrayLike | None
    atol: ArrayLike | None
    max_evals: int | Array
    warm_start: Solution | None
    history: int
    progress: bool
    unroll: int | None
    derivative: str
    composite: Composite | Sequence[Composite]
    smoothing: ArrayLike


class Call(NamedTuple):
    """The first four are the arguments of `solve`."""

    objective: AnyObjective  # a fresh trace
    x: PyTree
    request: Request
    design: Design | None
    whole: Callable[[PyTree], PyTree]  # gives x back the leaves that are not numbers
    is_approximate: bool
    smoothing: Any  # None for 0


def traced_call(problem: Problem, x0: PyTree, options: Options) -> Call:
    if (derivative := options.derivative) not in ("checked", "approximate"):
        raise ValueError(f'derivative must be "checked" or "approximate", not {derivative!r}')
    request, smoothing = _request(options), _smoothing(options.smoothing)
    fun, composites, solver = problem.fun, as_composites(options.composite), request.solver
    x0, whole = split_model(x0)
    x = x0 = as_parameters(x0)
    if isinstance(fun, LinearModel):  # Its head start needs w and b apart.
        args = with_matrix_on_device(problem.args, tree.real_dtype(x0))
        problem = Problem(fun, problem.prox, args, has_aux=problem.has_aux)
    else:
        problem.fun = lambda x, *args: fun(whole(x), *args)
        problem, x = packed_problem(problem, x0)
    x, warm, scales = first_point(x0, x, request.solver.keeps_pairs, options.warm_start)
    request = narrowed(replace(request, warm=warm, scales=scales), tree.real_dtype(x))
    objective, x, request = _traced(problem, composites, x, whole, request, options.warm_start)

    design = None
    is_default = isinstance(solver, AdaReg) and solver.shortcut == solver.metric == "auto"
    if isinstance(fun, LinearModel) and isinstance(objective, Objective) and is_default:
        design = design_for(fun, problem.args, objective, x)
    return Call(objective, x, request, design, whole, derivative == "approximate", smoothing)


def _request(options: Options) -> Request:
    """With nothing yet of a warm start."""
    unroll = None if options.unroll is None else as_count("unroll", options.unroll, 1)
    watch = as_count("history", options.history, 0), bool(options.progress), unroll
    max_evals: Any = options.max_evals
    if not isinstance(max_evals, jax.core.Tracer):
        max_evals = np.int32(min(as_count("max_evals", max_evals, 1), NEVER - 1))
    tolerances = Tolerances(_tolerance("rtol", options.rtol), _tolerance("atol", options.atol))
    return Request(as_solver(options.solver), tolerances, max_evals, None, cold_scales(0.0), *watch)


def _traced(
    problem: Problem,
    composites: tuple[Composite, ...],
    x: PyTree,
    whole: Callable[[PyTree], PyTree],
    request: Request,
    earlier: Solution | None,
) -> tuple[Objective | CompositeObjective, PyTree, Request]:
    if not composites:
        plain, x = objective_and_start(problem, x, request, problem.has_aux)
        plain = with_hessian(plain, x) if request.tolerances.is_default else plain
        if earlier is None and not is_traced((plain, x, request)):
            # A blank warm start, so that a real one will find its code compiled.
            request = replace(request, warm=cold_start(x, request.solver.keeps_pairs))
        return plain, x, request
    settings = request, earlier and earlier.duals
    objective, x = composite_objective_and_start(
        problem, composites, x, whole, settings, problem.has_aux
    )
    duals = like_rows(objective.coupling.forward, x)
    if earlier is not None and earlier.duals:
        duals = warm_duals(earlier, duals)
    return objective, x, replace(request, warm=None, duals=duals)  # The cycles start afresh.


def differentiable(
    call: Call, objective: AnyObjective, solution: Solution, context: Context
) -> Solution:
    """`solution`, whose x, duals, value and extra output depend on the fresh trace `objective`."""
    objective = replace(objective, hessian=None) if isinstance(objective, Objective) else objective
    if call.is_approximate:  # Any point of a sound problem then has a derivative.
        is_sound = solution.status != int(Status.NONFINITE)
        context = context._replace(is_solved=is_sound, budget=jnp.int32(call.request.max_evals))
    if call.smoothing is not None:
        share = lax.stop_gradient(jnp.asarray(call.smoothing, context.step.dtype))
        is_solved = context.is_solved & (share >= 0) & (share <= 1)
        context = context._replace(is_solved=is_solved, smoothing=share)
    if isinstance(objective, CompositeObjective):
        point = x, duals = solution_of(objective, (solution.x, solution.duals), context)
    else:
        point = x = solution_of(objective, solution.x, context)
        duals = ()
    value = optimal_value(objective, point, solution.value, context)
    aux = objective.smooth(x)[1] if objective.has_aux else None
    return replace(solution, x=x, duals=duals, value=value, aux=aux)


def delivered(call: Call, solution: Solution) -> Solution:
    """`solution` in the user's own structure, with a warning if it is known to have failed."""
    solution = unpack(solution if call.objective.has_value else _without_values(solution))
    if not isinstance(solution.status, jax.core.Tracer) and np.any(
        codes := np.asarray(solution.status)
    ):
        name = Status(int(codes[codes != 0][0])).name
        warnings.warn(f"{name}: {solution.message}", RuntimeWarning, stacklevel=4)
    return replace(solution, x=call.whole(solution.x))


def _without_values(solution: Solution) -> Solution:
    """NaN for φ. It is put in outside the compiled program, which `jax_debug_nans` would stop."""

    def unknown(value: Array) -> Array:
        return value * jnp.nan if is_traced(value) else jax.device_put(np.full_like(value, np.nan))

    history = solution.history and solution.history._replace(value=unknown(solution.history.value))
    return replace(solution, value=unknown(solution.value), history=history)


def as_count(name: str, value: Any, least: int) -> int:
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


def _smoothing(value: Any) -> Any:
    if np.ndim(value):
        raise ValueError(f"smoothing must be a scalar, not of shape {np.shape(value)}")
    if isinstance(value, jax.core.Tracer):
        return value
    if np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"smoothing must be a number from 0 to 1, not {value!r}")
    if not 0 <= float(value) <= 1:
        raise ValueError(f"smoothing must be from 0 to 1, but is {value}")
    return float(value) or None
