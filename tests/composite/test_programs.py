"""Quadratic and linear programs. All but the public ones share one compiled solve."""

import collections

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadareg as jar
from benchmarks.composite import models, sweep
from benchmarks.composite.sweep import ROWS, UNKNOWNS
from tests import public_data
from tests.common import each_dtype, status

INF = np.inf


def solve(rows, lower, upper, q=(), curvature=1.0, dtype=np.float64, **options):
    """min curvature·‖x‖²/2 + qᵀx, padded with zeros, and with rows that have no bounds."""

    def padded(values, size, fill=0.0):
        return np.r_[values, np.full(size - len(values), fill)]

    A = np.zeros((ROWS, UNKNOWNS))
    A[: len(rows), : len(rows[0])] = rows
    bounds = padded(lower, ROWS, -INF), padded(upper, ROWS, INF)
    P = np.diag(curvature * np.ones(UNKNOWNS))
    problem = sweep.Planted("", P, padded(q, UNKNOWNS), A, *bounds, None, None)
    return sweep.solve(problem, dtype, **options)


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e5)])
def test_multipliers_have_the_sign_of_their_bound_in_any_units(units):
    # From (3, 1, 0) onto x₁ + x₂ ≤ 2 and x₃ ≥ 1.
    a, b = units
    sol = solve([[a, a, 0], [0, 0, b]], [-INF, b], [2 * a, INF], q=[-3, -1])
    assert sol.success and sol.residual <= sol.tolerance and sol.violation <= 1e-9 * b
    assert_allclose(sol.x[:3], [2, 0, 1], atol=1e-9)
    assert_allclose(sol.duals[0][:3] * np.array([a, b, 1]), [1, -1, 0], atol=1e-8)
    assert_allclose(sol.value, -3.5)
    x, y = np.asarray(sol.x[:3]), np.asarray(sol.duals[0][:2])
    assert np.linalg.norm(x - [3, 1, 0] + [a * y[0], a * y[0], b * y[1]]) <= 1e-8


def test_equal_bounds_and_redundant_rows():
    sol = solve([[1, 1], [2, 2], [1, 1]], [2, 4, -INF], [2, 4, 2])
    assert sol.success
    assert_allclose(sol.x[:2], [1, 1])
    assert_allclose(sol.duals[0][:3] @ np.array([1, 2, 1]), -1)


def test_rows_that_never_bind():
    sol = solve([[1, 1]], [-1e20], [1e20], q=[-3, -1])
    assert sol.success and sol.violation <= 1e-12 and not sol.duals[0].any()
    assert_allclose(sol.x[:2], [3, 1])


@each_dtype
@pytest.mark.parametrize(
    ("expected", "problem"),
    [
        ("CONVERGED", ([[1, 1], [1, -1]], [2, 0], [2, 0], (), 0.0)),
        ("CONVERGED", ([[1, 0], [0, 1]], [0, 0], [INF, INF], [1, 2], 0.0)),
        ("CONVERGED", ([[1]], [-INF], [1e9], [-1], 0.0)),
        ("CONVERGED", ([[1, 1], [1, -1]], [0, 0], [0, 0], [1, 2])),
        ("CONVERGED", ([[1]], [1e9], [INF])),
        ("CONVERGED", ([[1, 1]], [0], [INF], [-1], 1e-9)),
        ("INFEASIBLE", ([[1, 1], [1, 1]], [-INF, 2], [1, INF])),
        ("INFEASIBLE", ([[1, 0], [0, 1], [1, 1]], [1, 1, 0], [1, 1, 0], [1, 1], 0.0)),
        ("INFEASIBLE", ([[0, 0]], [1], [2], [1, 1])),
        ("DIVERGED", ([[1, -1]], [-INF], [1], [-1, -1], 0.0)),
        ("DIVERGED", ([[1, 1]], [0], [INF], [-1, 1], np.arange(UNKNOWNS) > 0)),
        ("NONFINITE", ([[1, np.nan]], [0], [1], [1, 1])),
    ],
)
def test_status(expected, problem, dtype):
    sol = solve(*problem, dtype=dtype)
    assert status(sol) == expected


@each_dtype
def test_rows_that_meet_only_far_away_are_not_infeasible(dtype):
    angle = np.finfo(dtype).eps ** 0.5
    sol = solve([[1, 1], [1, 1 + angle]], [-INF, 1], [0, INF], dtype=dtype, max_evals=3000)
    assert status(sol) not in ("INFEASIBLE", "DIVERGED")
    assert not sol.success or abs(sol.x[1] * angle - 1) < 0.01

    # Rounding may hide so narrow an angle, but not a wider one.
    angle = np.finfo(dtype).eps ** 0.25
    sol = solve([[1, 1], [1, 1 + angle]], [-INF, 1], [0, INF], dtype=dtype, max_evals=3000)
    assert sol.success and abs(sol.x[1] * angle - 1) < 0.01


@each_dtype
def test_a_slice_of_the_sweep(dtype):
    counts = sum(sweep.tally(range(144), dtype, max_evals=5000).values(), collections.Counter())
    assert not [verdict for verdict in counts if "false" in verdict]
    assert counts["CONVERGED"] >= 90 and counts["INFEASIBLE"] >= 12 and counts["DIVERGED"] >= 18


def test_the_certificate_holds_when_it_is_computed_outside():
    _, P, q, A, lower, upper, *_ = problem = sweep.planted(0)
    sol = sweep.solve(problem, np.float64, max_evals=25)
    x, y = np.asarray(sol.x), np.asarray(sol.duals[0])
    assert status(sol) == "MAX_EVALS" and sol.num_evals <= 25
    assert np.linalg.norm(P @ x + q + A.T @ y) <= sol.residual * (1 + 1e-9)
    z = np.where(y > 0, upper, np.where(y < 0, lower, np.clip(A @ x, lower, upper)))
    assert 0 < np.linalg.norm(A @ x - z) <= sol.violation * (1 + 1e-9)


def test_a_warm_start_keeps_the_multipliers_and_compiles_nothing(compilations):
    problem = sweep.planted(6)
    cold = sweep.solve(problem, np.float64)
    compilations.clear()
    again = sweep.solve(problem, np.float64, warm_start=cold)
    assert not compilations and again.success and 3 * again.num_evals < cold.num_evals
    moved = problem._replace(q=1.01 * problem.q)
    warm = sweep.solve(moved, np.float64, warm_start=cold)
    assert warm.success
    assert_allclose(warm.x, sweep.solve(moved, np.float64).x, rtol=1e-6)


def test_a_warm_start_from_an_infeasible_problem_does_no_harm():
    failed = solve([[1, 1], [1, 1]], [-INF, 2], [1, INF])
    assert "conflict" in failed.message
    assert_allclose(solve([[1, 1]], [2], [INF], warm_start=failed).x[:2], [1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("option", ["rtol", "atol"])
def test_a_tolerance_bounds_the_work(option):
    problem = ([[1, 1, 0], [0, 0, 1]], [-INF, 1], [2, INF], [-3, -1])
    loose, tight = (solve(*problem, **{option: value}) for value in (1e-2, 1e-11))
    assert loose.success and tight.success and loose.num_evals < tight.num_evals
    assert max(loose.violation, loose.residual) < 0.05
    assert max(tight.violation, tight.residual) < 5e-11


@pytest.mark.slow
@each_dtype
@pytest.mark.parametrize("name", models.QPS)
def test_public_qps(name, dtype):
    public_data.path(f"{name}.mat")
    model = models.maros_meszaros(name)
    sol = model.solve(dtype)
    objective_error, infeasibility = model.errors(sol.x)
    assert sol.success
    assert max(objective_error, infeasibility) <= (1e-5 if dtype == np.float64 else 1e-3)
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PRECISION_LIMIT", "ignore:MAX_EVALS")
@pytest.mark.parametrize("name", ["PRIMALC1", "QFORPLAN", "QBORE3D"])
def test_public_qps_that_are_hard_in_float32_get_no_false_status(name):
    """The first curves very little. The multipliers of the others have far to go, or run away."""
    public_data.path(f"maros-meszaros/{name}.mat")
    model = models.maros_meszaros(f"maros-meszaros/{name}")
    sol = model.solve(np.float32, max_evals=4000)
    is_right = sol.success and model.errors(sol.x)[0] <= 1e-3
    assert is_right or status(sol) in ("PRECISION_LIMIT", "MAX_EVALS")


@pytest.mark.slow
def test_an_answer_at_which_every_force_vanishes_is_a_success():
    rows = jar.Composite(jar.prox.Box(1.0, 1.0), np.ones((1, 2)))
    sol = jar.minimize(lambda x: (x[0] - x[1]) ** 2, np.zeros(2), composite=rows)
    assert sol.success and np.abs(sol.x - 0.5).max() <= 1e-9


@each_dtype
@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_an_answer_of_zero_is_a_success(curvature, dtype):
    rows, q = [[1, 2], [-3, 1], [2, -3]], [0.7, -1.3]
    sol = solve(rows, [-INF] * 3, [0] * 3, q, curvature, dtype)
    assert sol.success and np.abs(sol.x).max() <= 1e-6


@each_dtype
def test_a_tiny_answer_is_not_taken_for_zero(dtype):
    sol = solve([[1]], [-INF], [1e-3], [-1e3], 0.0, dtype)
    assert sol.success
    assert_allclose(sol.x[0], 1e-3, rtol=1e-3)


@each_dtype
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_warm_start_from_other_units_is_only_a_guess(unit, dtype):
    earlier = solve([[1, 1]], [-INF], [2 * unit], [-3 * unit, -unit], dtype=dtype)
    sol = solve([[1, 2]], [-INF], [0], [-3, -1], dtype=dtype, warm_start=earlier)
    assert sol.success and sol.error <= 1e-3
    assert_allclose(sol.x[:2], [2, -1], rtol=1e-3)
