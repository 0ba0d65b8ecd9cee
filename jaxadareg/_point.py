"""Evaluated points, and the certificate that comes with each output of the prox."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg import _tree
from jaxadareg._problem import Problem, apply_prox
from jaxadareg._tree import PyTree


class Point(NamedTuple):
    """A point with f and ∇f there."""

    x: PyTree
    value: Array
    grad: PyTree
    residual: Array  # ‖∇f(x) + ξ‖ for a known ξ in ∂Ψ(x), or infinity
    size: Array  # ‖(x, ∇f(x)/L)‖: the length beside which rounding is measured

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.size)


class ProxOutput(NamedTuple):
    x: PyTree
    subgrad: PyTree


def prox_at(problem: Problem, source: PyTree, step: Array) -> ProxOutput:
    """x = prox(source, step), with the subgradient ξ = (source − x)/step of Ψ at x."""
    x = apply_prox(problem.prox, source, step)
    return ProxOutput(x, _tree.scale(1 / step, _tree.sub(source, x)))


def gradient_step(problem: Problem, point: Point, lipschitz: Array) -> ProxOutput:
    """T_L(x)."""
    return prox_at(problem, _tree.add_scaled(point.x, -1 / lipschitz, point.grad), 1 / lipschitz)


def stationarity(grad: PyTree, subgrad: PyTree) -> PyTree:
    """∇f + ξ, with exact zeros where the two cancel to within their rounding.

    With ξ from T_L(x) this is the gradient mapping g_L(x). Unlike L·(x − T_L(x)), it does not
    round to 0 when L is large.
    """
    rounding = 2 * _tree.epsilon(grad)

    def add(g: Array, s: Array) -> Array:
        return jnp.where(jnp.abs(g + s) <= rounding * jnp.abs(g), 0, g + s)

    return jax.tree.map(add, grad, subgrad)


def certify(
    problem: Problem, output: ProxOutput, lipschitz: Array, near: Point | None = None
) -> Point:
    """Evaluate f at an output of the prox, with the subgradient norm of Lemma 2.1 (iii).

    A point `near` it, if there is one, saves a pass over the vectors to find their scale.
    """
    x = output.x
    value, _, grad = problem._evaluate(x)
    unit = _tree.as_unit(_largest(x, grad, lipschitz) if near is None else near.size)

    def squares(vector: PyTree, factor: Array | float) -> PyTree:
        scaled = _tree.scale(1 / unit, _tree.scale(factor, vector))
        return _tree.products(scaled, scaled)

    gap = stationarity(grad, output.subgrad)
    tiny = jnp.finfo(unit.dtype).tiny
    # A square that underflows must not pass for an exact zero.
    gap_squares = jax.tree.map(
        lambda entry, square: jnp.where(entry == 0, 0, square + tiny),
        gap,
        squares(gap, 1 / lipschitz),
    )
    residual, size = _tree.sums(
        gap_squares, _tree.add(squares(x, 1.0), squares(grad, 1 / lipschitz))
    )
    residual = lipschitz * unit * jnp.sqrt(residual)
    point = Point(x, value, grad, residual, unit * jnp.sqrt(size))
    return point._replace(residual=jnp.where(point.is_finite & (residual >= 0), residual, jnp.inf))


def uncertified(problem: Problem, x: PyTree) -> Point:
    """Evaluate f at a point where no subgradient of Ψ is known."""
    value, _, grad = problem._evaluate(x)
    is_finite = jnp.isfinite(_tree.max_abs(grad))
    size = jnp.where(is_finite, _tree.norm(x), jnp.inf)
    return Point(x, value, grad, jnp.full_like(value, jnp.inf), size)


def _largest(x: PyTree, grad: PyTree, lipschitz: Array) -> Array:
    return _tree.max_abs(
        jax.tree.map(lambda v, g: jnp.maximum(jnp.abs(v), jnp.abs(g) / lipschitz), x, grad)
    )


def value_noise(point: Point, lipschitz: Array) -> Array:
    """The rounding error to allow in a difference of values of f near `point`.

    The second term stands for parts of f that cancel, which |f| does not show.
    """
    rounding = 8 * _tree.epsilon(point.x)
    return rounding * jnp.abs(point.value) + rounding * lipschitz * point.size * point.size


def rise_bound(output: ProxOutput, value: Array, other: Point) -> Array:
    """An upper bound on φ(output.x) − φ(other.x), given f(output.x), without the value of Ψ."""
    terms = _tree.products(output.subgrad, _tree.sub(output.x, other.x))
    # XLA cuts a lone sum into several kernels, and leaves a pair whole.
    gains = jax.tree.map(lambda term: jnp.maximum(term, 0), terms)
    gain, loss = _tree.sums(gains, _tree.sub(gains, terms))
    return value - other.value + (gain - loss)


def in_range(lipschitz: Array) -> Array:
    """`lipschitz`, kept where it and the step that it gives are both far from overflow."""
    info = jnp.finfo(lipschitz.dtype)
    smallest = 1024 * float(info.tiny)
    return jnp.fmin(jnp.fmax(lipschitz, smallest), 1 / smallest)
