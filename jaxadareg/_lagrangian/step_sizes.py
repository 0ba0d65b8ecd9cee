"""The sizes of the primal-dual steps: two norms that are measured, and σ, which is learned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import once_if
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian.subproblem import Subproblem
from jaxadareg._problem.coupling import CompositeObjective, Rows
from jaxadareg._problem.metric import Metric
from jaxadareg._problem.point import in_range

# So many steps of the power method find a norm to within the margin.
EVALS, _MARGIN = 6, 1.15
# Scales that differ by more within a leaf need the solver, which gives each entry its own step.
_MOST_SPREAD = 8
_FIRST_EPOCH, _LONGEST_EPOCH = 8, 256


class StepSizes(NamedTuple):
    """The units have one number for each leaf, since arrays would double a step's traffic."""

    columns: PyTree
    rows: Rows
    lipschitz: Array  # of ∇f
    squared_norm: Array  # of K
    sigma: Array  # 0 until it is measured
    epoch: Array  # its length, or 0 once the solver has taken over

    @property
    def are_in_use(self) -> Array:
        return (self.sigma > 0) & (self.epoch > 0)

    def metric(self, problem: CompositeObjective, x: PyTree) -> Metric:
        units = _filled(x, self.columns)
        return Metric(units, units if problem.plain.term.takes_weights else None)

    def row_units(self, duals: Rows) -> Rows:
        return _filled(duals, self.rows)

    def unless_ended(self, goes_on: Array) -> "StepSizes":
        return self._replace(epoch=jnp.where(goes_on, self.epoch, 0))

    def after_epoch(self, way: Array, dual_way: Array, highest: Array) -> "StepSizes":
        """σ moves toward the one that makes the ways of x and y equally long: PDLP's rule."""
        balanced = dual_way / way / jnp.sqrt(self.squared_norm)
        sigma = in_range(jnp.sqrt(self.sigma) * jnp.sqrt(jnp.fmin(balanced, highest)))
        return self._replace(
            sigma=jnp.where((balanced > 0) & (balanced < jnp.inf), sigma, self.sigma),
            epoch=jnp.minimum(self.epoch * 3 // 2, _LONGEST_EPOCH),
        )


def _filled(like: PyTree, levels: PyTree) -> PyTree:
    # Under `shard_map`, an older `full_like` refuses a level that varies.
    return jax.tree.map(lambda leaf, level: jnp.zeros_like(leaf, level.dtype) + level, like, levels)


def blank(x: PyTree, duals: Rows, zero: Array) -> StepSizes:
    levels = jax.tree.map(lambda _: zero + 1, (x, duals))
    return StepSizes(*levels, zero, zero, zero, jnp.int32(_FIRST_EPOCH))  # type: ignore[call-arg]


def measured(problem: CompositeObjective, subproblem: Subproblem, old: StepSizes) -> StepSizes:
    """In the new scales of `subproblem`. It takes `EVALS` evaluations if they are then in use."""
    term, (columns, rows, _) = problem.plain.term, subproblem.scaling
    scales = term.pooled(columns) if term.takes_weights else tree.real_ones_like(columns), rows
    least = jax.tree.map(lambda v: jnp.min(v) if v.size else jnp.ones((), v.dtype), scales)
    spreads = jax.tree.map(lambda v, level: jnp.max(v, initial=0) / level, (columns, rows), least)
    is_even = jnp.max(jnp.stack(jax.tree.leaves(spreads))) <= _MOST_SPREAD
    new = old._replace(columns=least[0], rows=least[1]).unless_ended(is_even)

    def with_norms(new: StepSizes) -> StepSizes:
        lipschitz, squared_norm = _norms(problem, subproblem, new)
        sigma = jnp.where(new.sigma > 0, new.sigma, subproblem.penalty / jnp.sqrt(squared_norm))
        return new._replace(lipschitz=lipschitz, squared_norm=squared_norm, sigma=in_range(sigma))

    return once_if(new.epoch > 0, with_norms, new)


def _norms(problem: CompositeObjective, subproblem: Subproblem, sizes: StepSizes) -> list[Array]:
    """Of the Hessian of f at the centre, and of KᵀK, by the power method."""
    x, coupling = subproblem.centre, problem.coupling
    length = tree.norm(sizes.metric(problem, x).from_x(x))
    stride = jnp.where(length > 0, tree.epsilon(x) ** 0.25 * length, 1)

    def multiply(index: Array, now: PyTree) -> PyTree:
        """The first only evaluates f at x."""
        (grad, v, u, (size, gain)), to_x = now, sizes.metric(problem, x).to_x
        nearby = tree.add_scaled(x, jnp.where(index > 0, stride / size, 0), to_x(v))
        nearby_grad = problem.plain.value_and_grad(nearby)[1]
        bent = tree.scale(1 / stride, to_x(tree.sub(nearby_grad, grad)))
        image = coupling.tangent(x, tree.scale(1 / gain, to_x(u)))
        u = to_x(coupling.adjoint(x, tree.times(tree.squares(sizes.row_units(image)), image)))
        grad, v = tree.where(index > 0, (grad, bent), (nearby_grad, v))
        return grad, v, u, list(map(tree.as_unit, tree.norms(v, u)))

    noise, size = tree.noise_like(x), jnp.full_like(length, tree.size(x) ** 0.5)
    first = varying.over(varying.axes_of(x), (x, noise, noise, [size, size]))
    return tree.scale(_MARGIN, lax.fori_loop(np.int32(0), np.int32(EVALS), multiply, first)[-1])
