"""Algorithm 3, AdaAPG: rounds of APGIter from one anchor, with σ shrinking between them."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._core.objective import Objective
from jaxadareg._core.point import in_range
from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers import equilibration, phases, start
from jaxadareg._solvers.base import Setting, Solver
from jaxadareg._solvers.paper.apg_iter import APG_ITER, Step
from jaxadareg._solvers.paper.bounds import largest_sigma
from jaxadareg._solvers.paper.pg_iter import pg_iter
from jaxadareg._solvers.phases import Job, Phase, Setup, Trial
from jaxadareg._solvers.state import AdaAPGState, Limits, WarmStart, blank_fields


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaptiveRegularization(Solver):
    """The settings of the paper, and what Algorithm 4 takes over from Algorithm 3."""

    gamma_inc: Setting = 2.0
    gamma_dec: Setting = 1.1
    gamma_reg: Setting = 32.0
    beta: Setting = 1.0
    lipschitz_init: Setting | None = None
    lipschitz_min: Setting | None = None
    sigma_init: Setting | None = None

    patience = 3.0
    starts_over = True
    tests_descent: ClassVar[bool]  # whether APGIter has its third test
    reads_penalty: ClassVar[bool] = True  # whether that test may use the values of Ψ

    def requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self.gamma_inc > 1) & (self.gamma_inc < np.inf), "gamma_inc must be above 1"
        yield (self.gamma_dec >= 1) & (self.gamma_dec < np.inf), "gamma_dec must be at least 1"
        yield (self.gamma_reg > 1) & (self.gamma_reg < np.inf), "gamma_reg must be above 1"
        yield (self.beta > 0) & (self.beta <= 1), "beta must be in (0, 1]"
        for name in ("lipschitz_init", "lipschitz_min", "sigma_init"):
            if (value := getattr(self, name)) is not None:
                yield (value > 0) & (value < np.inf), f"{name} must be positive and finite"
        if self.lipschitz_init is not None and self.lipschitz_min is not None:
            holds = self.lipschitz_init >= self.lipschitz_min
            yield holds, "lipschitz_init must be at least lipschitz_min"

    def phases(self) -> Sequence[Phase]:
        search = start.SECANT_SEARCH if self.lipschitz_init is None else _BACKTRACKING
        return start.START, search, APG_ITER, equilibration.EQUILIBRATE

    def pending(self, state: Any, limits: Limits) -> tuple[Any, Array]:
        return state, jnp.asarray(phases.APG_ITER)

    def begun(self, setup: Setup, job: Job, trial: Trial) -> Any:
        """The state if `trial` is the first step T_M(x0)."""
        return replace(
            job.state,
            point=trial.point,
            lipschitz=trial.lipschitz,
            sigma=self.first_sigma(largest_sigma(trial.lipschitz, self.beta), setup.warm),
            first_mapping_norm=trial.euclidean_mapping_norm,
        )

    def after_search(self, job: Job) -> Job:
        return job.going_on(phase=phases.READY)

    def first_sigma(self, estimate: Array, warm: WarmStart | None) -> Array:
        if self.sigma_init is not None:
            return self.sigma_init
        if warm is not None:
            estimate = jnp.where(warm.is_warm, jnp.fmin(warm.sigma, estimate), estimate)
        return in_range(estimate)

    def judged(self, setup: Setup, state: Any, step: Step, goal: Any) -> tuple[Any, Array]:
        """Lines 7 to 10 with ε = `goal`, and whether the round has failed."""
        is_output = step.has_output & (
            step.mapping_norm <= jnp.maximum(goal, setup.limits.tolerance)
        )
        point = tree.where(is_output, step.output, step.iterate)
        # Line 10, times σ, and then lines 3 and 4.
        has_failed = state.round.weight >= 2 * (state.lipschitz / state.sigma + 1) / self.beta**2
        has_failed &= step.mapping_norm > goal
        state = replace(
            state,
            point=tree.where(jnp.isfinite(step.mapping_norm), point, state.point),
            sigma=jnp.where(has_failed, in_range(state.sigma / self.gamma_reg), state.sigma),
            round=state.round._replace(weight=jnp.where(has_failed, 0, state.round.weight)),
        )
        return state, has_failed


def _digest_backtracking(setup: Setup, job: Job, trial: Trial) -> Job:
    job, passes, is_done = pg_iter(setup, job, trial)
    job = job.going_on(tree.where(passes, setup.solver.begun(setup, job, trial), job.state))
    return tree.where(is_done, setup.solver.after_search(job), job)


_BACKTRACKING = Phase(phases.SEARCH, start.propose_search, _digest_backtracking)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaAPG(AdaptiveRegularization):
    """Algorithm 3 of Ito and Fukuda, as printed. One `step` is one APGIter.

    It reaches ‖g_M(x)‖ ≤ ε in O(√(L·D/ε)·log(L·D/ε)) steps, knowing neither the Lipschitz
    constant L nor the distance D to a solution. It gains nothing from the growth of φ, so
    float64's default tolerance is often beyond its budget.

    Args:
        gamma_inc: γ_inc > 1, by which a failed trial raises L.
        gamma_dec: γ_dec ≥ 1, by which each step lowers L.
        gamma_reg: γ_reg > 1, by which a failed round lowers σ.
        beta: β in (0, 1]. A smaller β makes the rounds longer.
        lipschitz_init: the first L. By default it is measured at the start.
        lipschitz_min: L_min, a lower limit for L. By default there is none.
        sigma_init: the first σ. By default, the largest that Corollary 4.3 allows.

    >>> import jaxadareg as jar
    >>> solver = jar.AdaAPG()
    >>> sol = jar.minimize(lambda x: (x - 3) ** 2, 0.0, jar.prox.L1(2.0), solver=solver, rtol=1e-4)
    >>> print(f"{sol.x:.3f}")
    2.000
    """

    tests_descent = False

    def blank_state(self, objective: Objective, x0: PyTree, warm: WarmStart) -> AdaAPGState:
        return AdaAPGState(**blank_fields(x0, warm))

    def begun(self, setup: Setup, job: Job, trial: Trial) -> AdaAPGState:
        """Corollary 4.3. Only the step's M is used: the first round starts from x0 and L_{-1}."""
        state, x0 = super().begun(setup, job, trial), job.work.held.x
        L = trial.lipschitz if self.lipschitz_init is None else self.lipschitz_init
        return replace(state, lipschitz=L, round=state.round._replace(anchor=x0, x=x0, lipschitz=L))

    def stepped(self, setup: Setup, state: AdaAPGState, step: Step) -> AdaAPGState:
        return self.judged(setup, state, step, 0.0)[0]
