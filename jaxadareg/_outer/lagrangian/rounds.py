"""The loop over rounds. Each minimises a subproblem, is judged, and sets up the next."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._core.coupling import CompositeObjective, onto_domain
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
from jaxadareg._outer.lagrangian.descent import Orders
from jaxadareg._outer.lagrangian.log import Log
from jaxadareg._outer.lagrangian.optimality import Estimate, Measures, assess
from jaxadareg._outer.lagrangian.subproblem import Outcome, Subproblem
from jaxadareg._outer.lagrangian.verdict import Errors, Evidence
from jaxadareg._solvers.base import Solver

# A round needs this many evaluations, and may take this many, plus half of all before it.
_LEAST_EVALS, _ROUND_EVALS = 5, 300
# The scales are measured again when x has moved by its length, unless it is still this infeasible.
_MOST_MEASURES, _FAR_FROM_FEASIBLE = 5, 0.3
# After so many rounds in a row that fail, Newton's method rests until the work has grown as much.
_NEWTON_FAILURES = 3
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


class Agenda(NamedTuple):
    """What the next round is to do."""

    measures_left: Array
    leeway: Array  # how far x may still move before the scales are stale; negative if they are
    newton_from: Array  # a count of evaluations
    newton_failures: Array
    goals: tuple[Array, Array]  # the least and the most, as in `Orders`
    violation: Array  # of the last round, scaled
    length: Array


class Run(NamedTuple):
    subproblem: Subproblem
    subgrad: PyTree  # near ∂Ψ at the centre
    state: Any  # the solver's last
    evidence: Evidence
    agenda: Agenda
    log: Log
    status: Array


def run(task: Task, x0: PyTree, duals: PyTree, sensitivity: Array, log: Log) -> Run:
    problem, zero = task.problem, jnp.zeros_like(sensitivity)
    x0, unknown = onto_domain(problem.plain.term, x0, None), zero + jnp.inf
    state = task.solver.blank_state(problem.plain, x0, task.solver.warm_start(x0))
    newton_from = jnp.int32(newton.evals_before(x0) if task.uses_newton else NEVER)
    first = Run(
        subproblem=Subproblem(x0, duals, scaling.uniform(x0, duals), zero + 1, zero + 1),
        subgrad=tree.zeros_like(x0),
        state=state,
        evidence=verdict.no_evidence(Estimate(x0, duals, zero, unknown, unknown), sensitivity),
        agenda=Agenda(
            jnp.int32(_MOST_MEASURES),
            zero - 1,
            newton_from,
            jnp.int32(0),
            (zero, unknown),
            unknown,
            zero,
        ),
        log=log,
        status=jnp.asarray(RUNNING),
    )
    last = varying.while_loop(
        lambda now: now.status == RUNNING, functools.partial(_turn, task), first
    )
    return last._replace(log=last.log.reported(_reading(last)))


def _turn(task: Task, now: Run) -> Run:
    evals_left = task.max_evals - now.log.num_evals
    is_stale = (now.agenda.leeway < 0) & (evals_left >= scaling.MOST_EVALS + _LEAST_EVALS)
    now = once_if(is_stale, functools.partial(_rescaled, task), now)

    spent, polish_end = now.log.num_evals, now.evidence.polish_end
    # One evaluation judges the round, and one may look far ahead.
    evals_left = jnp.where(polish_end > 0, jnp.minimum(polish_end, task.max_evals), task.max_evals)
    orders = Orders(*now.agenda.goals, evals_left - spent - 2, _reading(now))
    by_newton = (spent >= now.agenda.newton_from) & (now.agenda.violation < jnp.inf)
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
    error, tolerance = jnp.fmin(error, 1), jnp.nan_to_num(error / excess)
    return Reading(now.status == RUNNING, jnp.ones_like(error), error, tolerance, none, none)


def _rescaled(task: Task, now: Run) -> Run:
    old, evidence = now.subproblem, now.evidence
    new, penalty, length, force, evals = scaling.measured(
        task.problem, old.centre, old.duals, old.scaling
    )
    is_first = now.agenda.measures_left == _MOST_MEASURES
    damping = jnp.minimum(penalties.DAMPING * penalty, jnp.where(is_first, jnp.inf, old.damping))
    # A start that is good enough needs no step.
    least_goal = verdict.targets_for(old.centre).error * force / 10
    return now._replace(
        subproblem=old._replace(scaling=new, penalty=penalty, damping=damping),
        state=task.solver.forgetful(now.state, in_range(8 * penalty)),
        evidence=evidence._replace(longest=length, strongest=force),
        agenda=now.agenda._replace(
            measures_left=now.agenda.measures_left - 1,
            leeway=length,
            goals=(jnp.where(task.tolerances.is_default, least_goal, 0), least_goal + jnp.inf),
            violation=jnp.where(is_first, jnp.inf, jnp.finfo(length.dtype).max).astype(
                length.dtype
            ),
            length=length,
        ),
        log=now.log.spent(evals),
    )


def _blank(now: Run) -> Outcome:
    (x, duals, _, zero, _), none = now.subproblem, jnp.int32(0)
    return Outcome(x, duals, duals, x, (zero, zero), none > 0, none, none)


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
    is_finite = jnp.isfinite(estimate.residual + estimate.violation)
    evidence, errors = verdict.judge(task.tolerances, now.evidence, estimate, seen)
    evidence = verdict.with_polish(task.tolerances, evidence, now.log.num_evals, by_newton)
    # Newton's steps leave the domain of Ψ, where f need not be defined. Then the solver goes on.
    is_kept = is_finite | ~by_newton
    now = now._replace(evidence=tree.where(is_kept, evidence, now.evidence))
    now = _with_status(task, now, estimate, seen, errors, is_kept)
    if task.uses_newton and now.log.history is not None:
        row = history_row(task.problem, now, estimate)
        now = now._replace(log=now.log.with_row(row, by_newton & is_kept))

    agenda = now.agenda
    failures = jnp.where(outcome.has_arrived | ~by_newton, 0, agenda.newton_failures + 1)
    rests = (failures >= _NEWTON_FAILURES) | ~is_kept
    later = _NEWTON_FAILURES * jnp.minimum(now.log.num_evals, NEVER // _NEWTON_FAILURES)
    agenda = agenda._replace(
        newton_from=jnp.where(rests, later, agenda.newton_from), newton_failures=failures
    )
    now = now._replace(agenda=agenda)
    return tree.where(is_kept, _prepared(task, now, outcome, seen, errors, by_newton), now)


def history_row(problem: CompositeObjective, now: Run, estimate: Estimate) -> History:
    value = problem.total(estimate.x, estimate.smooth_value)
    return History(estimate.residual, value, now.state.lipschitz, now.state.sigma, *now.log[:2])


def _with_status(
    task: Task, now: Run, estimate: Estimate, seen: Measures, errors: Errors, is_kept: Array
) -> Run:
    problem, subproblem, evidence = task.problem, now.subproblem, now.evidence
    is_solved, eps = evidence.excess <= 1, tree.epsilon(estimate.x)
    is_infeasible = ~is_solved & certificates.is_infeasible(problem, subproblem, estimate.x, seen)
    has_leapt = ~is_solved & (seen.length > 3 * now.agenda.length) & (now.agenda.length > 0)
    has_leapt &= errors.primal <= verdict.targets_for(estimate.x).error
    is_unbounded = once_if(
        has_leapt,
        lambda _: certificates.is_unbounded(problem, subproblem, estimate, seen),
        has_leapt,
    )
    log = now.log.spent(has_leapt.astype(jnp.int32))

    noise = eps * (1 + subproblem.penalty * errors.length / tree.as_unit(errors.force))
    is_on_floor = jnp.maximum(errors.primal, errors.dual) <= _NEAR_FLOOR * noise
    is_spent = log.num_evals + _LEAST_EVALS > task.max_evals
    is_polished = log.num_evals + _LEAST_EVALS > evidence.polish_end
    is_finite = jnp.isfinite(estimate.residual + estimate.violation) | ~is_kept
    statuses = [
        (~task.is_valid | (evidence.excess == jnp.inf) & ~is_finite, Status.NONFINITE),
        (is_solved & (is_polished | is_spent | ~is_finite), Status.CONVERGED),
        (is_infeasible, Status.INFEASIBLE),
        (is_unbounded, Status.DIVERGED),
        (~is_finite | (verdict.has_stalled(evidence) & is_on_floor), Status.PRECISION_LIMIT),
        (is_spent, Status.MAX_EVALS),
    ]
    # The last estimate is the proof that there is no solution.
    best = tree.where(is_infeasible | is_unbounded, estimate, evidence.best)
    status = first_that_holds(statuses, RUNNING)
    return now._replace(status=status, log=log, evidence=evidence._replace(best=best))


def _prepared(
    task: Task, now: Run, outcome: Outcome, seen: Measures, errors: Errors, by_newton: Array
) -> Run:
    """`now`, with the next subproblem."""
    old, agenda, eps = now.subproblem, now.agenda, tree.epsilon(outcome.x)
    fall = agenda.violation / tree.as_unit(seen.violation)
    penalty = penalties.next_penalty(old, outcome, errors, fall, by_newton)
    new = Subproblem(
        outcome.x, outcome.duals, old.scaling, penalty, penalties.next_damping(old, seen)
    )
    leeway = jnp.minimum(agenda.leeway - seen.travel, agenda.leeway + seen.length - agenda.length)
    may_measure = (agenda.measures_left > 0) & (errors.primal < _FAR_FROM_FEASIBLE)
    # Once the violation is small enough, one long round ends the solve.
    allowed = jnp.maximum(errors.gap, errors.dual) / tree.as_unit(errors.excess)
    is_last = (errors.gap <= allowed) & (errors.excess > 1)
    last_goal = jnp.where(is_last, 0.7 * allowed * errors.force, jnp.inf)
    agenda = agenda._replace(
        leeway=jnp.where(may_measure, leeway, jnp.maximum(leeway, 0)),
        goals=(eps * (penalty * seen.length + seen.force) / 4, last_goal),
        violation=seen.violation,
        length=seen.length,
    )
    lipschitz = in_range(now.state.lipschitz * (penalty / old.penalty))
    state = dataclasses.replace(now.state, lipschitz=lipschitz)
    return now._replace(subproblem=new, subgrad=outcome.subgrad, state=state, agenda=agenda)
