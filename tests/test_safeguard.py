"""AdaReg must converge whatever its shortcut does."""

import dataclasses

import jax.numpy as jnp
import pytest
from jaxadareg.solvers import bounds
from numpy.testing import assert_allclose

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg._core.point import certify, prox_at
from jaxadareg._solvers.shortcuts.shortcut import Move
from tests.common import reference_lasso, regression, solve, status


@dataclasses.dataclass(frozen=True)
class Wanderer:
    """Steps by `stride`/L along the gradient, and accepts whatever is finite."""

    stride: float

    def init(self, point, lipschitz):
        return jnp.zeros(())

    def step(self, problem, point, lipschitz, memory, tolerance):
        source = tree.add_scaled(point.x, self.stride / lipschitz, point.grad)
        output = prox_at(problem, source, 1e-9 / lipschitz)
        trial = certify(problem, output, lipschitz)
        return Move(trial, output.subgrad, trial.is_finite, lipschitz, memory)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Useless(jar.AdaReg):
    def _shortcuts(self):
        return {"momentum": Wanderer(0.0)}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diverging(jar.AdaReg):
    def _shortcuts(self):
        return {"momentum": Wanderer(3.0)}


@pytest.mark.parametrize("kind", [Useless, Diverging])
def test_the_printed_rounds_finish_the_solve(kind):
    A, b = regression()
    sol = solve(A, b, prox.L1(1.0), solver=kind(shortcut="momentum"), rtol=1e-7, max_evals=10**6)
    assert status(sol) == "CONVERGED"
    assert_allclose(sol.x, reference_lasso(A, b, 1.0), atol=1e-6)

    # The bound of docs/algorithms.md: a round for each stage, and one for each fall of σ.
    longest_round = bounds.round_steps(2 * jnp.linalg.norm(A, 2) ** 2, sol.state.sigma, 1.0)
    rounds = 2 + jnp.log2(1e7) + jnp.log(sol.lipschitz / sol.state.sigma) / jnp.log(32)
    assert sol.num_steps <= 3000 + 17 * rounds * longest_round
