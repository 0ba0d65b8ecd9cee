"""Three evaluations that tell why a solve has stalled: rounding, or an unbounded φ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg import _tree
from jaxadareg._point import Point, certify, prox_at
from jaxadareg._problem import Problem
from jaxadareg._tree import PyTree

PROBE_EVALS = 3


class Findings(NamedTuple):
    plain: Point  # T_L(x)
    noise: Array  # what a change in its last digit does to ∇f + ξ
    far_slope: Array  # of φ, far along the way from the earlier x


def probe(problem: Problem, point: Point, earlier_x: PyTree, L: Array) -> Findings:
    eps = _tree.epsilon(point.x)
    source = _tree.add_scaled(point.x, -1 / L, point.grad)
    travel = _tree.sub(point.x, earlier_x)
    heading = _tree.scale(1 / _tree.as_unit(_tree.norm(travel)), travel)
    stretch = 10 / eps**0.5
    far = _tree.add_scaled(point.x, stretch * point.size, heading)

    def evaluate(inputs: tuple[PyTree, Array]) -> tuple[Point, PyTree]:
        output = prox_at(problem, *inputs)
        reached = certify(problem, output, L)
        return reached, _tree.add(reached.grad, output.subgrad)

    # One loop serves all three, so that `fun` is compiled once. The far step is long enough for
    # the subgradient of Ψ to survive rounding.
    sources = jax.tree.map(lambda *leaves: jnp.stack(leaves), source, _jitter(source), far)
    steps = jnp.array([1, 1, stretch / 100], L.dtype) / L
    results = lax.map(evaluate, (sources, steps))
    (plain, gap), (_, other_gap), (ahead, far_gap) = (
        jax.tree.map(lambda leaf, index=index: leaf[index], results) for index in range(3)
    )
    noise = _tree.norm(_tree.sub(gap, other_gap)) + eps * _tree.norm(point.grad)
    ray = _tree.sub(ahead.x, point.x)
    slope = _tree.dot(far_gap, _tree.scale(1 / (stretch * point.size), ray))
    is_far = ahead.is_finite & (_tree.norm(ray) >= stretch * point.size / 2)
    return Findings(plain, noise, jnp.where(is_far, slope, jnp.inf))


def _jitter(x: PyTree) -> PyTree:
    """`x` with each entry moved up or down by an ulp or two."""
    eps = _tree.epsilon(x)

    def move(leaf: Array, draw: Array) -> Array:
        return leaf + jnp.where(jnp.real(draw) >= 0.5, eps * leaf, -eps * leaf)

    return jax.tree.map(move, x, _tree.scattered_like(x))
