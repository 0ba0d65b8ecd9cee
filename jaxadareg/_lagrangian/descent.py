"""A cycle by the solver: steps on a subproblem, until its residual has fallen by a fixed share."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._lagrangian.subproblem import Outcome, Subproblem, as_objective
from jaxadareg._problem.coupling import CompositeObjective
from jaxadareg._run.log import Log
from jaxadareg._run.loop import Run, Stop, run
from jaxadareg._run.progress_bar import Reading
from jaxadareg._solvers import phases
from jaxadareg._solvers.phases import Setup, Work
from jaxadareg._solvers.state import Limits, State, WarmStart
from jaxadareg._stop.request import Request

_FALL = 0.15


class Orders(NamedTuple):
    """What a cycle is told, besides its subproblem."""

    least_goal: Array  # a scaled residual that is small enough in any case
    most_goal: Array  # one that must be reached, however high the cycle starts
    stiffness: Array  # a penalty that is on a par with the forces
    excess: Array  # the factor by which the errors must still fall
    max_evals: Array
    reading: Reading  # for the progress bar

    def goal(self, proposed: Array) -> Array:
        return jnp.maximum(jnp.minimum(proposed, self.most_goal), self.least_goal)


@dataclasses.dataclass
class _AtGoal(Stop[Array]):
    """Its note is the goal for the scaled residual, which it sets at the start."""

    orders: Orders
    is_euclidean: bool  # The printed solvers know only that residual, which is the smaller.

    def is_over(self, now: Run) -> Array:
        state, evals = now.state, now.state.num_evals
        is_short = ~(state.point.scaled_residual <= now.notes) & (evals < self.orders.max_evals)
        return (evals > 0) & ~(is_short & jnp.isfinite(state.residual))

    def limits(self, now: Run) -> Limits:
        return Limits(now.notes if self.is_euclidean else jnp.inf, now.notes, self.orders.max_evals)

    def after_phase(self, now: Run, setup: Setup, ran: Array, work: Work) -> Run:
        first_goal = self.orders.goal(_FALL * now.state.point.scaled_residual)
        return now._replace(notes=jnp.where(ran == phases.START, first_goal, now.notes))

    def reading(self, now: Run) -> Reading:
        return self.orders.reading


def descend(
    problem: CompositeObjective,
    subproblem: Subproblem,
    request: Request,
    warm: WarmStart,
    orders: Orders,
    log: Log,
) -> tuple[Outcome, State, Log]:
    """The outcome, the solver's last state, and the log with the cycle's steps in it."""
    objective, x = as_objective(problem, subproblem), subproblem.centre
    # Scales of the solver's own would change with the rows that bind.
    method = request.solver.method(objective, x, has_given_scales=True)
    method = method._replace(phases=[p for p in method.phases if p.code != phases.EQUILIBRATE])
    first = Run(method.blank_state(x, warm), jnp.zeros_like(subproblem.penalty), log)
    stop = _AtGoal(orders, is_euclidean=not method.fast_steps)
    state, goal, log = run(method, objective, stop, first, warm, request.unroll)

    point = state.point
    parts = subproblem.envelope(problem).split(problem.coupling.forward(point.x))
    outcome = Outcome(
        x=point.x,
        anchor=point.x,
        target=parts.target,
        duals=parts.duals,
        subgrad=tree.scale(-1, point.grad),
        slack=(point.residual, point.scaled_residual),
        next_step=jnp.full_like(goal, jnp.inf),
        has_arrived=point.scaled_residual <= goal,
        num_evals=state.num_evals,
        num_steps=state.num_steps,
    )
    return outcome, state, log
