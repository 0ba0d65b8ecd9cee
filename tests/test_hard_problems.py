"""Problems that the default solver must solve with its default settings."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jaxadareg as jar
from benchmarks import problems
from jaxadareg import prox
from tests.common import (
    COLUMNS,
    MOMENTUM,
    SOLVERS,
    each_dtype,
    each_solver,
    lasso_residual,
    reference_lasso,
    regression,
    solve,
    status,
)

A, B = regression()
ALL = SOLVERS | {"momentum": MOMENTUM}
# AdaAPG gains nothing from growth, so that high accuracy is out of its reach.
each_fast_method = pytest.mark.parametrize(
    "solver", [jar.AdaReg(), MOMENTUM, jar.RAdaAPG()], ids=["AdaReg", "momentum", "RAdaAPG"]
)
each_method = pytest.mark.parametrize("solver", ALL.values(), ids=ALL)
each_shortcut = pytest.mark.parametrize(
    "solver", [jar.AdaReg(), MOMENTUM], ids=["auto", "momentum"]
)


@each_method
@pytest.mark.parametrize(
    ("height", "unit", "constant"),
    [(1e12, 1, 0), (1e-12, 1, 0), (1, 1e7, 0), (1, 1e-7, 0), (1e12, 1e-7, 0), (1, 1, 1e12)],
)
def test_scale_changes_neither_answer_nor_cost(solver, height, unit, constant):
    plain = solve(A, B, prox.L1(1.0), solver=solver, rtol=1e-7)
    root = np.sqrt(height)
    scaled = solve(
        root * A / unit,
        root * B,
        prox.L1(height / unit),
        constant=constant,
        solver=solver,
        rtol=1e-7,
    )
    assert status(scaled) == "CONVERGED"
    assert_allclose(scaled.x / unit, reference_lasso(A, B, 1.0), atol=1e-6)
    assert scaled.num_evals <= 1.3 * plain.num_evals + 5


@each_method
@pytest.mark.parametrize(("height", "unit"), [(1, 1), (1e12, 1), (1e-12, 1), (1, 1e7), (1, 1e-7)])
def test_float32_at_any_scale(solver, height, unit):
    root = np.sqrt(height)
    sol = solve(root * A / unit, root * B, prox.L1(height / unit), dtype=np.float32, solver=solver)
    assert status(sol) == "CONVERGED"
    assert {sol.x.dtype, sol.value.dtype, sol.residual.dtype} == {np.dtype(np.float32)}
    assert_allclose(np.asarray(sol.x) / unit, reference_lasso(A, B, 1.0), atol=1e-4)


@each_dtype
def test_steep_parabola(dtype):
    sol = solve(1e4 * np.eye(*A.shape), 0.0, prox.L1(0.0), x0=1.0, dtype=dtype)
    assert status(sol) == "CONVERGED"
    assert_allclose(sol.x, 0, atol=1e-8)


def poisson(x, design, counts):
    return jnp.sum(jnp.exp(design @ x) - counts * (design @ x))


@each_shortcut
@pytest.mark.parametrize("start", [0.0, 8.0, -8.0, 20.0])
def test_poisson_regression_matches_statsmodels(solver, start):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(200), rng.normal(size=(200, 4))]
    counts = rng.poisson(np.exp(design @ [1, 0.5, -0.5, 0.2, 0])).astype(float)
    x0 = np.full(5, start)
    assert start == 0 or np.abs(design.T @ np.exp(design @ x0)).max() > 1e15
    sol = jar.minimize(poisson, x0, args=(design, counts), solver=solver)
    expected = sm.GLM(counts, design, family=sm.families.Poisson()).fit(tol=1e-13).params
    assert_allclose(sol.x, expected, atol=1e-5)
    assert sol.num_evals < 2000
    assert sol.lipschitz < 1e7


@each_dtype
def test_no_far_start_passes_for_a_solution(dtype):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        design = np.c_[np.ones(200), rng.normal(size=(200, 4))]
        counts = rng.poisson(np.exp(design @ [1, 0.5, -0.5, 0.2, 0])).astype(float)
        x0 = rng.normal(size=5)
        x0 *= rng.uniform(5, 150 if dtype is np.float64 else 60) / np.abs(design @ x0).max()
        x0, *args = (array.astype(dtype) for array in (x0, design, counts))
        sol = jar.minimize(poisson, x0, args=args)
        expected = sm.GLM(counts, design, family=sm.families.Poisson()).fit(tol=1e-13).params
        assert_allclose(sol.x, expected, atol=1e-5 if dtype is np.float64 else 1e-3, err_msg=seed)


def cross_entropy(x, p):
    return -jnp.sum(p * jnp.log(x))


@each_fast_method
@pytest.mark.parametrize("x0", [np.full(6, 1 / 6), np.zeros(6), np.r_[0.995, np.full(5, 0.001)]])
def test_function_that_is_infinite_outside_its_domain(solver, x0):
    p = np.array([0.002, 0.008, 0.04, 0.15, 0.3, 0.5])
    sol = jar.minimize(cross_entropy, x0, prox.Simplex(), args=(p,), solver=solver, atol=1e-7)
    assert_allclose(sol.x, p, atol=1e-6)


def test_adaapg_with_a_function_that_is_infinite_outside_its_domain():
    p = np.array([0.002, 0.008, 0.04, 0.15, 0.3, 0.5])
    solver = jar.AdaAPG()
    sol = jar.minimize(
        cross_entropy, np.zeros(6), prox.Simplex(), args=(p,), solver=solver, atol=1e-4
    )
    assert_allclose(sol.x, p, atol=1e-4)


@each_solver
def test_linear_function_on_a_box(solver):
    slopes = B[:COLUMNS] * np.logspace(-3, 0, COLUMNS)
    sol = solve(0 * A, 0.0, prox.Box(-1.0, 2.0), c=slopes, solver=solver)
    assert status(sol) == "CONVERGED"
    assert_array_equal(sol.x, np.where(slopes > 0, -1, 2))
    assert sol.num_evals < 200


@each_solver
@pytest.mark.parametrize(
    ("term", "expected"), [(prox.L1(0.0), 5.0), (prox.L1(1e-3), 0.0), (prox.Box(-1.0, 2.0), 2.0)]
)
def test_constant_function(solver, term, expected):
    sol = solve(0 * A, 0.0, term, constant=3.0, x0=5.0, solver=solver)
    assert status(sol) == "CONVERGED"
    assert_array_equal(sol.x, expected)


@each_fast_method
def test_rank_deficient_design(solver):
    design = A[:, :5] @ A[:5]
    sol = solve(design, B, prox.L1(0.0), solver=solver)
    assert status(sol) == "CONVERGED"
    assert_allclose(design @ sol.x, design @ np.linalg.lstsq(design, B)[0], atol=1e-6)


@each_dtype
@pytest.mark.parametrize("x0", [5.0, -1e6])
def test_start_outside_the_set(x0, dtype):
    sol = solve(A, B, prox.Box(-0.1, 0.2), x0=x0, dtype=dtype)
    expected = scipy.optimize.lsq_linear(A, B, (-0.1, 0.2), method="bvls").x
    assert status(sol) == "CONVERGED"
    assert_allclose(sol.x, expected, atol=1e-6 if dtype is np.float64 else 1e-3)


@each_method
@each_dtype
def test_start_at_the_solution(solver, dtype):
    expected = reference_lasso(A, B, 1.0)
    sol = solve(A, B, prox.L1(1.0), x0=expected, dtype=dtype, solver=solver)
    assert status(sol) == "CONVERGED"
    assert_allclose(sol.x, expected, atol=1e-6)
    assert sol.num_evals < (200 if isinstance(solver, jar.AdaReg) else 20_000)


@each_method
@each_dtype
def test_weight_above_the_largest_gives_zeros_at_once(solver, dtype):
    sol = solve(A, B, prox.L1(1.01 * np.abs(A.T @ B).max()), dtype=dtype, solver=solver)
    assert status(sol) == "CONVERGED"
    assert_array_equal(sol.x, 0)
    assert sol.num_evals < 15


def test_start_at_the_solution_where_the_gradient_rounds_two_ways():
    """XLA can compile each copy of ∇f differently. Here a callback stands in for that."""
    calls = itertools.count()

    def jittered(x):
        return np.float64(x - 1 + 2e-16 * (next(calls) > 0))

    @jax.custom_vjp
    def fun(x):
        return (x - 1) ** 2 / 2

    fun.defvjp(lambda x: (fun(x), jax.pure_callback(jittered, x, x)), lambda grad, v: (v * grad,))
    sol = jar.minimize(fun, 0.0, prox.L1(2.0), solver=MOMENTUM)
    assert sol.success
    assert sol.x == 0


def test_float32_with_features_on_scales_ten_thousand_apart():
    design = (A * np.logspace(-2, 2, COLUMNS)).astype(np.float32)
    sol = solve(design, B, prox.L1(1e-3), dtype=np.float32)
    assert status(sol) == "CONVERGED"
    assert lasso_residual(design, B, 1e-3, sol.x) <= 2e-5 * np.linalg.norm(design.T @ B)
    assert sol.num_evals < 1000


def test_no_lasso_with_correlated_features_stalls():
    for seed in range(200):
        design, response = regression(seed)
        design += np.random.default_rng(-seed % 1000).normal(size=(len(design), 1))
        response = design[:, :5] @ response[:5] + 0.1 * response
        sol = solve(design, response, prox.L1(np.abs(design.T @ response).max() / 50))
        assert status(sol) == "CONVERGED"
        assert sol.num_evals < 100, seed


def test_features_on_scales_a_million_apart():
    design = A * np.logspace(-3, 3, COLUMNS)
    sol = solve(design, B, prox.L1(1e-3), rtol=1e-10)
    assert status(sol) == "CONVERGED"
    residual, first = (lasso_residual(design, B, 1e-3, x) for x in (sol.x, np.zeros(COLUMNS)))
    assert residual <= 1.01 * min(sol.tolerance, 1e-10 * first)
    assert sol.num_evals < 2000


@each_dtype
def test_warm_start_at_a_solution_returns_at_once(dtype):
    for design in (A, A + 3):
        cold = solve(design, B, prox.L1(0.1), dtype=dtype)
        warm = solve(design, B, prox.L1(0.1), dtype=dtype, warm_start=cold)
        assert status(warm) == "CONVERGED"
        assert warm.num_steps == 0 and warm.num_evals < 2 / 3 * cold.num_evals


def test_the_first_step_of_a_warm_start_does_not_leave_a_solution():
    for seed in range(100):
        # The offset gives one steep direction, which a long step would stir.
        design = np.random.default_rng(seed).normal(size=A.shape) + 3
        warm = solve(design, B, prox.L1(0.1), warm_start=solve(design, B, prox.L1(0.1)))
        assert (status(warm), warm.num_steps) == ("CONVERGED", 0), seed


def test_warm_started_path_is_cheaper():
    weights = np.abs(A.T @ B).max() * np.logspace(0, -2, 50)
    cold = [solve(A, B, prox.L1(weight)) for weight in weights]
    warm = cold[:1]
    for weight in weights[1:]:
        warm.append(solve(A, B, prox.L1(weight), warm_start=warm[-1]))
    assert_allclose(warm[-1].x, reference_lasso(A, B, weights[-1]), atol=1e-6)
    assert sum(sol.num_evals for sol in warm) < 0.8 * sum(sol.num_evals for sol in cold)


@pytest.mark.slow
def test_steady_progress_on_an_image_stays_with_momentum():
    case = problems.deblurring(64)
    sol = jar.minimize(case.fun, case.x0, case.term, args=case.args, rtol=1e-6)
    assert sol.success
    assert sol.num_steps > 1500
    assert sol.state.memory.hessian.count == 0


def test_momentum_that_has_stopped_gaining_hands_over_before_the_steps_outnumber_x():
    """One direction is 10¹⁰ times as steep as the rest, so momentum alone needs 10⁵ steps."""
    right = np.cos(np.arange(20_000.0)) + 1

    def fun(x):
        return jnp.sum((x - right) ** 2) / 2 + 1e10 * jnp.sum(x - right) ** 2 / (2 * x.size)

    sol = jar.minimize(fun, np.zeros_like(right), solver=jar.AdaReg(metric="none"), rtol=1e-13)
    assert sol.success
    assert sol.num_evals < 2000
    np.testing.assert_allclose(sol.x, right, atol=1e-3)


@pytest.mark.slow
def test_flat_pixels_of_a_robust_loss_do_not_slow_the_rest():
    case = problems.inpainting()
    args = tuple(array[200:328, 200:328] for array in case.args)
    scaled, plain = (
        jar.minimize(case.fun, 0 * args[0], case.term, args=args, rtol=1e-6, solver=solver)
        for solver in (MOMENTUM, jar.AdaReg(shortcut="momentum", metric="none"))
    )
    assert scaled.success
    assert np.max(scaled.state.scales) >= 16
    assert scaled.num_evals < 1.6 * plain.num_evals


def test_momentum_takes_fewer_steps_than_a_restarted_fista_that_is_told_l():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(120, 100)) + rng.normal(size=(120, 1))
    hessian, lipschitz = A.T @ A, np.linalg.norm(A, 2) ** 2
    x, y, t, steps = np.ones(100), np.ones(100), 1, 0
    while np.linalg.norm(hessian @ x) > 1e-6:
        z = y - hessian @ y / lipschitz
        t = 1 if (y - z) @ (z - x) > 0 else t + 1
        x, y, steps = z, z + (t - 1) / (t + 2) * (z - x), steps + 1
    solver = jar.AdaReg(shortcut="momentum")
    sol = jar.minimize(lambda x: x @ hessian @ x / 2, np.ones(100), atol=1e-6, solver=solver)
    assert sol.success and sol.num_evals < 0.8 * steps
