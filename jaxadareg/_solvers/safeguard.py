"""AdaReg's safeguard: Algorithm 4, where a shortcut may end a stage before a round is run.

docs/algorithms.md argues which of the paper's bounds carry over.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import NEVER
from jaxadareg._problem.point import in_range
from jaxadareg._solvers import phases, start
from jaxadareg._solvers.paper import adaapg, radaapg
from jaxadareg._solvers.paper.apg_iter import Step, apg_iter, descends
from jaxadareg._solvers.paper.bounds import largest_sigma, round_steps
from jaxadareg._solvers.phases import Job, Phase, Proposal, Setup, Trial
from jaxadareg._solvers.settings import Number, Settings
from jaxadareg._solvers.shortcuts.memory import forgetting
from jaxadareg._solvers.state import AdaRegState

# Before each printed round, the shortcut earns this many times Lemma 4.1's bound on that round.
ALLOWANCE = 16
# It starts with this many steps in hand. Under vmap, a round for one member holds up the others.
FIRST_CREDIT = 3000


def pending(state: AdaRegState) -> Array:
    phase = jnp.where(state.round.weight > 0, phases.APG_ITER, phases.CHECK)
    return jnp.where(state.num_steps >= state.deadline, phase, phases.READY)


class Safeguard(NamedTuple):
    settings: Settings
    theta: Number

    def phases(self) -> Sequence[Phase]:
        return (
            start.start(self.settings),
            start.secant_search(self.settings, self._begun),
            apg_iter(self.settings, self._stepped, descends),
            Phase(phases.CHECK, _propose_check, self._checked),
        )

    def in_new_metric(self, state: AdaRegState, size: Array) -> AdaRegState:
        """The stages begin anew from the same anchor. The point has this `size` in the new norm."""
        L = in_range(2 * state.curvature)
        return replace(
            state,
            point=state.point._replace(size=size),
            lipschitz=L,
            sigma=self._first_sigma(L),
            round=state.round._replace(weight=jnp.zeros_like(L), lipschitz=L),
            goal=jnp.full_like(L, jnp.finfo(L.dtype).max),  # `jax_debug_infs` would stop at ∞.
            deadline=state.num_steps + jnp.minimum(state.deadline - state.num_steps, FIRST_CREDIT),
        )

    def _first_sigma(self, lipschitz: Array) -> Array:
        """An earlier solve's σ could be of any size, and the bound needs it to be large."""
        estimate = self.theta * largest_sigma(lipschitz, self.settings.beta)
        return adaapg.first_sigma(self.settings, estimate, None)

    def _begun(self, setup: Setup, job: Job[AdaRegState], trial: Trial) -> AdaRegState:
        state = adaapg.at_first_step(self.settings, job.state, trial, None)
        state = radaapg.at_first_stage(self.settings, self.theta, state, trial)
        sigma = self._first_sigma(trial.lipschitz)
        return replace(state, sigma=sigma, anchor_value=trial.point.value)

    def _stepped(self, setup: Setup, state: AdaRegState, step: Step) -> AdaRegState:
        """After an APGIter. When its round ends, the shortcut goes on."""
        # T_M(x_{k+1}) has been evaluated, and is no higher than x_{k+1}.
        lower = step._replace(iterate=step.output)
        state, has_failed = adaapg.judged(self.settings, setup, state, lower, state.goal)
        is_reached = radaapg.reaches_goal(state, step)
        return replace(
            radaapg.next_stage_if_due(self.theta, state, step),
            anchor_value=jnp.where(is_reached, state.point.value, state.anchor_value),
            deadline=jnp.where(is_reached | has_failed, self._extended(state, 1), state.deadline),
            memory=forgetting(state.memory),
        )

    def _extended(self, state: AdaRegState, lots: Array | int) -> Array:
        """The deadline after `lots` more allowances."""
        steps = round_steps(state.round.lipschitz, state.sigma, self.settings.beta)
        credit = jnp.fmin(jnp.fmax(lots * ALLOWANCE * steps, 1), NEVER // 2).astype(jnp.int32)
        return state.num_steps + jnp.minimum(credit, NEVER - state.num_steps)

    def _checked(self, setup: Setup, job: Job[AdaRegState], trial: Trial) -> Job:
        """When its credit has run out, pay the shortcut for the stages that it has ended.

        A point that convexity shows to be no higher than the anchor takes its place. If it has not
        reached the goal, a printed round starts from there.
        """
        state, point, noise = job.state, trial.point, trial.value_noise(job.work.held)
        rise = point.value - state.anchor_value + trial.in_units_of_f(trial.subgrad_from_anchor)
        is_lower = point.is_finite & jnp.isfinite(noise) & (rise <= noise)
        round_ = state.round._replace(anchor=point.x)
        state = tree.where(is_lower, replace(state, round=round_, anchor_value=point.value), state)

        stages = jnp.floor(jnp.log(trial.residual / state.goal) / jnp.log(self.theta)) + 1
        is_counted = jnp.isfinite(stages) & (state.goal < jnp.finfo(stages.dtype).max)
        deadline = self._extended(state, jnp.where(is_counted, stages, 1))
        paid = replace(state, goal=self.theta * trial.residual, deadline=deadline)
        is_reached = is_lower & (trial.residual < state.goal)
        phase = jnp.where(is_reached, phases.READY, phases.APG_ITER)
        return job.going_on(tree.where(is_reached, paid, state), phase=phase, count=jnp.int32(0))


def _propose_check(setup: Setup, job: Job) -> Proposal:
    return phases.gradient_step(job, jnp.maximum(job.state.lipschitz, job.state.round.lipschitz))
