"""When a solve ends, and with which status. The rule is the same for every solver.

`observe` runs after each step, and is cheap. When the residual has stalled it calls for a
`review`, which spends a few evaluations to learn whether rounding or an unbounded φ is the cause.
A review also confirms success at the default tolerance, which a far start would make meaningless.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg import _tree
from jaxadareg._point import Point
from jaxadareg._probe import probe
from jaxadareg._problem import Problem
from jaxadareg._solution import Scales, Status
from jaxadareg._tree import PyTree
from jaxadareg.solvers.base import State

RUNNING = -1

# The residual has made progress when it falls to this share of its last mark.
_PROGRESS = 0.8
# A residual within this multiple of the measured rounding noise is on the floor.
_FLOOR = 4
# A line search can inflate L, but not the L that the floor is measured with, beyond this factor.
_TRUSTED_GROWTH = 64


class Tolerances(NamedTuple):
    """The user's request, with None for what was left out."""

    rtol: Array | None
    atol: Array | None

    @property
    def is_default(self) -> bool:
        return self.rtol is None and self.atol is None


class Watch(NamedTuple):
    status: Array
    tolerance: Array
    best_x: PyTree
    best_residual: Array
    best_size: Array
    mark: Array  # the residual at the last progress
    mark_evals: Array
    quiet_until: Array  # no review comes before this many evaluations
    is_review_due: Array
    reviewed_x: PyTree  # the iterate at the last review
    curvature: Array  # of f, as the last review measured it
    floor: Array


def default_rtol(x: PyTree) -> float:
    return 1e-8 if _tree.real_dtype(x) == jnp.float64 else 1e-5


def _code(status: int) -> Array:
    return jnp.int32(int(status))


def _first_that_holds(cases: list[tuple[Array, Status]]) -> Array:
    status = _code(RUNNING)
    for holds, code in reversed(cases):
        status = jnp.where(holds, _code(code), status)
    return status


class Rule:
    """The stopping rule of one solve, which starts in the state `first`."""

    def __init__(
        self, first: State, tolerances: Tolerances, patience: float, warm: Scales | None
    ) -> None:
        self.first, self.tolerances, self.patience, self.warm = first, tolerances, patience, warm
        self.eps = _tree.epsilon(first.point.x)
        self.scale = first.first_mapping_norm
        if warm is not None:
            # The sum stands for the norm at a cold start. The cap keeps a long chain of warm
            # starts from loosening the tolerance without end.
            kept = jnp.nan_to_num(warm.mapping_norm, posinf=0)
            self.scale = jnp.fmax(kept, jnp.minimum(kept + self.scale, 10 * self.scale))

    def begin(self, is_valid: Array) -> Watch:
        point, zero = self.first.point, jnp.zeros_like(self.scale)
        watch = Watch(
            status=_code(RUNNING),
            tolerance=self._tolerance(self.first, zero + jnp.inf),
            best_x=point.x,
            best_residual=point.residual,
            best_size=point.size,
            mark=point.residual,
            mark_evals=self.first.num_evals,
            quiet_until=jnp.int32(0),
            is_review_due=jnp.asarray(False),
            reviewed_x=point.x,
            curvature=zero + jnp.inf,
            floor=zero,
        )
        if self.warm is not None and self.tolerances.is_default:
            floor = jnp.where(point.residual <= self.warm.floor, self.warm.floor, zero)
            watch = watch._replace(floor=floor, tolerance=jnp.maximum(watch.tolerance, floor))
        for tolerance in self.tolerances:
            is_valid &= tolerance is None or tolerance >= 0
        is_broken = ~(is_valid & jnp.isfinite(point.residual))
        cases = [
            (is_broken, Status.NONFINITE),
            (point.residual <= watch.tolerance, Status.CONVERGED),
        ]
        return watch._replace(status=_first_that_holds(cases))

    def trusted_lipschitz(self, state: State) -> Array:
        return jnp.minimum(state.lipschitz, _TRUSTED_GROWTH * self.first.lipschitz)

    def _tolerance(self, state: State, curvature: Array) -> Array:
        rtol, atol = self.tolerances
        if not self.tolerances.is_default:
            relative = jnp.zeros_like(self.scale) if rtol is None else rtol * self.scale
            return relative if atol is None else relative + atol
        # From a far start the first norm is huge, so the residual must also be small beside M‖x‖,
        # with a measured M: the solver's own can lag far behind.
        size = jnp.maximum(state.point.size, self.eps * self.first.point.size)
        # There, an x that has overshot far beyond its start must not loosen this condition.
        is_far = self.scale > 1e4 * curvature * size
        size = jnp.where(is_far, jnp.minimum(size, self.first.point.size), size)
        return default_rtol(state.point.x) * jnp.fmin(self.scale, 10 * curvature * size)

    def observe(self, watch: Watch, state: State) -> Watch:
        point, tolerance = state.point, self._tolerance(state, watch.curvature)
        has_converged = point.residual <= tolerance
        is_in_doubt = has_converged & (point.residual > 0) & self.tolerances.is_default
        watch = _keep_if((point.residual < watch.best_residual) | has_converged, watch, point)
        has_progressed = point.residual < _PROGRESS * watch.mark
        watch = watch._replace(
            tolerance=tolerance,
            mark=jnp.where(has_progressed, point.residual, watch.mark),
            mark_evals=jnp.where(has_progressed, state.num_evals, watch.mark_evals),
        )
        has_run_away = self._is_downhill(point) & (self.eps**2 * point.size > self.first.point.size)
        is_near_floor = watch.best_residual <= 100 * self.eps * state.lipschitz * watch.best_size
        is_stalled = (is_near_floor & self._has_rested(watch, state, 20, self.patience)) | (
            self._has_rested(watch, state, 200, 3)
        )
        cases = [(has_converged & ~is_in_doubt, Status.CONVERGED), (has_run_away, Status.DIVERGED)]
        return watch._replace(
            status=_first_that_holds(cases),
            is_review_due=is_in_doubt | (is_stalled & (state.num_evals >= watch.quiet_until)),
        )

    def _is_downhill(self, point: Point) -> Array:
        return point.value <= self.first.point.value

    def _has_rested(self, watch: Watch, state: State, evals: int, share: float) -> Array:
        """Whether there has been no progress for `evals`, plus `share` of the work before."""
        rest, before = (
            count.astype(self.scale.dtype)
            for count in (state.num_evals - watch.mark_evals, watch.mark_evals)
        )
        return rest >= evals + share * before

    def review(self, problem: Problem, watch: Watch, state: State) -> Watch:
        point, L = state.point, self.trusted_lipschitz(state)
        plain, noise, far_slope = probe(problem, point, watch.reviewed_x, L)
        watch = _keep_if(plain.residual < watch.best_residual, watch, plain)
        best = watch.best_residual

        is_unbounded = far_slope <= -0.01 * best
        is_lost = best <= _FLOOR * noise
        # x has grown until rounding hides a residual that never fell.
        has_grown = point.size > 100 * watch.best_size
        has_grown |= (point.size > 1e4 * self.first.point.size) & (best > 0.01 * self.scale)
        is_unbounded |= is_lost & self._is_downhill(point) & has_grown
        is_near_best = point.size <= 2 * watch.best_size
        is_on_floor = is_lost & is_near_best

        # Noise that an ulp of x does not stir, such as a large misfit's, shows as a long stall.
        rough_noise = self.eps * (
            L * watch.best_size + jnp.sqrt(L) * jnp.sqrt(jnp.abs(point.value))
        )
        is_stuck = self._has_rested(watch, state, 1000, 4 * self.patience + 2)
        is_stuck &= is_near_best & (best <= 1000 * rough_noise)

        # A floor that x has raised by growing, and that lies close to the start, is no success.
        first_noise = self.eps * self.first.lipschitz * self.first.point.size
        is_low = (best <= 300 * default_rtol(point.x) * self.scale) | (best <= 100 * first_noise)
        settles = is_on_floor & is_low & self.tolerances.is_default & ~is_unbounded
        floor = jnp.where(settles, _FLOOR * best, 0)
        curvature = noise / (self.eps * point.size)
        tolerance = jnp.maximum(self._tolerance(state, curvature), floor)
        cases = [
            (best <= tolerance, Status.CONVERGED),
            (is_unbounded, Status.DIVERGED),
            (is_on_floor | is_stuck, Status.PRECISION_LIMIT),
        ]
        return watch._replace(
            status=_first_that_holds(cases),
            tolerance=tolerance,
            quiet_until=state.num_evals + state.num_evals // 4 + 20,
            is_review_due=jnp.asarray(False),
            reviewed_x=point.x,
            curvature=curvature,
            floor=floor,
        )


def _keep_if(is_better: Array, watch: Watch, point: Point) -> Watch:
    old = watch.best_x, watch.best_residual, watch.best_size
    x, residual, size = _tree.where(is_better, (point.x, point.residual, point.size), old)
    return watch._replace(best_x=x, best_residual=residual, best_size=size)
