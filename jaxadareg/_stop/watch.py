"""The watch for a residual that has stopped falling, and for an objective that never does."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._problem.metric import divided
from jaxadareg._solvers.state import State
from jaxadareg._stop.accuracy import NEAR_FLOOR, ON_FLOOR, Survey
from jaxadareg._stop.progress import Progress

# Neither rounding nor this many evaluations leave a smooth f with this share of its first residual.
KINK_EVALS, KINK_SHARE = 20_000, 0.01


class Stall(NamedTuple):
    is_found: Array  # so that a probe is due
    is_unbounded: Array
    is_on_floor: Array
    has_left_best: Array  # whether that floor lies far beyond the point with the least residual


def stall_of(
    state: State,
    progress: Progress,
    seen: Survey,
    patience: float,
    is_probed: Array,
    far_slope: Array,
) -> Stall:
    """`patience` is how long the residual may rest, as a multiple of the work before."""
    point, best, first, eps = state.point, progress.best, progress.first, tree.epsilon(state.x)
    is_near = progress.lowest <= NEAR_FLOOR * seen.noise
    is_found = (is_near & progress.has_rested(state, 20, patience)) | progress.has_rested(
        state, 200, 3
    )
    is_found &= state.num_steps >= progress.window.end

    # The higher the residual lies above the floor, the longer it must rest.
    is_lost = progress.lowest <= ON_FLOOR * seen.noise
    is_stuck = progress.lowest <= 10 * NEAR_FLOOR * seen.noise
    is_steep = best.residual > KINK_SHARE * state.first_mapping_norm
    is_stuck |= is_steep & seen.is_at_rest & (state.num_evals >= KINK_EVALS)
    is_stuck &= progress.has_rested(state, 1000, 4 * patience + 2)
    is_bounded = seen.length <= 2 * tree.norm(divided(best.x, state.scales))
    is_bounded |= point.size <= 2 * best.size  # That also serves where x is next to 0.
    # An x that has grown may be on its way to infinity, unless rounding holds it at a lower f.
    is_frozen = (seen.travel <= NEAR_FLOOR * eps * seen.length) & (point.value < best.value)
    is_still = is_stuck & (is_bounded | is_frozen)
    is_on_floor = is_probed & (is_still | (is_lost & seen.is_at_rest & is_bounded))

    # φ still falls far ahead, or has fallen until rounding hides the residual, or the start.
    is_unbounded = is_probed & (far_slope < -0.01 * best.residual)
    fall = (first.value - point.value) / (jnp.abs(first.value) + first.residual * first.size)
    is_unbounded |= is_lost & (fall > max(1e8, 0.01 / eps))
    is_unbounded |= (eps**2 * seen.length > progress.first_size) & (fall >= 0)
    return Stall(is_found, is_unbounded, is_on_floor, is_on_floor & ~is_bounded)
