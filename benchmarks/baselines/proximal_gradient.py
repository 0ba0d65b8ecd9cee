"""Proximal gradient, with the line search of Nesterov (2013): M doubles, and halves each step."""

import jax
from jax import Array

from benchmarks.baselines.line_search import descent
from benchmarks.baselines.oracle import Oracle, repeat
from jaxadareg._problem.point import Point


@jax.jit
def run(oracle: Oracle, x0: Array, *, estimate: Array) -> tuple[Oracle, Array]:
    """`estimate` is the first M."""

    def step(oracle: Oracle, state: tuple[Point, Array]) -> tuple[Oracle, tuple[Point, Array]]:
        oracle, found = descent(oracle, *state)
        return oracle, (found.point, found.lipschitz / 2)

    oracle, start = oracle(x0)
    oracle, (point, _) = repeat(step, oracle, (start, estimate))
    return oracle, point.x
