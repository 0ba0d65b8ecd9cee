"""AdaReg must converge whatever its shortcut does."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg._jax import tree
from jaxadareg._problem.point import certify, evaluate_prox
from jaxadareg._solvers import adareg
from jaxadareg._solvers.paper import bounds
from jaxadareg._solvers.safeguard import Safeguard
from jaxadareg._solvers.shortcuts.memory import Move
from tests.common import reference_lasso, regression, solve, status


def wander(stride, setup, point, lipschitz, memory):
    """Steps by `stride`/L along the gradient, and accepts whatever is finite."""
    source = tree.add_scaled(point.x, stride / lipschitz, point.grad)
    step = 1e-9 / lipschitz
    reached = evaluate_prox(setup.objective, setup.metric, source, step, 1 / step)
    trial, *_ = certify(reached, setup.metric, lipschitz, tree.as_unit(point.size))
    return Move(trial, trial.is_finite, lipschitz, memory)


@dataclasses.dataclass(frozen=True, kw_only=True)
class WithShortcut(jar.AdaReg):
    def method(self, objective, x):
        return adareg.method(objective, Safeguard(self, self.theta), [self.move], self.metric)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Useless(WithShortcut):
    move = staticmethod(functools.partial(wander, 0.0))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diverging(WithShortcut):
    move = staticmethod(functools.partial(wander, 3.0))


def leap(height, setup, point, lipschitz, memory):
    """Goes to (0, height) whatever f is there."""
    target = jnp.array([0.0, height])
    reached = evaluate_prox(setup.objective, setup.metric, target, 1 / lipschitz, lipschitz)
    trial, *_ = certify(reached, setup.metric, lipschitz, tree.as_unit(point.size))
    return Move(trial, trial.is_finite, lipschitz, memory)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Leaping(WithShortcut):
    height: float = 0.0

    def move(self, *inputs):
        return leap(self.height, *inputs)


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


def test_the_bound_from_the_constants_of_the_problem():
    """docs/algorithms.md's bounds, with N from Theorem 4.4 and nothing from the run."""
    A, b = regression()
    flattest, *_, L = np.linalg.eigvalsh(A.T @ A)
    sigma, epsilon = L / 2, 1e-6
    settings = {"lipschitz_init": L, "lipschitz_min": L / 2, "sigma_init": sigma}
    solver = Useless(shortcut="momentum", metric="none", **settings)
    sol = solve(A, b, prox.L1(0.0), solver=solver, atol=epsilon, max_evals=10**6)
    assert status(sol) == "CONVERGED"

    theorem, growth = bounds.Bounds(solver, L), {"kappa": flattest / 2, "rho": 2, "gap": b @ b / 2}
    N = theorem.radaapg_steps(sigma, np.linalg.norm(A.T @ b), epsilon / 3, **growth)
    assert sol.state.sigma >= theorem.critical_sigma(epsilon, **growth) / solver.gamma_reg
    assert 3000 < sol.num_steps <= 3000 + 17 * N
    assert sol.num_evals <= 3000 + 22 * N


@pytest.mark.parametrize(("height", "is_taken"), [(50.0, True), (200.0, False)])
def test_a_small_gradient_outside_the_level_set_ends_no_stage(height, is_taken):
    """f is 9/32 at the first anchor, and 1/8 and 2 at these heights, where ∇f is under 0.03."""
    problem = jar.Problem(lambda x: (x[0] ** 2 + 1e-4 * x[1] ** 2) / 2)
    solver = Leaping(shortcut="momentum", metric="none", height=height, lipschitz_init=4.0)
    state = jax.lax.while_loop(
        lambda state: state.num_steps <= 3000,
        functools.partial(solver.step, problem),
        solver.init(problem, jnp.array([1.0, 0.0])),
    )
    assert state.x[0] > 0 or is_taken
    assert_allclose(state.round.anchor[1], height * is_taken, atol=0.1)


def test_the_bound_with_the_metric_on():
    """It counts from the last change of D, with the constants of the problem in that norm."""
    A, b = regression()
    A = A * np.logspace(0, -4, A.shape[1])
    H, gap, epsilon = A.T @ A, b @ b / 2, 1e-6
    problem, least = jar.Problem(lambda x: jnp.sum((A @ x - b) ** 2) / 2), H.diagonal().max() / 2
    solver = Useless(shortcut="momentum", lipschitz_min=least, sigma_init=least)

    @jax.jit
    def run(state, last_step):
        def step(now):
            new = solver.step(problem, now[0])
            return new, jnp.where(jnp.any(new.scales != now[0].scales), new.num_steps, now[1])

        def goes_on(now):
            return (now[0].residual > epsilon) & (now[0].num_steps < last_step)

        return jax.lax.while_loop(goes_on, step, (state, jnp.int32(0)))

    first = solver.init(problem, np.zeros(len(H)))
    state, changed_at = run(first, 10**6)
    flattest, *_, L = np.linalg.eigvalsh(H * np.outer(state.scales, state.scales))
    theorem, growth = bounds.Bounds(solver, L), {"kappa": flattest / 2, "rho": 2, "gap": gap}
    N = theorem.radaapg_steps(least, np.sqrt(2 * L * gap), epsilon / (L / least + 1), **growth)
    assert state.residual <= epsilon and changed_at > 0
    assert state.sigma >= theorem.critical_sigma(epsilon, **growth) / solver.gamma_reg
    assert 3000 < state.num_steps <= changed_at + 3001 + 17 * N

    # Credit that was earned in another norm is cut to what a start has.
    state, changed_at = run(dataclasses.replace(first, deadline=jnp.int32(10**6)), 100)
    assert 0 < changed_at < state.deadline <= changed_at + 3000
