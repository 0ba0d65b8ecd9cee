"""Statuses with terms on Kx can be believed, on models as people write them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.polynomial import legendre
from numpy.testing import assert_allclose
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_wine
from statsmodels.datasets import stackloss

import jaxadareg as jar
from benchmarks.composite import families, models
from jaxadareg import Composite, prox
from jaxadareg._lagrangian import hessian
from tests.common import status
from tests.transforms.support import relative_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("quantile regression, 25 rows", np.float32),
        ("transport", np.float64),
        ("transport, bounds as rows", np.float32),
        ("control", np.float32),
        ("portfolio, norm ball", np.float32),
        ("portfolio, variance", np.float64),
        ("shape-constrained fit", np.float32),
    ],
)
def test_a_slice_of_each_family(name, dtype):
    trials = [families.trial(families.FAMILIES[name], seed, dtype) for seed in range(40)]
    assert not [trial for trial in trials if trial.is_false]
    undecided = sum(trial.is_undecided for trial in trials)
    assert undecided <= (0 if dtype is np.float64 else 14 if "as rows" in name else 4)
    solved, refused = (
        [trial.evals for trial in trials if trial.status == status]
        for status in ("CONVERGED", "INFEASIBLE")
    )
    assert max(refused, default=0) <= 20 * np.median(solved)


@pytest.mark.slow
def test_a_start_next_to_zero_does_not_inflate_the_multipliers():
    costs = np.random.default_rng(0).uniform(size=(5, 5))
    right = costs[scipy.optimize.linear_sum_assignment(costs)].sum()
    sums = Composite(prox.Box(1.0, 1.0), lambda plan: jnp.append(plan.sum(0), plan.sum(1)))
    for size in 10.0 ** -np.arange(0, 38, 2, dtype=np.float32):
        start = np.full((5, 5), size, np.float32)
        sol = jar.minimize(jnp.vdot, start, prox.NonNegative(), args=(costs,), composite=sums)
        assert sol.success and abs(sol.value / right - 1) < 1e-3


def test_median_regression_on_the_stack_loss_table():
    table = stackloss.load()
    sol = models.quantile_regression(np.array(table.exog), np.array(table.endog), 0.5).solve(float)
    assert sol.success and sol.error <= 1e-6
    assert_allclose(sol.x, [0.8319, 0.5739, -0.0609, -39.6899], atol=1e-4)
    assert_allclose(2 * sol.value, 42.0812, atol=1e-4)


@pytest.mark.slow
def test_an_unstable_plant_is_steered_to_rest_with_no_false_alarm():
    A, B, horizon = np.array([[1.04, 0.05], [1.5, 1.04]]), np.array([[0.005], [0.2]]), 28
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), 0.1)
    gain = np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A)[0]

    def states(inputs, start):
        return jax.lax.scan(lambda x, u: (A @ x + B[:, 0] * u,) * 2, start, inputs)[1]

    def cost(inputs, start):
        path = states(inputs, start)
        return jnp.sum(path[:-1] ** 2) + path[-1] @ P @ path[-1] + 0.1 * inputs @ inputs

    x, sol = np.array([0.2, 0.0]), None
    for _ in range(60):
        limits = Composite(prox.Box(-0.6, 0.6), lambda inputs, x=x: states(inputs, x))
        options = {"args": (x,), "composite": limits, "warm_start": sol}
        sol = jar.minimize(cost, np.zeros(horizon), prox.Box(-2.0, 2.0), **options)
        assert sol.success
        before, x = x, A @ x + B[:, 0] * float(sol.x[0])
    assert_allclose(sol.x[0], -gain @ before, rtol=1e-5)


@pytest.mark.slow
def test_infinite_entries_of_kx_count_as_absent_only_under_a_bound():
    @jax.jit
    def solve(limits, weights):
        rows = Composite(prox.L1(weights) + prox.Box(-np.inf, 0.0), lambda x: x - limits)
        return jar.minimize(models.misfit, np.zeros(2), args=(np.full(2, 3.0),), composite=rows)

    sol = solve(np.array([1.0, np.inf]), np.zeros(2))
    assert sol.success
    assert_allclose(sol.x, [1, 3])
    assert status(solve(np.array([1.0, np.inf]), np.ones(2))) == "NONFINITE"


@pytest.mark.slow
@pytest.mark.parametrize("weight", [0.1, 1.0])
def test_the_graphical_lasso_in_raw_units_in_float32(weight):
    covariance, weights = np.cov(load_wine().data.T), weight * (1 - np.eye(13))
    start, sparsity = np.eye(13, dtype=np.float32), Composite(prox.L1(weights))
    sol = jar.minimize(jnp.vdot, start, prox.LogDet(), args=(covariance,), composite=sparsity)
    right = graphical_lasso(covariance, weight, tol=1e-8, enet_tol=1e-12, max_iter=1000)[1]
    units = np.outer(*2 * [np.diag(covariance) ** 0.5])
    assert sol.success and relative_error(units * sol.x, units * right) < 1e-2


@pytest.mark.slow
def test_a_projection_on_many_redundant_rows_has_its_gradient_in_float32():
    # A polynomial in two variables is 0 along two edges, which 24 points say with 9 equations.
    edge, end = legendre.legvander(np.linspace(-1, 1, 12), 4), legendre.legvander([1.0], 4)
    equalities = np.r_[np.kron(edge, end), np.kron(end, edge)]
    rows = [
        Composite(prox.Box(0.0, 0.0), equalities),
        Composite(prox.NonNegative(), np.eye(25)[:6]),
    ]

    @jax.jit
    @jax.grad
    def slope(point, probe):
        return probe @ jar.minimize(models.misfit, 0 * point, args=(point,), composite=rows).x

    free = scipy.linalg.null_space(equalities)
    for seed in range(10):
        point, probe = np.random.default_rng(seed).normal(size=(2, 25)).astype(np.float32)
        multipliers = scipy.optimize.nnls(free[:6].T, -free.T @ point)[0]
        face = free @ scipy.linalg.null_space(np.r_[free[:6][multipliers > 0], 0 * free[:1]])
        assert relative_error(slope(point, probe), face @ (face.T @ probe)) < 0.02


def test_the_hessian_of_a_quadratic_is_measured_once():
    form, v = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 4.0]]), jnp.ones(3)
    first, cost = hessian.renewed(hessian.blank(v), lambda v: form @ v + 1, v)
    kept, no_cost = hessian.renewed(first, lambda v: form @ v - 5, 7 * v)
    changed, _ = hessian.renewed(first, lambda v: form @ v + v**2 / 100, v)
    assert (cost, no_cost) == (5, 2)
    assert_allclose(kept.matrix, form, atol=1e-9)
    assert_allclose(changed.matrix, form + np.eye(3) / 50, atol=1e-5)
