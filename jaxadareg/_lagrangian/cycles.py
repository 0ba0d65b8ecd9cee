"""The loop over cycles. Each minimises a subproblem, is judged, and sets up the next."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import pool, tree
from jaxadareg._jax.control import NEVER, once_if
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian import (
    certificates,
    descent,
    hessian,
    newton,
    penalties,
    primal_dual,
    scaling,
    step_sizes,
    verdict,
)
from jaxadareg._lagrangian.descent import Orders
from jaxadareg._lagrangian.forces import allowed_error
from jaxadareg._lagrangian.hessian import Hessian
from jaxadareg._lagrangian.optimality import Errors, Estimate, Measures, assess
from jaxadareg._lagrangian.schedule import Schedule
from jaxadareg._lagrangian.step_sizes import StepSizes
from jaxadareg._lagrangian.subproblem import Outcome, Subproblem
from jaxadareg._lagrangian.verdict import Record, Verdict
from jaxadareg._problem.coupling import CompositeObjective, onto_domain
from jaxadareg._problem.metric import divided
from jaxadareg._problem.point import in_range
from jaxadareg._run.history import History
from jaxadareg._run.log import Log
from jaxadareg._run.progress_bar import Reading
from jaxadareg._solvers.shortcuts.memory import forgetting
from jaxadareg._solvers.state import AdaRegState, State, warm_start
from jaxadareg._stop.request import RUNNING, Request, Status, first_that_holds

# A cycle needs this many evaluations, and may take this many, plus half of all before it.
_LEAST_EVALS, _CYCLE_EVALS = 9, 300
# Two evaluations may judge a cycle, and four look far ahead.
_REVIEW_EVALS = 6
# A stall is put down to rounding within this factor of the noise.
_NEAR_FLOOR = 300


class Task(NamedTuple):
    """What stays the same in all cycles."""

    problem: CompositeObjective
    request: Request
    uses_newton: bool
    uses_primal_dual: bool


class Iterate(NamedTuple):
    subproblem: Subproblem
    subgrad: PyTree  # near ∂Ψ at the centre
    state: State  # the solver's last
    hessian: Hessian | None  # Newton's last
    sizes: StepSizes | None  # of the primal-dual steps
    record: Record
    schedule: Schedule
    log: Log
    status: Array

    @property
    def by_primal_dual(self) -> Array:
        """Whether the next cycle is."""
        return jnp.bool_(False) if self.sizes is None else self.sizes.are_in_use


def run(task: Task, x0: PyTree, log: Log) -> Iterate:
    problem, request, duals = task.problem, task.request, task.request.duals
    zero = jnp.zeros((), tree.real_dtype(x0))
    x0, unknown = onto_domain(problem.plain.term, x0, None), zero + jnp.inf
    units = scaling.Scaling(tree.real_ones_like(x0), tree.real_ones_like(duals), zero)
    method = request.solver.method(problem.plain, x0, has_given_scales=True)
    first = Iterate(
        subproblem=Subproblem(x0, duals, units, zero + 1, zero + penalties.DAMPING),
        subgrad=tree.zeros_like(x0),
        state=method.blank_state(x0, request.warm),
        hessian=hessian.blank(x0) if task.uses_newton else None,
        sizes=step_sizes.blank(x0, duals, zero) if task.uses_primal_dual else None,
        record=verdict.no_record(Estimate(x0, duals, zero, unknown, unknown, zero)),
        schedule=Schedule.first(zero, newton.evals_before(x0) if task.uses_newton else NEVER),
        log=log,
        status=jnp.asarray(RUNNING),
    )
    turn = functools.partial(_turn, task)
    size = tree.size((x0, duals))
    return pool.while_loop(lambda now: now.status == RUNNING, turn, first, _place, size)


def _place(now: Iterate) -> Array:
    """In the queue of a batch, where Newton's cycles go together."""
    return jnp.where(now.log.num_evals >= now.schedule.newton_from, -1, now.log.num_evals)


def balanced_units(problem: CompositeObjective, last: Iterate) -> tuple[Array, PyTree]:
    """A penalty, and units of (x, y) in which the Lagrangian's Hessian has blocks of one size."""
    (columns, rows, curvature), best = last.subproblem.scaling, last.record.best.estimate
    force, length = tree.norm(divided(best.duals, rows)), tree.norm(divided(best.x, columns))
    penalty = jnp.minimum(
        scaling.natural_penalty(curvature, force, length), last.subproblem.penalty
    )
    own_rows = last.subproblem.own_envelope(problem, None).rows
    return penalty, (jax.tree.map(jnp.reciprocal, own_rows), tree.scale(penalty, rows))


def _turn(task: Task, now: Iterate) -> Iterate:
    survey_evals = scaling.MOST_EVALS + task.uses_primal_dual * step_sizes.EVALS
    has_budget = now.log.num_evals + survey_evals + _LEAST_EVALS <= task.request.max_evals
    now = once_if((now.schedule.radius < 0) & has_budget, functools.partial(_rescaled, task), now)

    schedule, spent, polish_end = now.schedule, now.log.num_evals, now.record.polish_end
    end = jnp.minimum(jnp.where(polish_end > 0, polish_end, NEVER), task.request.max_evals)
    goals = schedule.least_goal, schedule.most_goal, schedule.stiffness
    orders = Orders(*goals, now.record.best.excess, end - spent - _REVIEW_EVALS, reading(now))
    by_newton = (spent >= schedule.newton_from) & (now.record.best.excess < jnp.inf)
    by_newton &= orders.max_evals >= newton.least_evals(now.subgrad)
    by_shortcut = by_newton | now.by_primal_dual
    if task.uses_newton or task.uses_primal_dual:
        shortcut = functools.partial(_by_newton if task.uses_newton else _by_primal_dual, task)
        carry = once_if(by_shortcut, lambda pair: shortcut(orders, pair[0]), (now, _blank(now)))
        now, outcome = once_if(~by_shortcut, lambda pair: _by_solver(task, orders, pair[0]), carry)
    else:
        now, outcome = _by_solver(task, orders, now)
    now = now._replace(log=now.log.spent(outcome.num_evals, outcome.num_steps))
    return _reviewed(task, now, outcome, by_newton, by_shortcut)


def reading(now: Iterate) -> Reading:
    """The bar shows the relative error."""
    error, excess = jnp.fmin(now.record.error, 1), now.record.best.excess
    tolerance = jnp.where(excess < jnp.inf, error / tree.as_unit(excess), 0)
    return Reading(jnp.ones_like(error), error, tolerance)


def _rescaled(task: Task, now: Iterate) -> Iterate:
    old = now.subproblem
    ones = tree.real_ones_like(old.scaling)
    known = tree.where(now.schedule.radius == -jnp.inf, ones, old.scaling)
    survey = scaling.measured(task.problem, old.centre, old.duals, known)
    damping = penalties.DAMPING * survey.penalty
    damping = jnp.where(now.schedule.surveys > 0, jnp.minimum(damping, old.damping), damping)
    # A start that is good enough needs no step.
    tolerance = verdict.allowed_residual(task.request.tolerances, old.centre, survey.force)
    L = in_range(8 * survey.penalty)
    state = replace(now.state, lipschitz=L, sigma=L)
    if isinstance(state, AdaRegState):
        state = replace(state, memory=forgetting(state.memory))
    new = old._replace(scaling=survey.scaling, penalty=survey.penalty, damping=damping)
    now = now._replace(
        subproblem=new,
        state=state,
        sizes=now.sizes and step_sizes.measured(task.problem, new, now.sizes),
        schedule=now.schedule.surveyed(survey.length, tolerance / 10, survey.penalty),
    )
    evals = survey.num_evals + step_sizes.EVALS * now.by_primal_dual.astype(jnp.int32)
    return now._replace(log=now.log.spent(evals))


def _blank(now: Iterate) -> Outcome:
    (x, duals, _, real, _), none = now.subproblem, jnp.int32(0)
    return Outcome(x, x, duals, duals, x, (real, real), real, none > 0, none, none)


def _rationed(orders: Orders, now: Iterate) -> Orders:
    """A long cycle must not hold up Newton's turn."""
    spent = now.log.num_evals
    more = jnp.clip(now.schedule.newton_from - spent, 0, spent // 2)
    budget = jnp.minimum(orders.max_evals, _CYCLE_EVALS + more)
    return orders._replace(max_evals=budget)


def _by_solver(task: Task, orders: Orders, now: Iterate) -> tuple[Iterate, Outcome]:
    subproblem = now.subproblem
    warm = warm_start(subproblem.centre, task.request.solver.keeps_pairs, now.state)
    warm = warm._replace(scales=subproblem.scaling.columns)
    outcome, state, log = descent.descend(
        task.problem, subproblem, task.request, warm, _rationed(orders, now), now.log
    )
    return now._replace(state=state, log=log), outcome


def _by_newton(task: Task, orders: Orders, now: Iterate) -> tuple[Iterate, Outcome]:
    assert now.hessian is not None
    outcome, used = newton.descend(task.problem, now.subproblem, now.subgrad, now.hessian, orders)
    return now._replace(hessian=used, log=now.log.reported(orders.reading)), outcome


def _by_primal_dual(task: Task, orders: Orders, now: Iterate) -> tuple[Iterate, Outcome]:
    assert now.sizes is not None
    orders = _rationed(orders, now)
    outcome, sizes, log = primal_dual.descend(
        task.problem, now.subproblem, now.sizes, orders, now.log, task.request.unroll
    )
    x = tree.where(outcome.slack[0] == 0, outcome.x, now.state.point.x)
    state = replace(now.state, point=now.state.point._replace(x=x))
    return now._replace(sizes=sizes, state=state, log=log), outcome


def _reviewed(
    task: Task, now: Iterate, outcome: Outcome, by_newton: Array, by_shortcut: Array
) -> Iterate:
    estimate, errors, seen = assess(task.problem, now.subproblem, outcome, now.record.longest)
    now, tolerances = now._replace(log=now.log.spent(seen.num_evals)), task.request.tolerances
    is_on_floor = seen.residual <= newton.floor_of(now.schedule.least_goal)
    outcome = outcome._replace(has_arrived=outcome.has_arrived | is_on_floor)
    columns = now.subproblem.scaling.columns
    record, last = verdict.judge(tolerances, now.record, estimate, errors, seen, columns)
    record = verdict.with_polish(tolerances, record, now.log.num_evals, by_newton)
    # A shortcut can leave the domain of Ψ, where f need not be defined. Then the solver goes on.
    is_void = by_shortcut & ~estimate.is_finite
    now = now._replace(
        record=tree.where(is_void, now.record, record),
        schedule=now.schedule.with_newton(
            by_newton & ~outcome.has_arrived, is_void, now.log.num_evals
        ),
    )
    goes_on = outcome.has_arrived & (record.idle_cycles == 0) & ~is_void
    now = now._replace(sizes=now.sizes and now.sizes.unless_ended(goes_on))
    now = _with_status(task, now, outcome, last, seen, errors, ~estimate.is_finite & ~is_void)
    if task.uses_newton and now.log.history is not None:
        shown = tree.where(is_void, now.record.best.estimate, estimate)
        now = now._replace(log=now.log.with_row(history_row(task.problem, now, shown), by_newton))
    return tree.where(is_void, now, _prepared(now, outcome, seen, errors, last.excess, by_newton))


def history_row(problem: CompositeObjective, now: Iterate, estimate: Estimate) -> History:
    value = problem.total(estimate.x, estimate.smooth_value)
    return History(estimate.residual, value, now.state.lipschitz, now.state.sigma, *now.log[:2])


def _with_status(
    task: Task,
    now: Iterate,
    outcome: Outcome,
    last: Verdict,
    seen: Measures,
    errors: Errors,
    is_broken: Array,
) -> Iterate:
    problem, subproblem, record, estimate = task.problem, now.subproblem, now.record, last.estimate
    is_solved, eps = record.best.excess <= 1, tree.epsilon(estimate.x)
    # Primal-dual cycles go on only while the violation falls.
    is_in_doubt = ~is_solved & ~now.by_primal_dual
    proof = functools.partial(certificates.is_infeasible, problem, subproblem, outcome, seen)
    is_infeasible = once_if(is_in_doubt, lambda _: proof(), is_in_doubt)
    has_tripled = ~is_solved & (seen.length > 3 * now.schedule.length) & (now.schedule.length > 0)
    has_tripled &= seen.violation <= allowed_error(estimate.x) * seen.length
    probe = functools.partial(certificates.is_unbounded, problem, subproblem, estimate, seen)
    is_unbounded = once_if(has_tripled, lambda _: probe(), has_tripled)
    log = now.log.spent(4 * has_tripled.astype(jnp.int32))

    noise = eps * (1 + subproblem.penalty * seen.length / tree.as_unit(errors.force))
    is_on_floor = errors.dual <= _NEAR_FLOOR * noise
    is_on_floor &= seen.violation <= _NEAR_FLOOR * noise * seen.length
    is_spent = log.num_evals + _LEAST_EVALS > task.request.max_evals
    is_polished = log.num_evals + _LEAST_EVALS > record.polish_end
    statuses = [
        (~task.request.is_valid | (is_broken & (record.best.excess == jnp.inf)), Status.NONFINITE),
        (is_solved & (is_polished | is_spent | is_broken), Status.CONVERGED),
        (is_infeasible, Status.INFEASIBLE),
        (is_unbounded, Status.DIVERGED),
        (is_broken | (verdict.has_stalled(record) & is_on_floor), Status.PRECISION_LIMIT),
        (is_spent, Status.MAX_EVALS),
    ]
    # The last estimate is the proof that there is no solution.
    best = tree.where(is_infeasible | is_unbounded, last, record.best)
    status = first_that_holds(statuses, RUNNING)
    return now._replace(status=status, log=log, record=record._replace(best=best))


def _prepared(
    now: Iterate, outcome: Outcome, seen: Measures, errors: Errors, excess: Array, by_newton: Array
) -> Iterate:
    """`now`, with the next subproblem."""
    old, fall = now.subproblem, now.schedule.violation / tree.as_unit(seen.violation)
    penalty = penalties.next_penalty(old, outcome, errors, seen, fall, by_newton)
    damping = penalties.next_damping(old, errors, seen)
    lipschitz = in_range(now.state.lipschitz * (penalty / old.penalty))
    return now._replace(
        subproblem=Subproblem(outcome.x, outcome.duals, old.scaling, penalty, damping),
        subgrad=outcome.subgrad,
        state=replace(now.state, lipschitz=lipschitz),
        schedule=now.schedule.after(seen, errors, excess, penalty, old.scaling.curvature),
    )
