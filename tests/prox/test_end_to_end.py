"""Whole solves with prox terms, against published optima and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import Lasso
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import scale
from sklearn.svm import SVC

import jaxadareg as jar
from jaxadareg import prox
from tests import public_data


def quadratic(x, P, q):
    return x @ (P @ x) / 2 + q @ x


@jax.jit
def solve_from(start, term, P, q):
    return jar.minimize(quadratic, start, term, args=(P, q), rtol=1e-10)


def solve_quadratic(term, P, q):
    return solve_from(np.zeros_like(q), term, P, q)


@pytest.mark.parametrize("name", ["HS51", "GENHS28", "DPKLO1"])
def test_maros_meszaros_optima(name):
    P, q, constant, A, b, optimum = public_data.quadratic_program(name)
    # Unused variables and empty equations give the three problems one shape, and one program.
    P, q, A, b = (np.pad(p, [(0, 133 - size) for size in p.shape]) for p in (P, q, A, b))
    solution = solve_quadratic(prox.Affine(A, b), P, q)
    assert solution.success
    assert_allclose(A @ np.asarray(solution.x), b, atol=1e-10)
    # The optima are published to 8 digits.
    assert_allclose(float(solution.value) + constant, optimum, rtol=2e-8, atol=1e-12)


@pytest.mark.parametrize("number", [1, 2])
def test_portfolio_frontier(number):
    mean, covariance, frontier = public_data.portfolio(number)
    returns, variances = frontier[::-1].T
    published, reached = CubicSpline(returns, variances), []
    for appetite in (0.02, 0.05, 0.1, 0.2, 0.5):
        # Riskless assets that only lose give both markets one shape.
        extra = (0, 85 - len(mean))
        cost = np.pad(-appetite * mean, extra, constant_values=1)
        solution = solve_quadratic(prox.Simplex(), np.pad(2 * covariance, extra), cost)
        x = np.asarray(solution.x)[: len(mean)]
        assert solution.success
        # The frontier is published to 10 decimals.
        assert_allclose(x @ covariance @ x, published(mean @ x), rtol=0, atol=1e-10)
        reached.append(mean @ x)
    assert np.ptp(reached) > np.ptp(returns) / 2


def test_svm_with_a_bias_matches_svc():
    features, classes = load_breast_cancer(return_X_y=True)
    kernel, y, C = rbf_kernel(scale(features)), 2.0 * classes - 1, 10.0
    svc = SVC(C=C, kernel="precomputed", tol=1e-10).fit(kernel, y)

    term = prox.BoxHyperplane(0, C, y, 0)
    solution = solve_quadratic(term, kernel * np.outer(y, y), -np.ones_like(y))
    alpha = np.asarray(solution.x)
    margins = kernel @ (alpha * y)
    bias = np.mean((y - margins)[(alpha > 0) & (alpha < C)])

    assert solution.success
    assert set(np.flatnonzero(alpha)) == set(svc.support_)
    # LIBSVM keeps its kernel in single precision.
    assert_allclose(bias, svc.intercept_[0], atol=1e-6)
    assert_allclose(margins + bias, svc.decision_function(kernel), atol=1e-5)


@pytest.mark.parametrize("solver", ["AdaReg", "RAdaAPG", "AdaAPG"])
def test_custom_term_without_a_value_and_a_free_intercept(solver):
    A, b = load_diabetes(return_X_y=True)
    A, weight = scale(A) + 0.1, 5.0
    lasso = Lasso(weight, tol=1e-14).fit(A, b)

    def loss(x):
        return jnp.mean((A @ x["w"] + x["b"] - b) ** 2) / 2

    soft = prox.Custom(lambda w, step: jnp.sign(w) * jax.nn.relu(jnp.abs(w) - step * weight))
    term = prox.Separable({"w": soft, "b": None})
    start = {"w": np.zeros(A.shape[1]), "b": 0.0}
    solution = jax.jit(
        lambda start: jar.minimize(loss, start, term, solver=getattr(jar, solver)(), atol=2e-3)
    )(start)

    assert solution.success
    assert_allclose(solution.x["w"], lasso.coef_, atol=1e-2)
    assert_allclose(solution.x["b"], lasso.intercept_, atol=1e-2)
