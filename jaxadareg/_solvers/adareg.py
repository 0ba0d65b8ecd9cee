"""AdaReg: Algorithm 4, where a shortcut may end a stage before the printed round is run.

docs/algorithms.md argues which of the paper's bounds carry over.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxadareg._core.metric import Metric
from jaxadareg._core.objective import Objective
from jaxadareg._core.point import in_range
from jaxadareg._jax import tree
from jaxadareg._jax.control import NEVER
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers import equilibration, phases, start
from jaxadareg._solvers.base import FastStep
from jaxadareg._solvers.paper.apg_iter import APG_ITER, Step
from jaxadareg._solvers.paper.bounds import largest_sigma, round_steps
from jaxadareg._solvers.paper.radaapg import RAdaAPG, reaches_goal
from jaxadareg._solvers.phases import Job, Phase, Proposal, Setup, Trial
from jaxadareg._solvers.shortcuts import choice, handover, lbfgs, momentum, quasi_newton
from jaxadareg._solvers.shortcuts.shortcut import Move, blank_memory, forgetting
from jaxadareg._solvers.state import AdaRegState, Limits, State, WarmStart, blank_fields

# Before each printed round, the shortcut earns this many times Lemma 4.1's bound on that round.
ALLOWANCE = 16
# It starts with this many steps in hand. Under vmap, a round for one member holds up the others.
FIRST_CREDIT = 3000
# The metric is measured at the first of these steps, then after each such growth up to the last.
_FIRST_MEASURE, _MEASURE_GROWTH, _LAST_MEASURE = 16, 8, 8192

_CHOICES = {"shortcut": ("auto", "momentum", "quasi-newton"), "metric": ("auto", "none")}


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaReg(RAdaAPG):
    """The default solver: Algorithm 4 with a fast shortcut, and the printed round as a safeguard.

    A stage of Algorithm 4 needs only a point of the first level set whose gradient mapping is θ
    times smaller. A fast method looks for one, with one gradient a step, and if it takes too long
    a round of `AdaAPG` runs as printed.

    Args:
        shortcut: "momentum" has the cheaper steps, and "quasi-newton" takes fewer. "auto" chooses
            from the costs of the gradient and the prox. Momentum stands in wherever the prox has
            no usable derivative.
        metric: "auto" measures how f curves along each entry of x, and gives each entry a step to
            match, so that their units do not matter. "none" gives them all the same step.

    The other settings are those of `RAdaAPG`, and govern the safeguard.

    >>> import jaxadareg as jar
    >>> solver = jar.AdaReg(shortcut="momentum")
    >>> sol = jar.minimize(lambda x: (x - 3) ** 2, 0.0, jar.prox.L1(2.0), solver=solver)
    >>> print(f"{sol.x:.3f}")
    2.000
    """

    shortcut: str = "auto"
    metric: str = "auto"

    patience = 0.25
    starts_over = False
    reads_penalty = False
    static_fields = tuple(_CHOICES)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, (*others, last) in _CHOICES.items():
            if getattr(self, name) not in (*others, last):
                listed = ", ".join(f'"{other}"' for other in others)
                raise ValueError(
                    f'AdaReg: {name} must be {listed} or "{last}", not {getattr(self, name)!r}'
                )

    def warm_start(self, x0: PyTree, earlier: State | None = None, tolerance: Any = 0) -> WarmStart:
        warm = super().warm_start(x0, earlier, tolerance)
        if self.shortcut == "momentum":
            return warm
        kept = earlier.memory.hessian if isinstance(earlier, AdaRegState) else None
        return warm._replace(hessian=lbfgs.empty(x0) if kept is None else lbfgs.converted(kept, x0))

    def forgetful(self, state: AdaRegState, lipschitz: Array) -> AdaRegState:
        return replace(super().forgetful(state, lipschitz), memory=forgetting(state.memory))

    def blank_state(self, objective: Objective, x0: PyTree, warm: WarmStart) -> AdaRegState:
        fields = blank_fields(x0, warm)
        measure_at = jnp.where(warm.curvature > 0, _MEASURE_GROWTH, 1) * _FIRST_MEASURE
        has_momentum = momentum.step in self.shortcuts(objective, x0)
        return AdaRegState(
            **fields,
            goal=fields["first_mapping_norm"],
            anchor_value=fields["point"].value,
            deadline=jnp.int32(FIRST_CREDIT),
            measure_at=jnp.asarray(measure_at if self.metric == "auto" else NEVER, jnp.int32),
            handover=jnp.int32(handover.FIRST if has_momentum else 0),
            memory=blank_memory(x0, warm.hessian if objective.term.has_derivative else None),
        )

    def rested(self, state: AdaRegState) -> AdaRegState:
        return handover.given_up(state)

    def metric_of(self, objective: Objective, state: AdaRegState) -> Metric:
        if self.metric == "none" or not objective.term.takes_weights:
            return Metric(state.scales, None)
        return Metric(state.scales, objective.term.pooled(handover.trusted_scales(state)))

    def phases(self) -> Sequence[Phase]:
        return start.START, start.SECANT_SEARCH, APG_ITER, equilibration.EQUILIBRATE, _CHECK

    def begun(self, setup: Setup, job: Job, trial: Trial) -> AdaRegState:
        return replace(super().begun(setup, job, trial), anchor_value=trial.point.value)

    def first_sigma(self, estimate: Array, warm: WarmStart | None) -> Array:
        """An earlier solve's σ could be of any size, and the bound needs it to be large."""
        return super().first_sigma(self.theta * estimate, None)

    def after_search(self, job: Job) -> Job:
        return job.going_on(phase=phases.READY)

    def pause(self, state: AdaRegState) -> Array:
        judged_at = jnp.where(state.handover > 0, state.handover, NEVER)
        return jnp.minimum(jnp.minimum(state.deadline, state.measure_at), judged_at)

    def pending(self, state: AdaRegState, limits: Limits) -> tuple[AdaRegState, Array]:
        steps, is_in_round = state.num_steps, state.round.weight > 0
        is_due = (steps >= state.measure_at) & ~is_in_round
        # If only the residual counts, a short solve that is half way there is left to finish.
        share_done = state.residual / state.first_mapping_norm
        is_waived = (limits.scaled_tolerance == jnp.inf) & (steps < 4 * _FIRST_MEASURE)
        is_waived &= share_done * state.residual <= limits.tolerance
        later = jnp.where(steps < _LAST_MEASURE, _MEASURE_GROWTH * steps, NEVER)
        measure_at = jnp.where(is_due, jnp.where(is_waived, 2 * steps, later), state.measure_at)

        safeguard = jnp.where(is_in_round, phases.APG_ITER, phases.CHECK)
        phase = jnp.where(steps >= state.deadline, safeguard, phases.READY)
        phase = jnp.where(is_due & ~is_waived, phases.EQUILIBRATE, phase)
        return handover.judged(replace(state, measure_at=measure_at)), phase

    def shortcuts(self, objective: Objective, x: PyTree) -> Sequence[Callable[..., Move]]:
        """The shortcuts in the order of their turns."""
        newton = functools.partial(quasi_newton.step, is_scaled=self.metric == "auto")
        if self.shortcut == "momentum" or not objective.term.has_derivative:
            return [momentum.step]
        if self.shortcut == "quasi-newton" or choice.quasi_newton_pays(objective, x):
            return [newton]
        return [momentum.step, newton]

    def fast_steps(self, objective: Objective, x: PyTree) -> Sequence[FastStep]:
        steps = [functools.partial(_take, shortcut) for shortcut in self.shortcuts(objective, x)]
        if len(steps) == 1:
            return [FastStep(lambda _: True, steps[0])]
        first = FastStep(lambda state: state.handover > 0, steps[0])
        return first, FastStep(lambda state: state.handover == 0, steps[1])

    def stepped(self, setup: Setup, state: AdaRegState, step: Step) -> AdaRegState:
        """After an APGIter of the safeguard. When its round ends, the shortcut goes on."""
        # T_M(x_{k+1}) has been evaluated, and is no higher than x_{k+1}.
        state, has_failed = self.judged(
            setup, state, step._replace(iterate=step.output), state.goal
        )
        is_reached = reaches_goal(state, step)
        return replace(
            self.next_stage_if_due(state, step),
            anchor_value=jnp.where(is_reached, state.point.value, state.anchor_value),
            deadline=jnp.where(is_reached | has_failed, self.extended(state, 1), state.deadline),
            memory=forgetting(state.memory),
        )

    def extended(self, state: AdaRegState, lots: Array | int) -> Array:
        """The deadline after `lots` more allowances."""
        credit = lots * ALLOWANCE * round_steps(state.round.lipschitz, state.sigma, self.beta)
        credit = jnp.fmin(jnp.fmax(credit, 1), NEVER // 2).astype(jnp.int32)
        return state.num_steps + jnp.minimum(credit, NEVER - state.num_steps)

    def idle_steps(self, state: AdaRegState) -> Array:
        return jnp.where(quasi_newton.is_active(state.memory), state.memory.setbacks, NEVER)

    def rescaled(self, setup: Setup, state: AdaRegState, size: Array) -> AdaRegState:
        """The stages begin anew in the new norm, from the same anchor."""
        if self.metric == "none":
            return state
        state = replace(state, memory=forgetting(state.memory)._replace(setbacks=jnp.int32(0)))
        if setup.metric.units is None:
            return state
        L = in_range(2 * state.curvature)
        return replace(
            state,
            point=state.point._replace(size=size),
            lipschitz=L,
            sigma=self.first_sigma(largest_sigma(L, self.beta), None),
            round=state.round._replace(weight=jnp.zeros_like(L), lipschitz=L),
            goal=jnp.full_like(L, jnp.finfo(L.dtype).max),  # `jax_debug_infs` would stop at ∞.
        )


def _take(shortcut: Callable[..., Move], setup: Setup, state: AdaRegState) -> AdaRegState:
    move = shortcut(setup, state.point, state.lipschitz, state.memory)
    # New scales leave the point with no residual in them, and on the floor no trial may descend.
    is_needed = jnp.isinf(state.point.scaled_residual) & ~move.is_accepted
    is_needed &= move.trial.residual <= 4 * state.residual
    return replace(
        state,
        point=tree.where(move.is_accepted | is_needed, move.trial, state.point),
        lipschitz=move.lipschitz,
        num_evals=state.num_evals + 1,
        num_steps=state.num_steps + 1,
        memory=move.memory._replace(share=jnp.where(is_needed, 0, move.memory.share)),
    )


def _propose_check(setup: Setup, job: Job) -> Proposal:
    L = jnp.maximum(job.state.lipschitz, job.state.round.lipschitz)
    return phases.gradient_step(job, L)


def _digest_check(setup: Setup, job: Job, trial: Trial) -> Job:
    """When its credit has run out, pay the shortcut for the stages that it has ended.

    A point that convexity shows to be no higher than the anchor takes its place. If it has not
    reached the goal, a printed round starts from there.
    """
    solver, state, point = setup.solver, job.state, trial.point
    rise = point.value - state.anchor_value + trial.in_units_of_f(trial.subgrad_from_anchor)
    noise = trial.value_noise(job.work.held)
    is_lower = point.is_finite & jnp.isfinite(noise) & (rise <= noise)
    anchored = replace(state, round=state.round._replace(anchor=point.x), anchor_value=point.value)
    state = tree.where(is_lower, anchored, state)

    stages = jnp.floor(jnp.log(trial.residual / state.goal) / jnp.log(solver.theta)) + 1
    is_counted = jnp.isfinite(stages) & (state.goal < jnp.finfo(stages.dtype).max)
    deadline = solver.extended(state, jnp.where(is_counted, stages, 1))
    paid = replace(state, goal=solver.theta * trial.residual, deadline=deadline)
    is_reached = is_lower & (trial.residual < state.goal)
    phase = jnp.where(is_reached, phases.READY, phases.APG_ITER)
    return job.going_on(tree.where(is_reached, paid, state), phase=phase, count=jnp.int32(0))


_CHECK = Phase(phases.CHECK, _propose_check, _digest_check)
