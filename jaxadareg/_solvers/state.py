"""What the solvers keep between their steps, and what they are told about a solve.

Users store these states. A change to their fields needs a new version in `_api/formats.py`.
"""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax import platform, tree
from jaxadareg._jax.control import NEVER, record
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.point import Point
from jaxadareg._solvers.shortcuts import lbfgs
from jaxadareg._solvers.shortcuts.memory import Memory


class Round(NamedTuple):
    """Nesterov's method at one σ. While `weight` is 0 it is at x_0, whatever `x` holds."""

    anchor: PyTree  # x_0
    x: PyTree  # x_k
    shift: PyTree  # ψ_k, as x_0 − w_k of Remark 3.2
    weight: Array  # σ·A_k, which has no units, where A_k alone can overflow
    lipschitz: Array  # L_k


@record
class State:
    """The part of a solver's state that all solvers have."""

    point: Point  # the newest point with a certificate
    lipschitz: Array  # the last M
    sigma: Array
    first_mapping_norm: Array  # ‖g_M(x0)‖
    num_evals: Array
    num_steps: Array
    round: Round
    scales: PyTree  # of the entries of x, as in `Metric`
    curvature: Array  # of f along a typical entry in those scales, or 0 until they are measured

    @property
    def x(self) -> PyTree:
        """The newest iterate."""
        return self.point.x

    @property
    def residual(self) -> Array:
        return self.point.residual

    @property
    def aux(self) -> PyTree:
        """None, since `fun` has no extra output."""
        return None


S = TypeVar("S", bound=State)


@record
class AdaAPGState(State):
    @property
    def x(self) -> PyTree:
        """x_{k+1} of the last APGIter."""
        return self.round.x


@record
class RAdaAPGState(AdaAPGState):
    goal: Array  # ε⁽ᵗ⁾


@record
class AdaRegState(RAdaAPGState):
    anchor_value: Array  # f at the round's anchor
    deadline: Array  # the step at which the shortcut's credit runs out
    measure_at: Array  # the step at which to measure the metric
    handover: Array  # the step at which to judge momentum, or 0 once quasi-Newton has taken over
    memory: Memory

    @property
    def x(self) -> PyTree:
        """The newest iterate."""
        return self.point.x


@record
class StateWithAux:
    """A state and the extra output of `fun` at its x. The states of other problems have no slot
    for that, so what was stored of them keeps its leaves and its structure."""

    plain: State
    aux: PyTree

    def __getattr__(self, name: str) -> Any:
        if name == "plain" or name.startswith("__"):  # as `pickle` asks, before it has filled this
            raise AttributeError(name)
        return getattr(self.plain, name)


class Limits(NamedTuple):
    """When the solve will end, which lets a step confirm success, or cut a line search short."""

    tolerance: Array | float = 0.0
    scaled_tolerance: Array | float = 0.0
    max_evals: Array | int = NEVER
    has_stalled: Array | bool = False  # The residual has rested for about as long as it fell.

    def are_met(self, residual: Array, scaled_residual: Array) -> Array:
        return (residual <= self.tolerance) & (scaled_residual <= self.scaled_tolerance)


class WarmStart(NamedTuple):
    """What an earlier solve learned. A cold start has one too, so that both share their code."""

    lipschitz: Array  # 0 for a cold start
    sigma: Array
    tolerance: Array
    scales: PyTree
    curvature: Array
    hessian: lbfgs.InverseHessian | None

    @property
    def is_warm(self) -> Array:
        return self.lipschitz > 0

    def forgetting_pairs(self) -> "WarmStart":
        return self._replace(hessian=lbfgs.emptied(self.hessian))


def cold_start(x0: PyTree, has_pairs: bool) -> WarmStart:
    zero: Any = np.zeros((), tree.real_dtype(x0))
    hessian = lbfgs.empty(x0) if has_pairs else None
    return WarmStart(zero, zero, zero, tree.real_ones_like(x0), zero, hessian)


def warm_start(
    x0: PyTree, has_pairs: bool, earlier: State, tolerance: Array | int = 0
) -> WarmStart:
    """What a solve takes from an `earlier` state, which any solver may have left."""
    hessian = earlier.memory.hessian if has_pairs and isinstance(earlier, AdaRegState) else None
    if has_pairs:
        hessian = lbfgs.empty(x0) if hessian is None else lbfgs.converted(hessian, x0)
    kept = earlier.lipschitz, earlier.sigma, tolerance, earlier.scales, earlier.curvature
    return WarmStart._make((*tree.astype(kept, tree.real_dtype(x0)), hessian))


def blank_fields(x0: PyTree, warm: WarmStart) -> dict[str, Any]:
    """The fields of a `State` before f has been evaluated."""
    zero = jnp.zeros((), tree.real_dtype(x0))
    one, unknown, none = zero + 1, zero + jnp.inf, jnp.int32(0)
    return {
        "point": Point(x0, zero, x0, unknown, zero, unknown),
        "lipschitz": one,
        "sigma": one,
        "first_mapping_norm": unknown,
        "num_evals": platform.refusing_tpu(none) if zero.dtype == jnp.float64 else none,
        "num_steps": none,
        "round": Round(x0, x0, x0, zero, one),
        "scales": warm.scales,
        "curvature": warm.curvature,
    }
