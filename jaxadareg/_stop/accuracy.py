"""How far x is from a solution, judged in scales where f curves equally along every entry.

There the error is at most the scaled residual over the least curvature. That curvature is not
known, but x shows it: how far x went on to move from a point with a given residual.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.metric import Metric, divided
from jaxadareg._solvers.state import State

# The residual is on the floor, near it, or within sight of it at these multiples of the noise.
ON_FLOOR, NEAR_FLOOR, ABOVE_FLOOR = 4, 100, 1000
# An entry counts for no less than this share of the largest, or those that tend to 0 would rule.
_LEAST_ENTRY = 1e-5
# A line search can inflate L, but not the L that rounding is measured with, beyond this factor.
_TRUSTED_GROWTH = 16
# Steps count as shared if that disturbs the residual this much more.
_SHARED = 16


class Survey(NamedTuple):
    """Lengths of x/scales."""

    length: Array
    typical: Array  # the length if every non-zero entry had their geometric mean
    travel: Array  # of the move
    relative_travel: Array  # the root mean square of each entry's, over its size plus the mean
    curvature: Array
    misfit: Array  # the length over which f would double
    noise: Array  # what rounding does to the scaled residual
    least_noise: Array  # what it would do if every entry had its own step
    shares_steps: Array  # whether entries of quite different scales have one step
    is_held: Array  # whether Ψ balances a part of ∇f


def survey(state: State, metric: Metric, move: PyTree) -> Survey:
    point, eps = state.point, tree.epsilon(state.point.x)
    curvature = jnp.where(state.curvature > 0, state.curvature, state.lipschitz)
    L = jnp.minimum(state.lipschitz, _TRUSTED_GROWTH * curvature)
    # Rounding x moves ∇f by the curvature, and ξ by L in the solver's own metric.
    perturbation = tree.times(metric.scales, metric.from_x(metric.from_x(point.x)))
    slope = tree.scale(1 / curvature, tree.times(metric.scales, point.grad))
    x, move = (divided(v, metric.scales) for v in (point.x, move))
    largest, *others = tree.maxima(*tree.moduli((x, move, perturbation, slope)))
    unit = tree.as_unit(jnp.max(jnp.stack([largest, *others])))
    x, move, perturbation, slope = tree.moduli(tree.scale(1 / unit, (x, move, perturbation, slope)))

    least = _LEAST_ENTRY * largest * (1 / unit)
    logs = jax.tree.map(lambda v: jnp.where(v > 0, jnp.log(jnp.maximum(v, least)), 0), x)
    ones = jax.tree.map(lambda v: (v > 0).astype(v.dtype), x)
    xx, mm, ee, gg, log_sum, count = tree.sums(
        *tree.squares((x, move, perturbation, slope)), logs, ones
    )
    rounding = ee * (L * (1 / curvature)) ** 2 + gg
    count = jnp.maximum(count, 1)
    mean = jnp.where(xx > 0, jnp.exp(log_sum / count), 0)
    shares = jax.tree.map(lambda m, v: jnp.where(m > 0, m / (v + mean), 0), move, x)
    (shares_squared,) = tree.sums(tree.squares(shares))
    length, rounded = jnp.sqrt(xx), jnp.sqrt(xx + rounding)
    misfit = jnp.sqrt(jnp.abs(point.value)) / jnp.sqrt(curvature)
    gradient = curvature * unit * jnp.sqrt(gg)
    return Survey(
        length=unit * length,
        typical=unit * mean * jnp.sqrt(count),
        travel=unit * jnp.sqrt(mm),
        relative_travel=jnp.sqrt(shares_squared / count),
        curvature=curvature,
        misfit=misfit,
        # A large misfit has rounding errors that x does not show.
        noise=eps * curvature * (unit * rounded + misfit),
        least_noise=eps * jnp.maximum(curvature, L) * (unit * length + misfit),
        shares_steps=ee > _SHARED**2 * xx,
        is_held=jnp.abs(gradient - point.scaled_residual) > 0.01 * gradient,
    )
