"""A whole solve, from a traced problem to its `Solution` and what its derivative needs."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._api.solution import Solution
from jaxadareg._api.solvers import AdaReg
from jaxadareg._diff.implicit import Context
from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian import cycles, newton, primal_dual
from jaxadareg._linear_model.design import Design
from jaxadareg._linear_model.head_start import head_start
from jaxadareg._problem.coupling import CompositeObjective
from jaxadareg._problem.objective import Objective
from jaxadareg._run.log import Log
from jaxadareg._run.loop import Run, run
from jaxadareg._run.progress_bar import Reading
from jaxadareg._solvers import adareg
from jaxadareg._solvers.state import cold_start
from jaxadareg._stop.accuracy import targets_for
from jaxadareg._stop.progress import Best, no_progress
from jaxadareg._stop.request import Request, Scales, Status
from jaxadareg._stop.stopping import Rule


@jax.numpy_rank_promotion("allow")  # The user's own code has been traced already.
def solve(
    objective: Objective | CompositeObjective, x0: PyTree, request: Request, design: Design | None
) -> tuple[Solution, Context]:
    warm = request.warm or cold_start(x0, request.solver.keeps_pairs)
    request = tree.astype(replace(request, warm=warm), tree.real_dtype(x0))
    is_valid = objective.is_valid & request.are_settings_valid()
    if isinstance(objective, CompositeObjective):
        is_valid &= objective.coupling.ignores_infinities(x0)
    # The extra output of `fun` takes one more evaluation, at the answer.
    final_evals = int(objective.has_aux)
    max_evals = jnp.where(is_valid, jnp.asarray(request.max_evals, jnp.int32) - final_evals, 0)
    request = replace(request, max_evals=max_evals, is_valid=is_valid)
    log = Log.begin(jnp.zeros((), tree.real_dtype(x0)), request.history, request.progress)
    if isinstance(objective, CompositeObjective):
        solution, context = _with_multipliers(objective, x0, request, log)
    else:
        if design is not None:
            x0, request, spent = head_start(design, objective.term, x0, request)
            log = log.spent(spent)
        solution, context = _plain(objective, x0, request, log)
    aux = objective.smooth(solution.x)[1] if objective.has_aux else None
    return replace(solution, aux=aux, num_evals=solution.num_evals + final_evals), context


def _has_answer(status: Array, is_astray: Array | bool = False) -> Array:
    is_at_limit = (status == int(Status.PRECISION_LIMIT)) & jnp.logical_not(is_astray)
    return (status == int(Status.CONVERGED)) | is_at_limit


def _plain(
    objective: Objective, x0: PyTree, request: Request, log: Log
) -> tuple[Solution, Context]:
    method = request.solver.method(objective, x0)
    rule = Rule(request, x0, starts_over=not method.fast_steps)
    blank = method.blank_state(x0, request.warm)
    first = Run(adareg.for_batch(blank, len(method.fast_steps)), no_progress(x0), log)
    state, progress, log = run(method, objective, rule, first, request.warm, request.unroll)
    state = adareg.after_batch(state)

    is_converged, best = progress.status == int(Status.CONVERGED), progress.best
    if not request.tolerances.is_default:
        best = tree.where(is_converged, Best.of(state.point), best)
    value, first_value = (objective.total(point.x, point.value) for point in (best, progress.first))
    is_worse = ~is_converged & (value > first_value)
    best, value = tree.where(is_worse, (progress.first, first_value), (best, value))
    row = log.row(objective, state)
    scales = Scales.of(rule.first_norm(state), jnp.where(is_worse, jnp.inf, progress.error))
    reading = Reading(scales.mapping_norm, best.residual, progress.tolerance)
    solution = Solution(
        x=best.x,
        value=value,
        aux=None,
        residual=best.residual,
        tolerance=progress.tolerance,
        status=progress.status,
        num_evals=row.num_evals,
        num_steps=row.num_steps,
        lipschitz=state.lipschitz,
        history=log.finished(row, request.history, reading),
        state=state,
        _scales=scales,
        violation=jnp.zeros_like(best.residual),
    )
    accuracy = jnp.fmin(progress.tolerance / scales.mapping_norm, 100 * targets_for(x0).rtol) / 10
    curvature = jnp.where(state.curvature > 0, state.curvature, jnp.inf)
    return solution, Context(
        step=1 / jnp.minimum(state.lipschitz, 64 * curvature),
        units=method.metric(state).units,
        rtol=jnp.clip(accuracy, 8 * tree.epsilon(x0), 1e-5),
        # An x that was measured to have no right digit may lie on the wrong face of Ψ.
        is_solved=_has_answer(progress.status, (progress.error > 1) & (progress.error < jnp.inf)),
    )


def _with_multipliers(
    problem: CompositeObjective, x0: PyTree, request: Request, log: Log
) -> tuple[Solution, Context]:
    is_free = isinstance(request.solver, AdaReg) and request.solver.shortcut == "auto"
    shortcuts = (is_free and method.applies(problem, x0) for method in (newton, primal_dual))
    last = cycles.run(cycles.Task(problem, request, *shortcuts), x0, log)
    best, _, tolerance, error = last.record.best
    row = cycles.history_row(problem, last, best)
    solution = Solution(
        x=best.x,
        value=row.value,
        aux=None,
        residual=best.residual,
        tolerance=tolerance,
        status=last.status,
        num_evals=row.num_evals,
        num_steps=row.num_steps,
        lipschitz=last.state.lipschitz,
        history=last.log.finished(row, request.history, cycles.reading(last)),
        state=last.state,
        _scales=Scales.of(jnp.zeros_like(error), error),
        duals=best.duals,
        violation=best.violation,
    )
    penalty, units = cycles.balanced_units(problem, last)
    rtol = jnp.asarray(max(1e-10, 8 * tree.epsilon(x0)), penalty.dtype)
    return solution, Context(1 / penalty, units, rtol, _has_answer(last.status))
