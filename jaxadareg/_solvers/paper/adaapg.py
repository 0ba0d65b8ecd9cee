"""Algorithm 3, AdaAPG: rounds of APGIter from one anchor, with σ shrinking between them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._problem.point import in_range
from jaxadareg._solvers import equilibration, phases, start
from jaxadareg._solvers.paper.apg_iter import Step, apg_iter
from jaxadareg._solvers.paper.bounds import largest_sigma
from jaxadareg._solvers.phases import Job, Setup, Trial
from jaxadareg._solvers.settings import Method, Number, Settings
from jaxadareg._solvers.state import AdaAPGState, Limits, S, State, WarmStart, blank_fields


def method(settings: Settings) -> Method[AdaAPGState]:
    def begun(setup: Setup, job: Job, trial: Trial) -> State:
        """Corollary 4.3. Only the step's M is used: the first round starts from x0 and L_{-1}."""
        state, x0 = at_first_step(settings, job.state, trial, setup.warm), job.work.held.x
        L = trial.lipschitz if settings.lipschitz_init is None else settings.lipschitz_init
        L = jnp.asarray(L)
        return replace(state, lipschitz=L, round=state.round._replace(anchor=x0, x=x0, lipschitz=L))

    def stepped(setup: Setup, state: AdaAPGState, step: Step) -> AdaAPGState:
        return judged(settings, setup, state, step, 0.0)[0]

    parts = *start.searches(settings, begun), apg_iter(settings, stepped), equilibration.phase()
    return Method(lambda x0, warm: AdaAPGState(**blank_fields(x0, warm)), parts, always_apg_iter)


def always_apg_iter(state: S, limits: Limits) -> tuple[S, Array]:
    return state, jnp.asarray(phases.APG_ITER)


def at_first_step(settings: Settings, state: S, trial: Trial, warm: WarmStart | None) -> S:
    """The state if `trial` is the first step T_M(x0)."""
    return replace(
        state,
        point=trial.point,
        lipschitz=trial.lipschitz,
        sigma=first_sigma(settings, largest_sigma(trial.lipschitz, settings.beta), warm),
        first_mapping_norm=trial.euclidean_mapping_norm,
    )


def first_sigma(settings: Settings, estimate: Array, warm: WarmStart | None) -> Array:
    if settings.sigma_init is not None:
        return jnp.asarray(settings.sigma_init)
    if warm is not None:
        estimate = jnp.where(warm.is_warm, jnp.fmin(warm.sigma, estimate), estimate)
    return in_range(estimate)


def judged(settings: Settings, setup: Setup, state: S, step: Step, goal: Number) -> tuple[S, Array]:
    """Lines 7 to 10 with ε = `goal`, and whether the round has failed."""
    is_output = step.has_output & (step.mapping_norm <= jnp.maximum(goal, setup.limits.tolerance))
    point = tree.where(is_output, step.output, step.iterate)
    # Line 10, times σ, and then lines 3 and 4.
    has_failed = state.round.weight >= 2 * (state.lipschitz / state.sigma + 1) / settings.beta**2
    has_failed &= step.mapping_norm > goal
    state = replace(
        state,
        point=tree.where(jnp.isfinite(step.mapping_norm), point, state.point),
        sigma=jnp.where(has_failed, in_range(state.sigma / settings.gamma_reg), state.sigma),
        round=state.round._replace(weight=jnp.where(has_failed, 0, state.round.weight)),
    )
    return state, has_failed
