"""A whole solve, from a traced problem to its `Solution`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._core.objective import Objective
from jaxadareg._driver import loop
from jaxadareg._driver.progress import Best
from jaxadareg._driver.solution import Scales, Solution, Status
from jaxadareg._driver.stopping import Rule, Tolerances
from jaxadareg._driver.verdicts import targets_for
from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers.base import Solver
from jaxadareg._solvers.state import WarmStart


class Request(NamedTuple):
    solver: Solver
    tolerances: Tolerances
    max_evals: Any
    warm: WarmStart | None
    scales: Scales | None
    duals: tuple[PyTree, ...] = ()

    def is_valid(self) -> Array:
        is_valid = self.solver.is_valid()
        for tolerance in self.tolerances:
            is_valid &= tolerance is None or tolerance >= 0
        return is_valid


class Context(NamedTuple):
    """What the derivatives need to know about a solve."""

    step: Array  # 1/M
    units: PyTree | None  # of the metric
    rtol: Array  # for the linear solve
    is_solved: Array  # whether x counts as a solution, without which it has no derivative
    budget: Array | None = None  # of the linear solve, if the derivative is approximate


def approximate(context: Context, solution: Solution, max_evals: Any) -> Context:
    """The context in which any point of a sound problem has a derivative."""
    is_sound = solution.status != int(Status.NONFINITE)
    return context._replace(is_solved=is_sound, budget=jnp.asarray(max_evals, jnp.int32))


def cold_scales(x0: PyTree) -> Scales:
    return Scales._make(np.zeros((), tree.real_dtype(x0)) for _ in Scales._fields)


def solve(
    objective: Objective, x0: PyTree, request: Request, *, options: loop.Options
) -> tuple[Solution, Context]:
    request = tree.astype(request, tree.real_dtype(x0))
    solver, tolerances, max_evals, warm, scales, _ = request
    warm = solver.warm_start(x0) if warm is None else warm
    is_valid = objective.term.is_valid & request.is_valid()
    # The extra output of `fun` takes one more evaluation, at the answer.
    final_evals = int(objective.has_aux)
    max_evals = jnp.where(is_valid, jnp.asarray(max_evals, jnp.int32) - final_evals, 0)
    rule = Rule(tolerances, max_evals, scales or cold_scales(x0), is_valid)
    state, progress, history, _ = loop.run(solver, objective, x0, warm, rule, options)

    is_converged = progress.status == int(Status.CONVERGED)
    best = tree.where(is_converged, Best.of(state.point), progress.best)
    # A residual within the tolerance that did not show x to be right: report what would have.
    needed = best.residual * jnp.fmin(progress.enough / best.scaled_residual, 0.5)
    is_short = ~is_converged & (best.residual <= progress.tolerance)
    first_norm, is_default = rule.first_norm(state), is_converged & tolerances.is_default
    floor = jnp.where(
        is_default & (progress.tolerance > rule.tolerance(state)), progress.tolerance, 0
    )
    solution = Solution(
        x=best.x,
        value=objective.total(best.x, best.value),
        aux=objective.smooth(best.x)[1] if objective.has_aux else None,
        residual=best.residual,
        tolerance=jnp.where(is_short, needed, progress.tolerance),
        status=progress.status,
        num_evals=state.num_evals + final_evals,
        num_steps=state.num_steps,
        lipschitz=state.lipschitz,
        history=history,
        state=state,
        _scales=Scales(
            first_norm, floor, jnp.where(is_default, progress.enough, 0), progress.evidence.flatness
        ),
        duals=(),
        violation=jnp.zeros_like(best.residual),
    )
    accuracy = jnp.fmin(progress.tolerance / first_norm, 100 * targets_for(x0).rtol) / 10
    curvature = jnp.where(state.curvature > 0, state.curvature, jnp.inf)
    return solution, Context(
        step=1 / jnp.minimum(state.lipschitz, 64 * curvature),
        units=solver.metric_of(objective, state).units,
        rtol=jnp.clip(accuracy, 8 * tree.epsilon(x0), 1e-5),
        is_solved=is_converged | (progress.status == int(Status.PRECISION_LIMIT)),
    )
