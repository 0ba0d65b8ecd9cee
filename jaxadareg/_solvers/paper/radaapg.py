"""Algorithm 4, rAdaAPG: stages of AdaAPG, each cutting the gradient mapping norm by θ."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxadareg._core.objective import Objective
from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers import phases, start
from jaxadareg._solvers.base import Setting
from jaxadareg._solvers.paper.adaapg import AdaptiveRegularization
from jaxadareg._solvers.paper.apg_iter import Step
from jaxadareg._solvers.paper.bounds import largest_sigma
from jaxadareg._solvers.paper.pg_iter import next_lipschitz, pg_iter
from jaxadareg._solvers.phases import Job, Phase, Setup, Trial
from jaxadareg._solvers.state import RAdaAPGState, WarmStart, blank_fields


@dataclasses.dataclass(frozen=True, kw_only=True)
class RAdaAPG(AdaptiveRegularization):
    """Algorithm 4 of Ito and Fukuda, as printed. One `step` is one APGIter.

    If φ − φ* ≥ κ·dist(x, X*)^ρ, it reaches ‖g_M(x)‖ ≤ ε at the best possible rate for that κ
    and ρ, up to a logarithm, and knows neither.

    Args:
        theta: θ in (0, 1), the factor by which each stage cuts the gradient mapping norm.
        sigma_init: the first σ. By default it follows Corollary 4.5.

    The other settings are those of `AdaAPG`.

    >>> import jaxadareg as jar
    >>> sol = jar.minimize(lambda x: (x - 3) ** 2, 0.0, jar.prox.L1(2.0), solver=jar.RAdaAPG())
    >>> print(f"{sol.x:.3f}")
    2.000
    """

    theta: Setting = 0.5

    tests_descent = True

    def requirements(self) -> Iterator[tuple[Any, str]]:
        yield from super().requirements()
        yield (self.theta > 0) & (self.theta < 1), "theta must be in (0, 1)"

    def blank_state(self, objective: Objective, x0: PyTree, warm: WarmStart) -> RAdaAPGState:
        fields = blank_fields(x0, warm)
        return RAdaAPGState(**fields, goal=fields["first_mapping_norm"])

    def phases(self) -> Sequence[Phase]:
        return *super().phases(), Phase(phases.LOOK_AHEAD, start.propose_search, _digest_look_ahead)

    def begun(self, setup: Setup, job: Job, trial: Trial) -> Any:
        """Line 1."""
        state, x = super().begun(setup, job, trial), trial.point.x
        round_ = state.round._replace(
            anchor=x, x=x, lipschitz=next_lipschitz(self, state.lipschitz)
        )
        return replace(state, round=round_, goal=self.theta * trial.mapping_norm)

    def after_search(self, job: Job) -> Job:
        if self.sigma_init is not None:
            return super().after_search(job)
        point, L = job.state.point, job.state.round.lipschitz
        phase = jnp.where(jnp.isfinite(point.residual), phases.LOOK_AHEAD, phases.READY)
        return job.going_on(phase=phase, count=jnp.int32(0), held=point, lipschitz=L)

    def stepped(self, setup: Setup, state: Any, step: Step) -> Any:
        return self.next_stage_if_due(self.judged(setup, state, step, state.goal)[0], step)

    def next_stage_if_due(self, state: Any, step: Step) -> Any:
        """Line 4, and the start of line 5 from `state.point`."""
        round_ = state.round._replace(anchor=state.point.x, weight=jnp.zeros_like(state.goal))
        restarted = replace(state, round=round_, goal=self.theta * step.mapping_norm)
        return tree.where(reaches_goal(state, step), restarted, state)


def reaches_goal(state: RAdaAPGState, step: Step) -> Array:
    return jnp.isfinite(step.mapping_norm) & (step.mapping_norm <= state.goal)


def _digest_look_ahead(setup: Setup, job: Job, trial: Trial) -> Job:
    """Corollary 4.5's σ, from one more PGIter. It is capped because its denominator can be 0."""
    solver = setup.solver
    job, passes, is_done = pg_iter(setup, job, trial)
    share = jnp.fmin(job.state.goal / trial.mapping_norm, 1)
    sigma = solver.first_sigma(largest_sigma(trial.lipschitz, solver.beta) * share, setup.warm)
    state = replace(job.state, sigma=jnp.where(passes, sigma, job.state.sigma))
    return job.going_on(state, phase=jnp.where(is_done, phases.READY, job.work.phase))
