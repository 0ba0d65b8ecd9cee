"""AdaReg must converge whatever its shortcut does."""

import dataclasses
import functools

import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg._core.point import certify, evaluate_prox
from jaxadareg._jax import tree
from jaxadareg._solvers.paper import bounds
from jaxadareg._solvers.shortcuts.shortcut import Move
from tests.common import reference_lasso, regression, solve, status


def wander(stride, setup, point, lipschitz, memory):
    """Steps by `stride`/L along the gradient, and accepts whatever is finite."""
    source = tree.add_scaled(point.x, stride / lipschitz, point.grad)
    step = 1e-9 / lipschitz
    reached = evaluate_prox(setup.objective, setup.metric, source, step, 1 / step)
    trial, *_ = certify(reached, setup.metric, lipschitz, tree.as_unit(point.size))
    return Move(trial, trial.is_finite, lipschitz, memory)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Useless(jar.AdaReg):
    def shortcuts(self, objective, x):
        return [functools.partial(wander, 0.0)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diverging(jar.AdaReg):
    def shortcuts(self, objective, x):
        return [functools.partial(wander, 3.0)]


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
