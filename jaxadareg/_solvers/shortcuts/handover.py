"""Where momentum goes first: how far it trusts the metric, and when quasi-Newton takes over."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import batching, tree
from jaxadareg._jax.control import NEVER, once_if
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers.state import AdaRegState

# Momentum is judged from this step on, and is slow unless it halves the residual this often.
_FIRST, _HALVING_STEPS = 1000, 100
# Side by side a whole group waits for a slow member, so any that is still running counts as one.
_FIRST_SIDE_BY_SIDE = 200
# Among this many entries, outlying scales are doubted once L is so many times the measured one.
_MANY, _INFLATED = 1024, 16


def first() -> int:
    """The step at which momentum is first judged."""
    return _FIRST_SIDE_BY_SIDE if batching.is_side_by_side() else _FIRST


def judged(state: AdaRegState, has_stalled: Array | bool) -> AdaRegState:
    """Slow but steady progress is no better with quasi-Newton, until the steps outnumber x."""
    steps, size, memory = state.num_steps, min(tree.size(state.x), NEVER), state.memory
    halvings = jnp.log2(state.first_mapping_norm / state.residual)
    is_slow = ~(_HALVING_STEPS * halvings > steps.astype(halvings.dtype))
    is_slow = (batching.is_side_by_side() or is_slow) & (steps >= size)
    is_on = (state.handover > 0) & jnp.logical_not(has_stalled)
    later = jnp.where(is_slow, 0, steps + first() // 2)
    handover = jnp.where(is_on, jnp.where(steps >= state.handover, later, state.handover), 0)
    if size >= _MANY:
        is_inflated = (state.curvature > 0) & (state.lipschitz > _INFLATED * state.curvature)
        memory = memory._replace(
            trust=jnp.where(is_on & is_inflated & (steps < _FIRST), 0, memory.trust)
        )
    return replace(state, handover=handover, memory=memory)


def trusted_scales(state: AdaRegState) -> PyTree:
    """The scales to step in. With no trust, those beyond two standard deviations are cut back.

    In a robust loss a few entries are flat at any moment, and stiff a few steps later. Their long
    steps would raise L for all. x is still judged in the full scales.
    """
    if tree.size(state.scales) < _MANY:
        return state.scales
    return once_if((state.handover > 0) & (state.memory.trust == 0), _cut_back, state.scales)


def _cut_back(scales: PyTree) -> PyTree:
    logs, size = jax.tree.map(jnp.log2, scales), tree.size(scales)
    mean, mean_square = (total / size for total in tree.sums(logs, tree.squares(logs)))
    deviation = jnp.sqrt(jnp.maximum(mean_square - mean * mean, 0))
    cap = jnp.ldexp(jnp.ones_like(mean), (mean + 2 * deviation + 0.01).astype(jnp.int32))
    return jax.tree.map(lambda leaf: jnp.minimum(leaf, cap.astype(leaf.dtype)), scales)
