"""AdaReg: Algorithm 4, where a shortcut may end a stage before the printed round is run.

docs/algorithms.md argues which of the paper's bounds carry over.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxadareg import _tree
from jaxadareg._control import is_batched, record
from jaxadareg._point import Point, ProxOutput, in_range, rise_bound, value_noise
from jaxadareg._problem import Problem, penalty
from jaxadareg._tree import PyTree
from jaxadareg.solvers import choice
from jaxadareg.solvers.adaapg import first_sigma
from jaxadareg.solvers.apg_iter import evals_per_trial, new_round
from jaxadareg.solvers.base import Hints, Leg, Limits
from jaxadareg.solvers.bounds import largest_sigma, round_steps
from jaxadareg.solvers.momentum import Momentum
from jaxadareg.solvers.quasi_newton import QuasiNewton
from jaxadareg.solvers.radaapg import RAdaAPG, RAdaAPGState
from jaxadareg.solvers.shortcut import Shortcut
from jaxadareg.solvers.start import evaluate_start, first_step

# Before each printed round, the shortcut earns this many times Lemma 4.1's bound on that round.
ALLOWANCE = 16
# It starts with this many steps in hand. Under vmap, a round for one member holds up the others.
FIRST_CREDIT = 3000
# Where momentum goes first, it hands over after this many steps, or sooner in a stage that stalls.
_MOMENTUM_STEPS = 10_000
_STALL_STEPS = 1000

_SHORTCUTS: dict[str, Shortcut] = {"momentum": Momentum(), "quasi-newton": QuasiNewton()}


@record
class AdaRegState(RAdaAPGState):
    reference: Point  # x_+⁽⁰⁾, whose level set holds the start of every stage
    reference_noise: Array
    credit: Array  # the steps that the shortcut may take before the next printed round
    allowance: Array  # what it earns with each stage or round
    paused: Point  # where the shortcut stands during a printed round
    paused_lipschitz: Array
    memories: dict[str, Any]
    handover: Array  # the step at which quasi-Newton takes over from momentum

    @property
    def x(self) -> PyTree:
        """The newest iterate."""
        return self.point.x

    def _hints(self, tolerance: Array) -> Hints:
        memory = self.memories.get("quasi-newton")
        return Hints(self.lipschitz, self.sigma, tolerance, memory and memory.hessian)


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

    The other settings are those of `RAdaAPG`, and govern the safeguard.

    >>> import jaxadareg as jar
    >>> solver = jar.AdaReg(shortcut="momentum")
    >>> sol = jar.minimize(lambda x: (x - 3) ** 2, 0.0, jar.prox.L1(2.0), solver=solver)
    >>> print(f"{sol.x:.3f}")
    2.000
    """

    shortcut: str = "auto"

    _patience = 0.25
    _static = ("shortcut",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shortcut not in ("auto", *_SHORTCUTS):
            raise ValueError(
                f'AdaReg: shortcut must be "auto", "momentum" or "quasi-newton", '
                f"not {self.shortcut!r}"
            )

    def _shortcuts(self) -> dict[str, Shortcut]:
        return _SHORTCUTS

    def _start(
        self, problem: Problem, x0: PyTree, limits: Limits, hints: Hints | None
    ) -> AdaRegState:
        start, num_evals = evaluate_start(problem, x0)
        point, M, mapping_norm, probes = first_step(self, problem, start, limits, hints)
        sigma = first_sigma(self, in_range(self.theta * largest_sigma(M, self.beta)), hints)
        allowance = ALLOWANCE * round_steps(M, sigma, self.beta)

        names, handover = ["momentum"], jnp.int32(0)
        if self.shortcut != "momentum" and choice.has_derivative(problem, x0, 1 / M):
            names.append("quasi-newton")
            if self.shortcut == "auto":
                # A batch makes the gradient cheaper for each member, and the vector work dearer.
                is_late = is_batched(point) | (not choice.quasi_newton_pays(problem, x0, 1 / M))
                handover = jnp.where(is_late, jnp.int32(_STALL_STEPS), handover)
        memories = {name: self._shortcuts()[name].init(point, M) for name in names}
        if "quasi-newton" in memories and hints is not None and hints.hessian is not None:
            memories["quasi-newton"] = memories["quasi-newton"].recalling(hints.hessian)
        return AdaRegState(
            point=point,
            lipschitz=M,
            sigma=sigma,
            first_mapping_norm=mapping_norm,
            num_evals=num_evals + probes,
            num_steps=jnp.int32(0),
            round=new_round(point.x, M),
            goal=self.theta * mapping_norm,
            reference=point,
            reference_noise=value_noise(point, M),
            credit=FIRST_CREDIT + allowance,
            allowance=allowance,
            paused=point,
            paused_lipschitz=M,
            memories=memories,
            handover=handover,
        )

    def _legs(self, state: AdaRegState) -> Sequence[Leg]:
        def applies(name: str, state: AdaRegState) -> Array:
            return (state.credit >= 1) & (_is_newton_due(state) == (name == "quasi-newton"))

        shortcuts = [
            Leg(functools.partial(applies, name), functools.partial(self._shortcut_step, name), 1)
            for name in state.memories
        ]
        cost = evals_per_trial(True) + 1
        return [*shortcuts, Leg(lambda state: ~(state.credit >= 1), self._safeguard_step, cost)]

    def _shortcut_step(
        self, name: str, problem: Problem, state: AdaRegState, limits: Limits
    ) -> AdaRegState:
        trial, subgrad, is_accepted, lipschitz, memory = self._shortcuts()[name].step(
            problem, state.point, state.lipschitz, state.memories[name], limits.tolerance
        )
        rise = rise_bound(ProxOutput(trial.x, subgrad), trial.value, state.reference)
        ends_stage = is_accepted & (trial.residual < state.goal) & (rise <= state.reference_noise)
        earned = jnp.minimum(_STALL_STEPS + 10 * state.num_steps, _MOMENTUM_STEPS)
        is_extended = ends_stage & (name == "momentum")
        state = replace(
            state,
            handover=jnp.where(is_extended, earned, state.handover),
            point=_tree.where(is_accepted, trial, state.point),
            lipschitz=lipschitz,
            num_evals=state.num_evals + 1,
            num_steps=state.num_steps + 1,
            credit=state.credit - 1 + jnp.where(ends_stage, state.allowance, 0),
            memories=state.memories | {name: memory},
        )
        return self._next_stage_if(ends_stage, state, trial.residual)

    def _safeguard_step(self, problem: Problem, state: AdaRegState, limits: Limits) -> AdaRegState:
        """One APGIter of a printed round. When the round ends, the shortcut goes on."""
        begins = state.round.weight == 0
        paused, paused_lipschitz = _tree.where(
            begins, (state.point, state.lipschitz), (state.paused, state.paused_lipschitz)
        )
        before = replace(state, paused=paused, paused_lipschitz=paused_lipschitz)
        state = self._printed_step(problem, before, limits)
        ends = state.round.weight == 0

        # The shortcut keeps its place and its memory, unless the round has found a lower point.
        heights = [point.value + penalty(problem.prox, point.x) for point in (state.point, paused)]
        is_lower = jnp.where(
            jnp.isnan(heights[0]), state.point.residual < paused.residual, heights[0] < heights[1]
        )
        restarts = ends & (is_lower | (state.point.residual <= limits.tolerance))
        fresh = {
            name: self._shortcuts()[name].init(state.point, state.lipschitz)
            for name in state.memories
        }
        point, lipschitz = _tree.where(
            ends & ~restarts, (paused, paused_lipschitz), (state.point, state.lipschitz)
        )
        allowance = ALLOWANCE * round_steps(state.round.lipschitz, state.sigma, self.beta)
        return replace(
            state,
            point=point,
            lipschitz=lipschitz,
            credit=jnp.where(ends, allowance, state.credit),
            allowance=allowance,
            memories=_tree.where(restarts, fresh, state.memories),
        )


def _is_newton_due(state: AdaRegState) -> Array:
    if "quasi-newton" not in state.memories:
        return jnp.asarray(False)
    return (state.num_steps >= state.handover) & ~state.memories["quasi-newton"].has_given_up
