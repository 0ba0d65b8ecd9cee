"""Evaluated points, and the certificate that comes with each output of the prox."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.metric import Metric
from jaxadareg._problem.objective import Objective, ProxDerivative, TracedTerm


class Point(NamedTuple):
    """A point with f and ∇f there."""

    x: PyTree
    value: Array
    grad: PyTree
    residual: Array  # ‖∇f(x) + ξ‖ for a known ξ in ∂Ψ(x), or infinity
    size: Array  # the length of (x, ∇f(x)/L), beside which rounding is measured
    scaled_residual: Array  # ‖scales·(∇f(x) + ξ)‖

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.size)


class Evaluation(NamedTuple):
    """An output of the prox, with f and ∇f there and a subgradient ξ of Ψ."""

    x: PyTree
    value: Array
    grad: PyTree
    subgrad: PyTree


def evaluate_prox(
    objective: Objective, metric: Metric, source: PyTree, step: Array, stiffness: Array
) -> Evaluation:
    """f at x = prox(source, step), where ξ = (source − x)·stiffness = (source − x)/step."""
    x = objective.term.prox(source, step, metric.weights)
    return Evaluation(x, *objective.value_and_grad(x), metric.slope(stiffness, tree.sub(source, x)))


class ProxStep(NamedTuple):
    """A proximal gradient step from x. Slopes are given as the moves of a gradient step 1/L."""

    slope: PyTree  # ∇f
    source: PyTree  # u
    plain: PyTree  # prox(u)
    pull: PyTree  # the subgradient of Ψ there
    mapping: PyTree  # x − plain, without the rounding of x
    free: Callable[[PyTree], PyTree]  # J, the derivative of the prox


def prox_step(term: TracedTerm, metric: Metric, x: PyTree, grad: PyTree, L: Array) -> ProxStep:
    slope = metric.step(1 / L, grad)
    u = tree.sub(x, slope)
    plain, pull, free = linearized_prox(term, metric, u, L)
    return ProxStep(slope, u, plain, pull, tree.add(slope, pull), free)


def linearized_prox(
    term: TracedTerm, metric: Metric, u: PyTree, L: Array
) -> tuple[PyTree, PyTree, Callable[[PyTree], PyTree]]:
    """prox(u), u − prox(u), and the derivative of the prox at u."""
    plain, linear = term.linearized(u, 1 / L, metric.weights)
    free = jax.jit(lambda v: linear(v, jnp.zeros_like(L)))  # Traced once, and used many times.
    return plain, pull_of(u, plain, 1 / L, linear), free


def pull_of(u: PyTree, output: PyTree, step: Array, linear: ProxDerivative) -> PyTree:
    """u − prox(u), with the digits that it loses where u is large.

    Every prox is constant along the ray (u − prox(u), step). So its derivative there is the
    rounding error, and can be taken out.
    """
    rough, rounding = tree.sub(u, output), 2 * tree.epsilon(u)

    def refine(entry: Array, error: Array, size: Array) -> Array:
        return entry - jnp.where(jnp.abs(error) <= rounding * jnp.abs(size), error, 0)

    return jax.tree.map(refine, rough, linear(rough, step), u)


def stationarity(grad: PyTree, subgrad: PyTree) -> PyTree:
    """∇f + ξ, with exact zeros where the two cancel to within their rounding.

    With ξ from T_L(x) this is the gradient mapping g_L(x). Unlike L·(x − T_L(x)), it does not
    round to 0 when L is large.
    """
    rounding = 2 * tree.epsilon(grad)

    def add(g: Array, s: Array) -> Array:
        return jnp.where(jnp.abs(g + s) <= rounding * jnp.abs(g), 0, g + s)

    return jax.tree.map(add, grad, subgrad)


def slope_squares(slope: PyTree, factors: PyTree | None, lipschitz: Array, unit: Array) -> PyTree:
    """The terms of ‖factors·slope‖²/(L·unit)². One that underflows does not pass for 0."""
    scaled = tree.scale(1 / unit, tree.scale(1 / lipschitz, tree.times(factors, slope)))
    tiny = jnp.finfo(unit.dtype).tiny
    return jax.tree.map(
        lambda entry, square: jnp.where(entry == 0, 0, square + tiny), slope, tree.squares(scaled)
    )


def certify(
    reached: Evaluation, metric: Metric, lipschitz: Array, unit: Array, *terms: PyTree
) -> tuple[Point, Sequence[Array], Sequence[Array]]:
    """The point with the subgradient norm of Lemma 2.1 (iii), the sums of `terms`, and their roots.

    `unit` is a length near its size. The terms ride along in the same pass over the vectors.
    """
    x, value, grad, subgrad = reached
    gap, step = stationarity(grad, subgrad), metric.step(1 / lipschitz, grad)
    sums = tree.sums(
        slope_squares(gap, None, lipschitz, unit),
        slope_squares(gap, metric.scales, lipschitz, unit),
        tree.add(*metric.products(unit, (x, x), (step, step))),
        *terms,
    )
    plain, scaled, size, *roots = (jnp.sqrt(jnp.abs(total)) for total in sums)

    def norm(root: Array) -> Array:
        is_known = jnp.isfinite(value) & jnp.isfinite(size) & (root >= 0)
        return jnp.where(is_known, lipschitz * unit * root, jnp.inf)

    return Point(x, value, grad, norm(plain), unit * size, norm(scaled)), sums[3:], roots


def value_noise(point: Point, lipschitz: Array) -> Array:
    """The rounding error to allow in a difference of values of f near `point`.

    The second term stands for parts of f that cancel, which |f| does not show.
    """
    rounding = 8 * tree.epsilon(point.x)
    return rounding * jnp.abs(point.value) + rounding * lipschitz * point.size * point.size


def in_range(lipschitz: Array) -> Array:
    """`lipschitz`, kept where it and the step that it gives are both far from overflow."""
    smallest = 1024 * float(jnp.finfo(lipschitz.dtype).tiny)
    return jnp.fmin(jnp.fmax(lipschitz, smallest), 1 / smallest)
