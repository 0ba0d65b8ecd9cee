"""A whole solve with terms on Kx, from a traced problem to its `Solution`."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._core.coupling import CompositeObjective
from jaxadareg._driver import history
from jaxadareg._driver.loop import Options
from jaxadareg._driver.solution import Solution, Status
from jaxadareg._driver.solve import Context, Request, cold_scales
from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._outer.lagrangian import newton, rounds, scaling
from jaxadareg._outer.lagrangian.descent import inner_solver
from jaxadareg._outer.lagrangian.log import Log
from jaxadareg._solvers.adareg import AdaReg


def solve_composite(
    problem: CompositeObjective, x0: PyTree, request: Request, *, options: Options
) -> tuple[Solution, Context]:
    request = tree.astype(request, tree.real_dtype(x0))
    solver, final_evals = request.solver, int(problem.has_aux)
    is_valid = problem.is_valid & request.is_valid()
    max_evals = jnp.where(is_valid, jnp.asarray(request.max_evals, jnp.int32) - final_evals, 0)
    is_free = type(solver) is AdaReg and solver.shortcut == "auto"
    uses_newton = is_free and newton.applies(problem, x0)
    task = rounds.Task(
        problem,
        inner_solver(solver),
        request.tolerances,
        max_evals,
        is_valid,
        uses_newton,
        options.unroll,
    )
    assert request.scales is not None
    sensitivity = request.scales.flatness
    last = rounds.run(task, x0, request.duals, sensitivity, Log.begin(0 * sensitivity, options))

    best, excess, log = last.evidence.best, last.evidence.excess, last.log
    row = rounds.history_row(problem, last, best)
    scales = tree.astype(cold_scales(x0), sensitivity.dtype)
    solution = Solution(
        x=best.x,
        value=row.value,
        aux=problem.plain.smooth(best.x)[1] if problem.has_aux else None,
        residual=best.residual,
        tolerance=_tolerance(best.residual, excess, last.status),
        status=last.status,
        num_evals=log.num_evals + final_evals,
        num_steps=log.num_steps,
        lipschitz=last.state.lipschitz,
        history=log.history and history.finish(log.history, row, options.history),
        state=last.state,
        _scales=scales._replace(flatness=last.evidence.sensitivity),
        duals=best.duals,
        violation=best.violation,
    )
    return solution, _context(problem, last)


def _tolerance(residual: Array, excess: Array, status: Array) -> Array:
    """What the residual would be if the worst of the errors were just allowed."""
    is_converged = status == int(Status.CONVERGED)
    allowed = jnp.nan_to_num(residual / tree.as_unit(excess), posinf=0)
    return jnp.where(
        is_converged, jnp.maximum(allowed, residual), jnp.minimum(allowed, residual / 1.01)
    )


def _context(problem: CompositeObjective, last: rounds.Run) -> Context:
    """In its units, the Hessian of the Lagrangian has blocks of about one size."""
    subproblem, evidence, eps = last.subproblem, last.evidence, tree.epsilon(last.subgrad)
    _, rows, curvature = subproblem.scaling
    penalty = scaling.natural_penalty(curvature, evidence.strongest, evidence.longest)
    own_rows = subproblem.own_envelope(problem, None).rows
    is_solved = (last.status == int(Status.CONVERGED)) | (
        last.status == int(Status.PRECISION_LIMIT)
    )
    return Context(
        step=1 / penalty,
        units=(jax.tree.map(jnp.reciprocal, own_rows), tree.scale(penalty, rows)),
        rtol=jnp.asarray(max(1e-10, 8 * eps), penalty.dtype),
        is_solved=is_solved,
    )
