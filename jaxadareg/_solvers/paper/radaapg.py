"""Algorithm 4, rAdaAPG: stages of AdaAPG, each cutting the gradient mapping norm by θ."""

import functools
from dataclasses import replace
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers import equilibration, phases, start
from jaxadareg._solvers.paper import adaapg
from jaxadareg._solvers.paper.apg_iter import Step, apg_iter, descends_by_value
from jaxadareg._solvers.paper.bounds import largest_sigma
from jaxadareg._solvers.paper.pg_iter import next_lipschitz, pg_iter
from jaxadareg._solvers.phases import Job, Phase, Setup, Trial
from jaxadareg._solvers.settings import Method, Number, Settings
from jaxadareg._solvers.state import RAdaAPGState, WarmStart, blank_fields

R = TypeVar("R", bound=RAdaAPGState)


def method(settings: Settings, theta: Number) -> Method[RAdaAPGState]:
    def begun(setup: Setup, job: Job, trial: Trial) -> RAdaAPGState:
        state = adaapg.at_first_step(settings, job.state, trial, setup.warm)
        return at_first_stage(settings, theta, state, trial)

    def stepped(setup: Setup, state: RAdaAPGState, step: Step) -> RAdaAPGState:
        state, _ = adaapg.judged(settings, setup, state, step, state.goal)
        return next_stage_if_due(theta, state, step)

    parts = (
        *start.searches(
            settings, begun, _looking_ahead if settings.sigma_init is None else Job.ended
        ),
        Phase(phases.LOOK_AHEAD, start.propose_search, functools.partial(_with_sigma, settings)),
        apg_iter(settings, stepped, descends_by_value),
        equilibration.phase(),
    )
    return Method(_blank_state, parts, adaapg.always_apg_iter)


def _blank_state(x0: PyTree, warm: WarmStart) -> RAdaAPGState:
    fields = blank_fields(x0, warm)
    return RAdaAPGState(**fields, goal=fields["first_mapping_norm"])


def at_first_stage(settings: Settings, theta: Number, state: R, trial: Trial) -> R:
    """Line 1."""
    x, L = trial.point.x, next_lipschitz(settings, state.lipschitz)
    round_ = state.round._replace(anchor=x, x=x, lipschitz=L)
    return replace(state, round=round_, goal=theta * trial.mapping_norm)


def next_stage_if_due(theta: Number, state: R, step: Step) -> R:
    """Line 4, and the start of line 5 from `state.point`."""
    round_ = state.round._replace(anchor=state.point.x, weight=jnp.zeros_like(state.goal))
    restarted = replace(state, round=round_, goal=theta * step.mapping_norm)
    return tree.where(reaches_goal(state, step), restarted, state)


def reaches_goal(state: RAdaAPGState, step: Step) -> Array:
    return jnp.isfinite(step.mapping_norm) & (step.mapping_norm <= state.goal)


def _looking_ahead(job: Job) -> Job:
    point, L = job.state.point, job.state.round.lipschitz
    phase = jnp.where(jnp.isfinite(point.residual), phases.LOOK_AHEAD, phases.READY)
    return job.going_on(phase=phase, count=jnp.int32(0), held=point, lipschitz=L)


def _with_sigma(settings: Settings, setup: Setup, job: Job[RAdaAPGState], trial: Trial) -> Job:
    """Corollary 4.5's σ, from one more PGIter. It is capped because its denominator can be 0."""
    job, passes, is_done = pg_iter(settings, job, trial)
    share = jnp.fmin(job.state.goal / trial.mapping_norm, 1)
    estimate = largest_sigma(trial.lipschitz, settings.beta) * share
    sigma = jnp.where(passes, adaapg.first_sigma(settings, estimate, setup.warm), job.state.sigma)
    job = job.going_on(replace(job.state, sigma=sigma))
    return tree.where(is_done, job.ended(), job)
