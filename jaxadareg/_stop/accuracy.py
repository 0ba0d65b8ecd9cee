"""What the default stop asks for, and the level below which a residual is rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.metric import Metric, divided
from jaxadareg._solvers.state import State

# The residual is on the floor, or near it, at these multiples of the noise.
ON_FLOOR, NEAR_FLOOR = 4, 100
# An x that has moved by less than this share of its length is where it was.
_NEAR = 0.03
# A line search can inflate L, but not the L that rounding is measured with, beyond this factor.
_TRUSTED_GROWTH = 16
# With more free directions than this, Newton's system may be left unsolved.
MANY = 1000


class Targets(NamedTuple):
    rtol: float  # of the residual, before x is judged
    error: float  # of x
    fall: float  # of φ in a window, as a share of xᵀHx, if x is not determined


def targets_for(x: PyTree) -> Targets:
    if tree.real_dtype(x) != jnp.float64:
        return Targets(1e-5, 1e-3, 1e-6)
    # A large x may be ill-posed, and would then never reach the lower residual.
    return Targets(1e-8 if tree.size(x) <= MANY else 1e-6, 1e-6, 1e-8)


class Flattest(NamedTuple):
    """The least curvature that corrections have met, as a share of a typical one."""

    curvature: Array
    free_entries: Array  # on the last face of Ψ

    def faded(self) -> "Flattest":
        """Curvature changes as x moves, so it counts for less each time unless it is met again."""
        return self._replace(curvature=jnp.minimum(4 * self.curvature, 1))

    def on_face(self, free: PyTree, is_new: Array) -> "Flattest":
        """A smaller face may have lost the flat direction, so it is measured afresh."""
        (count,) = tree.sums(tree.support(tree.moduli(free)))
        return Flattest(jnp.where(is_new & (count < self.free_entries), 1, self.curvature), count)


class Survey(NamedTuple):
    """Lengths of x/scales."""

    length: Array
    start_length: Array
    travel: Array  # since the last window ended
    curvature: Array
    stiffness: Array  # that, or where f is nearly linear its slope over the length of x
    misfit: Array  # the length over which f would double
    noise: Array  # what rounding does to the scaled residual

    @property
    def is_at_rest(self) -> Array:
        return self.is_near(0)

    def is_near(self, earlier_travel: Array | int) -> Array:
        return earlier_travel + self.travel <= _NEAR * self.length


def survey(state: State, metric: Metric, x0: PyTree, move: PyTree) -> Survey:
    point, eps = state.point, tree.epsilon(state.point.x)
    curvature = jnp.where(state.curvature > 0, state.curvature, state.lipschitz)
    L = jnp.minimum(state.lipschitz, _TRUSTED_GROWTH * curvature)
    # Rounding x moves ∇f by the curvature, and ξ by L in the solver's own metric.
    shared = tree.times(metric.scales, metric.from_x(metric.from_x(point.x)))
    step = tree.scale(1 / curvature, tree.times(metric.scales, point.grad))
    lengths = (divided(v, metric.scales) for v in (point.x, x0, move))
    length, start_length, travel, shared, step = tree.norms(*lengths, shared, step)
    misfit = jnp.sqrt(jnp.abs(point.value)) / jnp.sqrt(curvature)
    slope = jnp.minimum(curvature * step / tree.as_unit(length), state.lipschitz)
    # A large misfit has rounding errors that x does not show.
    noise = (
        eps * curvature * (jnp.hypot(jnp.hypot(length, step), shared * (L / curvature)) + misfit)
    )
    return Survey(
        length, start_length, travel, curvature, jnp.maximum(curvature, slope), misfit, noise
    )
