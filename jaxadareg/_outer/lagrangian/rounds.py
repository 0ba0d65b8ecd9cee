"""The loop over rounds. Each minimises a subproblem, is judged, and sets up the next."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._core.coupling import CompositeObjective, Rows, onto_domain
from jaxadareg._core.point import in_range
from jaxadareg._driver.history import History
from jaxadareg._driver.progress import RUNNING
from jaxadareg._driver.progress_bar import Reading
from jaxadareg._driver.solution import Status
from jaxadareg._driver.stopping import Tolerances, first_that_holds
from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import NEVER, once_if
from jaxadareg._jax.tree import PyTree
from jaxadareg._outer.lagrangian import certificates, descent, newton, penalties, scaling, verdict
from jaxadareg._outer.lagrangian.agenda import Agenda
from jaxadareg._outer.lagrangian.descent import Orders
from jaxadareg._outer.lagrangian.log import Log
from jaxadareg._outer.lagrangian.optimality import Estimate, Measures, assess
from jaxadareg._outer.lagrangian.subproblem import Outcome, Subproblem
from jaxadareg._outer.lagrangian.verdict import Errors, Evidence
from jaxadareg._solvers.base import Solver

# A round needs this many evaluations, and may take this many, plus half of all before it.
_LEAST_EVALS, _ROUND_EVALS = 5, 300
# A stall is put down to rounding within this factor of the noise.
_NEAR_FLOOR = 300


class Task(NamedTuple):
    """What stays the same in all rounds."""

    problem: CompositeObjective
    solver: Solver
    tolerances: Tolerances
    max_evals: Array
    is_valid: Array
    uses_newton: bool
    unroll: int | None


class Run(NamedTuple):
    subproblem: Subproblem
    subgrad: PyTree  # near ∂Ψ at the centre
    state: Any  # the solver's last
    evidence: Evidence
    agenda: Agenda
    log: Log
    status: Array


def run(task: Task, x0: PyTree, duals: Rows, sensitivity: Array, log: Log) -> Run:
    zero = jnp.zeros_like(sensitivity)
    x0, unknown = onto_domain(task.problem.plain.term, x0, None), zero + jnp.inf
    units = scaling.uniform(x0, duals)
    first = Run(
        subproblem=Subproblem(x0, duals, units, zero + 1, zero + penalties.DAMPING),
        subgrad=tree.zeros_like(x0),
        state=task.solver.blank_state(task.problem.plain, x0, task.solver.warm_start(x0)),
        evidence=verdict.no_evidence(Estimate(x0, duals, zero, unknown, unknown), sensitivity),
        agenda=Agenda.first(zero, newton.evals_before(x0) if task.uses_newton else NEVER),
        log=log,
        status=jnp.asarray(RUNNING),
    )
    turn = functools.partial(_turn, task)
    last = varying.while_loop(lambda now: now.status == RUNNING, turn, first)
    return last._replace(log=last.log.reported(_reading(last)))


def _turn(task: Task, now: Run) -> Run:
    has_budget = now.log.num_evals + scaling.MOST_EVALS + _LEAST_EVALS <= task.max_evals
    now = once_if((now.agenda.leeway < 0) & has_budget, functools.partial(_rescaled, task), now)

    agenda, spent, polish_end = now.agenda, now.log.num_evals, now.evidence.polish_end
    end = jnp.minimum(jnp.where(polish_end > 0, polish_end, NEVER), task.max_evals)
    # One evaluation judges the round, and one may look far ahead.
    orders = Orders(agenda.least_goal, agenda.most_goal, end - spent - 2, _reading(now))
    by_newton = (spent >= agenda.newton_from) & (now.evidence.excess < jnp.inf)
    by_newton &= orders.max_evals >= newton.least_evals(now.subgrad)
    if task.uses_newton:
        carry = once_if(by_newton, functools.partial(_by_newton, task, orders), (now, _blank(now)))
        now, outcome = once_if(~by_newton, functools.partial(_by_solver, task, orders), carry)
    else:
        now, outcome = _by_solver(task, orders, (now, None))
    now = now._replace(log=now.log.spent(outcome.num_evals + 1, outcome.num_steps))
    return _reviewed(task, now, outcome, by_newton)


def _reading(now: Run) -> Reading:
    """The bar shows the relative error."""
    error, excess, none = now.evidence.error, now.evidence.excess, jnp.int32(0)
    error = jnp.fmin(error, 1)
    tolerance = jnp.where(excess < jnp.inf, error / tree.as_unit(excess), 0)
    return Reading(now.status == RUNNING, jnp.ones_like(error), error, tolerance, none, none)


def _rescaled(task: Task, now: Run) -> Run:
    old = now.subproblem
    survey = scaling.measured(task.problem, old.centre, old.duals, old.scaling)
    damping = penalties.DAMPING * survey.penalty
    damping = jnp.where(now.agenda.surveys > 0, jnp.minimum(damping, old.damping), damping)
    # A start that is good enough needs no step.
    share = verdict.targets_for(old.centre).error / 10 if task.tolerances.is_default else 0
    return now._replace(
        subproblem=old._replace(scaling=survey.scaling, penalty=survey.penalty, damping=damping),
        state=task.solver.forgetful(now.state, in_range(8 * survey.penalty)),
        evidence=now.evidence._replace(longest=survey.length, strongest=survey.force),
        agenda=now.agenda.surveyed(survey.length, share * survey.force),
        log=now.log.spent(survey.num_evals),
    )


def _blank(now: Run) -> Outcome:
    (x, duals, _, real, _), none = now.subproblem, jnp.int32(0)
    return Outcome(x, duals, duals, x, (real, real), none > 0, none, none)


def _by_solver(task: Task, orders: Orders, carry: tuple[Run, Any]) -> tuple[Run, Outcome]:
    now, subproblem = carry[0], carry[0].subproblem
    warm = task.solver.warm_start(subproblem.centre, now.state)
    warm = warm._replace(scales=subproblem.scaling.columns)
    budget = jnp.minimum(orders.max_evals, _ROUND_EVALS + now.log.num_evals // 2)
    orders = orders._replace(max_evals=budget)
    outcome, state, log = descent.descend(
        task.solver, task.problem, subproblem, warm, orders, now.log, task.unroll
    )
    return now._replace(state=state, log=log), outcome


def _by_newton(task: Task, orders: Orders, carry: tuple[Run, Any]) -> tuple[Run, Outcome]:
    now = carry[0]
    outcome = newton.descend(task.problem, now.subproblem, now.subgrad, orders)
    return now._replace(log=now.log.reported(orders.reading)), outcome


def _reviewed(task: Task, now: Run, outcome: Outcome, by_newton: Array) -> Run:
    estimate, seen = assess(task.problem, now.subproblem, outcome, now.evidence.landmark)
    is_on_floor = seen.residual <= newton.ON_FLOOR * now.agenda.least_goal
    outcome = outcome._replace(has_arrived=outcome.has_arrived | is_on_floor)
    evidence, errors = verdict.judge(task.tolerances, now.evidence, estimate, seen)
    evidence = verdict.with_polish(task.tolerances, evidence, now.log.num_evals, by_newton)
    # Newton's steps leave the domain of Ψ, where f need not be defined. Then the solver goes on.
    is_void = by_newton & ~estimate.is_finite
    now = now._replace(
        evidence=tree.where(is_void, now.evidence, evidence),
        agenda=now.agenda.with_newton(by_newton & ~outcome.has_arrived, is_void, now.log.num_evals),
    )
    now = _with_status(task, now, estimate, seen, errors, ~estimate.is_finite & ~is_void)
    if task.uses_newton and now.log.history is not None:
        row = history_row(task.problem, now, tree.where(is_void, now.evidence.best, estimate))
        now = now._replace(log=now.log.with_row(row, by_newton))
    return tree.where(is_void, now, _prepared(now, outcome, seen, errors, by_newton))


def history_row(problem: CompositeObjective, now: Run, estimate: Estimate) -> History:
    value = problem.total(estimate.x, estimate.smooth_value)
    return History(estimate.residual, value, now.state.lipschitz, now.state.sigma, *now.log[:2])


def _with_status(
    task: Task, now: Run, estimate: Estimate, seen: Measures, errors: Errors, is_broken: Array
) -> Run:
    problem, subproblem, evidence, last = task.problem, now.subproblem, now.evidence, now.agenda
    is_solved, eps = evidence.excess <= 1, tree.epsilon(estimate.x)
    is_infeasible = ~is_solved & certificates.is_infeasible(problem, subproblem, estimate.x, seen)
    has_leapt = ~is_solved & (seen.length > 3 * last.length) & (last.length > 0)
    has_leapt &= errors.primal <= verdict.targets_for(estimate.x).error
    probe = functools.partial(certificates.is_unbounded, problem, subproblem, estimate, seen)
    is_unbounded = once_if(has_leapt, lambda _: probe(last.residual), has_leapt)
    log = now.log.spent(has_leapt.astype(jnp.int32))

    noise = eps * (1 + subproblem.penalty * errors.length / tree.as_unit(errors.force))
    is_on_floor = jnp.maximum(errors.primal, errors.dual) <= _NEAR_FLOOR * noise
    is_spent = log.num_evals + _LEAST_EVALS > task.max_evals
    is_polished = log.num_evals + _LEAST_EVALS > evidence.polish_end
    statuses = [
        (~task.is_valid | (is_broken & (evidence.excess == jnp.inf)), Status.NONFINITE),
        (is_solved & (is_polished | is_spent | is_broken), Status.CONVERGED),
        (is_infeasible, Status.INFEASIBLE),
        (is_unbounded, Status.DIVERGED),
        (is_broken | (verdict.has_stalled(evidence) & is_on_floor), Status.PRECISION_LIMIT),
        (is_spent, Status.MAX_EVALS),
    ]
    # The last estimate is the proof that there is no solution.
    best = tree.where(is_infeasible | is_unbounded, estimate, evidence.best)
    status = first_that_holds(statuses, RUNNING)
    return now._replace(status=status, log=log, evidence=evidence._replace(best=best))


def _prepared(now: Run, outcome: Outcome, seen: Measures, errors: Errors, by_newton: Array) -> Run:
    """`now`, with the next subproblem."""
    old, fall = now.subproblem, now.agenda.violation / tree.as_unit(seen.violation)
    penalty = penalties.next_penalty(old, outcome, errors, fall, by_newton)
    damping = penalties.next_damping(old, seen)
    lipschitz = in_range(now.state.lipschitz * (penalty / old.penalty))
    return now._replace(
        subproblem=Subproblem(outcome.x, outcome.duals, old.scaling, penalty, damping),
        subgrad=outcome.subgrad,
        state=dataclasses.replace(now.state, lipschitz=lipschitz),
        agenda=now.agenda.after(seen, errors, penalty),
    )
