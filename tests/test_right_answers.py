"""CONVERGED means that x is right, on data in its own units."""

import subprocess
import sys
from itertools import cycle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gmean
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import jaxadareg as jar
from benchmarks.right_answers import planted, tables
from benchmarks.right_answers.regression import WRONG, Regression, fit
from jaxadareg import prox
from jaxadareg._linalg import conjugate_gradient
from tests.common import COLUMNS, each_dtype, reference_lasso, regression, solve, status
from tests.transforms.support import relative_error

UNITS = np.logspace(-3, 3, COLUMNS)


@pytest.mark.parametrize("dtype", [pytest.param(np.float64, marks=pytest.mark.slow), np.float32])
def test_raw_tables(dtype):
    outcomes = {(name, model): fit(case, dtype) for name, model, case in tables.regressions(dtype)}
    successes = {key: found for key, found in outcomes.items() if found.status == "CONVERGED"}
    assert not {key: found for key, found in successes.items() if found.error > WRONG[dtype]}
    assert len(successes) >= (1 if dtype is np.float64 else 0.9) * len(outcomes)
    evals = [found.evals for (_, model), found in outcomes.items() if model in tables.MODELS[:2]]
    assert gmean(evals) <= (150 if dtype is np.float64 else 300)


@pytest.mark.slow
def test_the_units_of_the_columns_do_not_matter():
    rng, factors = np.random.default_rng(0), []
    for name, model, case in tables.regressions(np.float64):
        before = fit(case, np.float64)
        for _ in range(6):
            after = fit(tables.rescaled(case, rng), np.float64)
            assert after.status == "CONVERGED", (name, model)
            assert before.error + after.error < 1e-4, (name, model)
            factors.append(max(after.evals / before.evals, before.evals / after.evals))
    # On Longley's table the count turns on rounding, and a few rescalings change it by more.
    assert np.quantile(factors, 0.95) < 3
    assert max(factors) < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "dtype"), list(zip(planted.TERMS, cycle([np.float32, np.float64])))
)
def test_a_slice_of_the_sweep(term, dtype):
    cases = (planted.regression(seed, dtype, planted.SHAPES[1], term) for seed in range(24))
    outcomes = [fit(case, dtype, max_evals=3000) for case in cases]
    errors = [found.error for found in outcomes if found.status == "CONVERGED"]
    assert max(errors) <= WRONG[dtype]
    assert len(errors) >= (6 if term in ("own", "groups") else 12)


def test_an_x_that_rounding_has_frozen_far_away_is_no_success():
    found = fit(planted.regression(338, np.float32, (40, 4), "box"), np.float32, max_evals=5000)
    assert found.status != "CONVERGED" or found.error <= WRONG[np.float32]


def test_rounding_does_not_hold_again_an_entry_that_a_correction_has_freed():
    """In each, a step from x ends on the wrong face of the simplex, for the rounding of x."""
    seeds = 171, 956, 1172, 2032, 2320, 2744, 4936, 4960, 5204, 5315, 5994, 33404
    cases = (planted.regression(seed, np.float32, (40, 4), "simplex") for seed in seeds)
    outcomes = [fit(case, np.float32, max_evals=5000) for case in cases]
    errors = [found.error for found in outcomes if found.status == "CONVERGED"]
    assert max(errors) <= WRONG[np.float32]
    assert len(errors) >= len(seeds) / 2


@pytest.mark.parametrize("seed", [27026, 46770])
def test_an_x_far_down_a_ramp_is_no_success(seed):
    """Where the exponential has vanished, f is huge beside its curvature, and yet not flat."""
    problem = planted.regression(seed, np.float64, (40, 4), "simplex")
    found = fit(problem, np.float64, max_evals=5000)
    assert found.status != "CONVERGED" or found.error <= WRONG[np.float64]


@pytest.mark.parametrize("offset", [0, 300, 2000])
def test_an_offset_in_the_target_moves_only_the_intercept(offset):
    features, target = load_diabetes(return_X_y=True)
    features = (features / features.std(axis=0)).astype(np.float32).astype(float)
    target = (target / target.std() + offset).astype(np.float32).astype(float)
    right = Lasso(0.003, tol=1e-14, max_iter=10**6).fit(features, target).coef_
    term = prox.L1({"w": np.full(10, 0.003), "b": 0.0})
    found = fit(Regression(features, target, "squares", term, right), np.float32)
    assert found.status == "CONVERGED"
    assert found.error < 0.01


@each_dtype
def test_many_solutions_a_column_of_zeros_and_a_solution_at_zero(dtype):
    A, b = regression()
    A = A * np.logspace(-2, 2, COLUMNS)
    A[:, 3], A[:, 7] = A[:, 4], 0
    wide = np.where(np.arange(len(b))[:, None] < 8, A, 0)
    for design in (A, wide):
        sol = solve(design, b, prox.L1(0.0), dtype=dtype)
        assert status(sol) == "CONVERGED"
        assert relative_error(design @ sol.x, design @ np.linalg.lstsq(design, b)[0]) < 1e-3
    sol = solve(regression()[0], 0.0, prox.L1(0.0), x0=1.0, dtype=dtype)
    assert status(sol) == "CONVERGED"
    assert np.abs(sol.x).max() < 1e-5


@pytest.mark.slow
def test_the_rounding_of_a_weak_group_norm_does_not_pass_for_many_solutions():
    case = planted.regression(7001, np.float32, planted.SHAPES[0], "groups")
    found = fit(case, np.float32)
    assert found.status == "CONVERGED" and found.error <= min(10 * found.estimate, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "is_linear_model"), [(13650, False), (75190, True)])
def test_a_start_high_on_an_exponential_gives_no_false_success(seed, is_linear_model):
    """f falls by over a hundred decades in a few steps, and its curvature with it."""
    case = planted.regression(seed, np.float64, planted.SHAPES[1], "simplex")
    found = fit(case, np.float64, is_linear_model, max_evals=3000)
    assert found.status != "CONVERGED" or found.error <= WRONG[np.float64]


@pytest.mark.slow
def test_a_curvature_that_was_measured_far_too_high_gives_no_false_success():
    found = fit(planted.regression(40226, np.float64, (300, 80), "box"), np.float64, max_evals=500)
    assert found.status != "CONVERGED" or found.error <= WRONG[np.float64]


def test_conjugate_gradients_do_not_take_the_norm_of_their_operator_on_trust():
    """At a curvature near 1, this b would be too small to matter."""
    curvatures, b = 1e-20 * jnp.array([1.0, 2.0, 4.0]), jnp.ones(3)
    goal = conjugate_gradient.Goal(np.inf, 1e10, np.inf, 0.0, 0.0, budget=50, assumed=1e-8)
    found = conjugate_gradient.solve(lambda v: (0 * v, curvatures * v, v), b, goal)
    assert_allclose(found.x, b / curvatures, rtol=1e-6)


@pytest.mark.parametrize("mean", [1e5, 2e5, 3e5])
def test_where_rounding_hides_the_answer_the_message_says_what_to_do(mean):
    A, b = regression()
    sol = solve(A + mean, b, prox.L1(0.0), dtype=np.float32)
    assert status(sol) == "PRECISION_LIMIT"
    assert "Centre the features, use float64" in sol.message


@pytest.mark.parametrize("mean", [10, 1e3, 1e4, 3e4])
def test_features_far_from_centred_give_no_wrong_status(mean):
    for seed in range(6):
        A, b = regression(seed)
        b += A[:, :5].sum(axis=1)
        A[:, 0], A[:, 1], A[:, -1] = A[:, 0] + mean, 10 * A[:, 1] + 3 * mean, 1
        A = A.astype(np.float32).astype(float)
        sol, norms = solve(A, b, prox.L1(0.0), dtype=np.float32), np.linalg.norm(A, axis=0)
        right, spread = np.linalg.lstsq(A / norms, b)[0] / norms, A.std(axis=0)
        is_right = relative_error(spread * sol.x, spread * right) < 0.01
        assert status(sol) == "PRECISION_LIMIT" or (sol.success and is_right)
        assert sol.success or mean > 10  # Only a large mean excuses a failure.


def test_the_metric_is_kept_by_a_warm_start_and_can_be_turned_off():
    A, b = regression()
    first = solve(A * UNITS, b, prox.L1(UNITS))
    warm = solve(A * UNITS, b, prox.L1(0.99 * UNITS), warm_start=first)
    assert_allclose(warm.x * UNITS, reference_lasso(A, b, 0.99), atol=1e-6)
    assert warm.num_evals < 0.6 * first.num_evals
    budget = 2 * int(first.num_evals)
    plain = solve(A * UNITS, b, prox.L1(UNITS), solver=jar.AdaReg(metric="none"), max_evals=budget)
    assert status(plain) == "MAX_EVALS"


def test_the_metric_needs_only_a_first_derivative():
    A, b = regression()

    @jax.custom_vjp
    def loss(x):
        return jnp.sum((A @ (UNITS * x) - b) ** 2) / 2

    def slope(x, cotangent):
        gradient = jax.pure_callback(lambda x: UNITS * (A.T @ (A @ (UNITS * x) - b)), x, x)
        return (cotangent * gradient,)

    loss.defvjp(lambda x: (loss(x), x), slope)
    sol = jar.minimize(loss, np.zeros(COLUMNS), max_evals=300)
    assert_allclose(sol.x * UNITS, np.linalg.lstsq(A, b)[0], atol=1e-6)


@pytest.mark.slow
@each_dtype
def test_a_gradient_on_raw_data(dtype):
    features, target = (array.astype(dtype) for array in tables.tables()["wine"])
    design = np.c_[features, np.ones_like(target)]
    spread = np.r_[features.std(axis=0), 0].astype(dtype)

    def summary(target):
        start = np.zeros_like(spread)
        return spread @ jar.minimize(lambda x: jnp.mean((design @ x - target) ** 2), start).x

    right = spread @ np.linalg.pinv(design.astype(float))
    assert relative_error(jax.grad(summary)(target), right) < WRONG[dtype]


@pytest.mark.slow
def test_the_demo_agrees_with_scikit_learn():
    command = [sys.executable, "-m", "jaxadareg"]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert "Solution: CONVERGED" in output
    assert float(output.split("differ by ")[1].split()[0]) < 1e-3
