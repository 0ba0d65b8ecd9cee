"""The default stop measures the error of x, and reports it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine

import jaxadareg as jar
from benchmarks import exact, problems
from benchmarks.right_answers import everyday, softmax
from benchmarks.right_answers.regression import WRONG
from jaxadareg import prox
from tests import public_data
from tests.common import COLUMNS, each_dtype, reference_lasso, regression, solve, status
from tests.transforms.support import relative_error

A, B = regression()


@each_dtype
def test_the_error_is_reported_and_is_not_far_too_low(dtype):
    for seed in range(10):
        design, response = (array.astype(dtype).astype(float) for array in regression(seed))
        sol = solve(design, response, prox.L1(1.0), dtype=dtype)
        error = relative_error(sol.x, reference_lasso(design, response, 1.0))
        assert error / 10 <= sol.error + 1e-13 and sol.error <= WRONG[dtype] / 10
    assert f"(error {sol.error:.1g})" in repr(sol)


def test_no_error_is_estimated_under_a_tolerance_of_ones_own():
    sol = solve(A, B, prox.L1(1.0), rtol=1e-6)
    assert sol.success and sol.error == np.inf and "error" not in repr(sol)


@pytest.mark.parametrize("max_evals", range(40, 100, 3))
def test_the_correction_keeps_to_the_budget(max_evals):
    sol = solve(A, B, prox.L1(0.0), max_evals=max_evals)
    assert sol.num_evals <= max_evals
    assert sol.success or (status(sol) == "MAX_EVALS" and max_evals < 70)


@pytest.mark.parametrize("pair", everyday.PAIRS)
@pytest.mark.parametrize("form", ["plain", pytest.param("warm start", marks=pytest.mark.slow)])
def test_everyday_columns_in_float32(form, pair):
    found = [everyday.fit(pair, seed, form, np.float32) for seed in range(10)]
    assert not [f for f, _ in found if f.status == "CONVERGED" and f.error > WRONG[np.float32]]
    assert not [error for _, error in found if error > everyday.WRONG_GRADIENT]
    if pair not in ("a year and its square", "a length in two units"):
        assert all(f.status == "CONVERGED" and error < 0.02 for f, error in found)


@pytest.mark.slow
def test_an_x_that_is_known_to_be_far_off_has_no_wrong_gradient():
    seed = 400_339 // len(everyday.PAIRS)
    _, error = everyday.fit("a length in two units", seed, "warm start", np.float32)
    assert np.isnan(error) or error <= everyday.WRONG_GRADIENT


@each_dtype
def test_softmax_with_a_free_intercept(dtype):
    found = [softmax.fit(seed, dtype) for seed in range(20)]
    assert {outcome.status for outcome in found} <= {"CONVERGED", "MAX_EVALS", "PRECISION_LIMIT"}
    errors = [outcome.error for outcome in found if outcome.status == "CONVERGED"]
    assert len(errors) >= 17 and max(errors) <= WRONG[dtype]


def test_a_singular_face_on_the_way_does_not_count_against_the_last():
    """With a small weight, a wide lasso passes through supports that outnumber its rows."""
    rng, weight = np.random.default_rng(1), 2.0**-11
    design, responses = (np.float32(rng.normal(size=shape)) for shape in ((24, 48), (100, 24)))

    def fit(response):
        start = np.zeros(48, np.float32)
        return jar.minimize(problems.least_squares, start, prox.L1(weight), args=(design, response))

    sols = jax.vmap(fit)(responses)
    assert sols.success.sum() >= 80
    for response, x in zip(responses[sols.success], np.asarray(sols.x[sols.success]), strict=True):
        right = exact.from_guess(False, design.astype(float), response, weight, x)
        assert relative_error(x, right) < 1e-3


def test_filip_has_its_certified_digits():
    """Only a run of large corrections finds its flattest direction, so none may be cut short."""
    lines = public_data.path("nist/Filip.dat").read_text().splitlines()
    certified = [float(line.split()[1]) for line in lines[30:41]]
    response, t = np.loadtxt(lines[60:]).T
    design = t[:, None] ** np.arange(11)
    shuffled = (np.random.default_rng(seed).permutation(len(t)) for seed in range(24))
    for order in (np.arange(len(t)), *shuffled):
        rows = design[order], response[order]
        sol = jar.minimize(lambda x, A, b: jnp.mean((A @ x - b) ** 2), np.zeros(11), args=rows)
        assert_allclose(sol.x, certified, rtol=1e-5)


@each_dtype
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_warm_start_from_other_units_is_only_a_guess(unit, dtype):
    earlier = solve(unit * A, B, prox.L1(unit), dtype=dtype)
    sol = solve(A, B, prox.L1(1.0), dtype=dtype, warm_start=earlier)
    assert sol.success
    assert relative_error(sol.x, reference_lasso(A, B, 1.0)) < WRONG[dtype] / 10


@pytest.mark.filterwarnings("ignore:PRECISION_LIMIT")
def test_a_stiff_positive_definite_form_is_not_called_unbounded():
    bends = np.diff(np.eye(200), 2, axis=0)
    form = np.float32(np.eye(200) + 129_600 * bends.T @ bends)
    for seed in range(3):
        series = np.float32(np.cumsum(np.random.default_rng(seed).normal(size=200)))
        sol = jar.minimize(lambda x, y: x @ (form @ x) / 2 - y @ x, 0 * series, args=(series,))
        assert status(sol) in ("CONVERGED", "PRECISION_LIMIT")
        assert relative_error(sol.x, np.linalg.solve(form.astype(float), series)) < 0.05


def test_a_masked_complex_residual_has_a_second_derivative():
    mask = np.arange(8) % 3 > 0
    seen = mask * (B[:8] + 1j * B[8:16])

    def energy(seen, weight):
        def misfit(x):
            return jnp.sum(jnp.abs(mask * jnp.fft.fft(x, norm="ortho") - mask * seen) ** 2) / 2

        x = jar.minimize(misfit, 0 * seen, prox.SquaredL2(weight)).x
        return jnp.sum(x.real**2 + x.imag**2)

    by_data, by_weight = jax.jit(jax.grad(energy, (0, 1)))(seen, 0.5)
    assert_allclose(by_data, 2 * seen.conj() / 1.5**2, atol=1e-8)
    assert_allclose(by_weight, -2 * np.sum(np.abs(seen) ** 2) / 1.5**3)


def test_differences_stand_in_where_a_power_has_no_second_derivative():
    mask = np.arange(len(B)) < 25

    def fun(x):
        return jnp.sum(jnp.abs(mask * (A @ x - B)) ** 1.9)

    assert np.isnan(jax.hessian(fun)(np.zeros(COLUMNS))).all()
    sol = jar.minimize(fun, np.zeros(COLUMNS))
    misfit = mask * (A @ np.asarray(sol.x) - B)
    assert sol.success
    assert_allclose(A.T @ (np.sign(misfit) * np.abs(misfit) ** 0.9), 0, atol=1e-6)


@pytest.mark.slow
def test_a_success_on_the_objective_alone_says_so():
    case = problems.deblurring(64).astype(np.float32)
    sol = jar.minimize(case.fun, case.x0, case.term, args=case.args)
    assert sol.success and sol.error >= 1 and "x is not determined" in repr(sol)
    assert sol.value < case.fun(problems.photograph(64), *case.args)


@pytest.mark.slow
def test_the_inverse_of_a_covariance_in_raw_units():
    covariance = np.cov(load_wine().data.T)
    sol = jar.minimize(jnp.vdot, np.eye(13, dtype=np.float32), prox.LogDet(), args=(covariance,))
    units = np.outer(*2 * [np.diag(covariance) ** 0.5])
    assert sol.success and relative_error(units * sol.x, units * np.linalg.inv(covariance)) < 1e-2
    assert_allclose(sol.value, 13 + np.linalg.slogdet(covariance)[1], rtol=1e-4)
