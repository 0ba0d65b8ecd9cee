"""Each baseline finds a known solution, and is charged for every call that it makes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.baselines import (
    fercoq_qu,
    lin_xiao,
    liu_yang,
    nesterov_2013,
    proximal_gradient,
    restarted_fista,
    roulet_daspremont,
    rpf_sfista,
)
from benchmarks.baselines.line_search import curvature
from benchmarks.table1.families import family
from benchmarks.table1.solvers import run_solver
from benchmarks.table1.tasks import family_task
from jaxadareg._problem.point import Point
from tests.baselines.support import TOLD, Lasso, misfit, short_name

CALLS = []


def counted_misfit(x, spectrum, centre):
    jax.debug.callback(lambda x: CALLS.append(np.array(x)), x, ordered=True)
    return misfit(x, spectrum, centre)


@pytest.mark.parametrize("module", TOLD, ids=short_name)
def test_finds_the_solution(module):
    lasso, epsilon = Lasso(), 1e-6
    oracle, x = lasso.solve(module, epsilon)
    assert np.isfinite(oracle.hits[0])
    # dist ≤ 2‖g‖/μ at the point that met ε, and the output is a step from it.
    assert np.linalg.norm(x - lasso.solution) <= 4 * epsilon / lasso.mu


@pytest.mark.parametrize("module", TOLD, ids=short_name)
def test_the_count_is_the_number_of_calls(module):
    lasso, epsilon = Lasso(), 0.2
    CALLS.clear()
    oracle, _ = lasso.solve(module, epsilon, fun=counted_misfit, steps=8)
    jax.effects_barrier()
    assert oracle.count == len(CALLS)
    first = next(k for k, x in enumerate(CALLS, 1) if lasso.mapping_norm(x) <= epsilon)
    assert oracle.hits[0] == (len(CALLS) if module is roulet_daspremont else first)


@pytest.mark.parametrize("module", [nesterov_2013, roulet_daspremont], ids=short_name)
def test_a_hit_beyond_the_budget_does_not_count(module):
    lasso = Lasso()
    needed = int(lasso.calls(module, 1e-4))
    assert lasso.calls(module, 1e-4, budget=needed + 1) == needed
    assert lasso.calls(module, 1e-4, budget=needed - 1) == np.inf


@pytest.mark.parametrize(
    "module",
    [nesterov_2013, lin_xiao, fercoq_qu, liu_yang, rpf_sfista, restarted_fista, proximal_gradient],
    ids=short_name,
)
def test_the_cost_grows_like_the_root_of_the_condition_number(module):
    """A condition number 100 times larger costs 10 times more, up to logarithms, or else 100."""
    easy, hard = (Lasso(mu).calls(module, 1e-6 * mu) for mu in (3e-2, 3e-4))
    assert (hard / easy < 30) == (module is not proximal_gradient)


@pytest.mark.parametrize("rho", [1.0, 1.5, 4.0])
def test_liu_yang_converges_for_other_exponents(rho):
    task = family_task(family(rho, side=4))
    oracle, x = liu_yang.run(
        task.oracle(1e-8), task.x0, lipschitz=task.lipschitz, rho=rho, gap=task.family.gap
    )
    assert np.isfinite(oracle.hits[0])
    assert np.linalg.norm(x) < 1e-2


def test_the_line_search_sees_curvature_below_the_rounding_of_f():
    lasso = Lasso()
    oracle, start = lasso.oracle(0.0)(lasso.x0)
    _, end = oracle(lasso.x0 + 1e-10 * (np.arange(len(lasso.x0)) == 5))
    assert curvature(start, end, lasso.lipschitz) == pytest.approx(lasso.spectrum[5], rel=1e-4)


class Halving(NamedTuple):
    """A solver that halves its distance to the solution, for 3 calls a step after 5 to start."""

    solution: jax.Array

    def init(self, problem, x0):
        return HalvingState(Point(x0, *[None] * 5), jnp.int32(5))

    def step(self, problem, state):
        x = (state.point.x + self.solution) / 2
        return HalvingState(state.point._replace(x=x), state.num_evals + 3)


class HalvingState(NamedTuple):
    point: Point
    num_evals: jax.Array


def test_a_solver_is_charged_its_own_count():
    lasso = Lasso()
    points = (lasso.solution + (lasso.x0 - lasso.solution) / 2**k for k in range(50))
    norms = np.array([lasso.mapping_norm(x) for x in points])
    targets = np.array([100, 1e-2, 1e-6])
    oracle, _ = run_solver(lasso.oracle(targets), lasso.x0, solver=Halving(lasso.solution))
    assert oracle.hits.tolist() == [5 + 3 * np.argmax(norms <= target) for target in targets]
