"""A `LinearModel` has the answer of the plain function, and gets there with fewer evaluations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import linear_model

import jaxadareg as jar
from benchmarks.right_answers import tables
from benchmarks.right_answers.regression import WRONG
from jaxadareg import prox
from tests.common import each_dtype, lasso_residual, reference_lasso, status
from tests.transforms.support import lasso_slope, relative_error

ROWS, COLUMNS = 60, 700
EXACT = {"tol": 1e-13, "max_iter": 10**6}


def squares(z, b):
    return jnp.sum((z - b) ** 2) / 2


def logistic(z, labels):
    return jnp.mean(jax.nn.softplus(z) - labels * z)


MODEL = jar.LinearModel(squares)


def correlated(rows=ROWS, columns=COLUMNS, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    return A, A[:, :8] @ rng.normal(size=8) + 0.1 * rng.normal(size=rows)


def lasso(A, b, weight, x0=None, model=MODEL, **options):
    x0 = np.zeros(A.shape[1]) if x0 is None else x0
    return jar.minimize(model, x0, prox.L1(weight), args=(A, b), **options)


def test_it_is_an_ordinary_function():
    A, b = correlated(5, 8)
    w = np.arange(8.0)
    assert_allclose(jax.grad(MODEL)(w, A, b), A.T @ (A @ w - b))
    with_intercept = jar.LinearModel(squares, intercept=True)
    assert_allclose(with_intercept((w, 2.0), A, b), np.sum((A @ w + 2 - b) ** 2) / 2)


def test_mistakes_are_named():
    A, b = correlated(5, 8)
    with pytest.raises(TypeError, match=r"args=\(A, \.\.\.\)"):
        jar.minimize(MODEL, np.zeros(8))
    with pytest.raises(TypeError, match="intercept=True"):
        jar.minimize(MODEL, (np.zeros(8), 0.0), args=(A, b))
    with pytest.raises(TypeError, match=r"a pair \(w, b\)"):
        lasso(A, b, 1.0, model=jar.LinearModel(squares, intercept=True))
    with pytest.raises(TypeError, match="must be a function"):
        jar.LinearModel(A)


@pytest.mark.parametrize("weight", [0.5, 20.0, 1e4])
def test_a_wide_lasso_is_certified_on_all_columns(weight):
    A, b = correlated()
    sol = lasso(A, b, weight)
    assert sol.success
    assert_allclose(sol.x, reference_lasso(A, b, weight), atol=1e-8)
    assert lasso_residual(A, b, weight, sol.x) <= sol.residual + 1e-11


def test_a_start_with_more_nonzeros_than_the_set_holds():
    A, b = correlated()
    sol = lasso(A, b, 5.0, np.ones(COLUMNS))
    assert sol.success
    assert_allclose(sol.x, reference_lasso(A, b, 5.0), atol=1e-6)


def test_a_path_of_warm_starts_compiles_nothing(compilations):
    A, b = correlated()
    sol = lasso(A, b, 40.0)
    assert sol.success
    compilations.clear()
    for weight in (20.0, 10.0, 5.0):
        sol = lasso(A, b, weight, warm_start=sol)
        assert sol.success
        assert_allclose(sol.x, reference_lasso(A, b, weight), atol=1e-8)
    assert not compilations


@pytest.mark.parametrize("budget", [3, 10, 40, 80])
def test_the_budget_holds(budget):
    A, b = correlated()
    with pytest.warns(RuntimeWarning, match="MAX_EVALS"):
        sol = lasso(A, b, 0.5, max_evals=budget)
    assert sol.num_evals <= budget
    assert_allclose(sol.value, MODEL(sol.x, A, b) + 0.5 * np.abs(sol.x).sum())


@pytest.mark.filterwarnings("ignore:NONFINITE")
def test_a_nan_in_an_unused_column_is_no_success():
    A, b = correlated()
    A[3, 600] = np.nan
    assert status(lasso(A, b, 5.0)) == "NONFINITE"


@pytest.mark.slow
def test_a_tall_matrix_is_read_far_less_often():
    A, b = correlated(2000, 40)
    A = np.cumsum(A, axis=1)
    sol, plain = (lasso(A, b, 5.0, model=model) for model in (MODEL, lambda *a: MODEL(*a)))
    assert sol.success
    assert relative_error(sol.x, reference_lasso(A, b, 5.0)) < 1e-7
    assert 3 * sol.num_evals < plain.num_evals


@pytest.mark.slow
def test_a_new_scalar_in_args_compiles_nothing(compilations):
    A, b = correlated(200, 10)
    model = jar.LinearModel(lambda z, b, factor: factor * squares(z, b))
    for factor in (2.0, 3.0):
        compilations.clear()
        sol = jar.minimize(model, np.zeros(10), prox.L1(6.0), args=(A, b, factor))
        assert_allclose(sol.x, reference_lasso(A, b, 6 / factor), atol=1e-8)
    assert not compilations


@pytest.mark.slow
@each_dtype
@pytest.mark.parametrize("name", ["diabetes", "wine", "cancer", "Longley"])
@pytest.mark.filterwarnings("ignore:PRECISION_LIMIT")
def test_raw_tables_with_an_intercept(name, dtype):
    def loss(z, target, kind):
        losses = (z - target) ** 2 / 2, jax.nn.softplus(z) - target * z
        return jnp.mean(jnp.where(kind, losses[1], losses[0]))

    for model in tables.MODELS[:3]:
        case = tables.regression(*tables.tables()[name], model, dtype)
        args = case.features.astype(dtype), case.target.astype(dtype), np.array(model == "logistic")
        start = np.zeros(len(case.right), dtype), dtype(0)
        penalty = prox.L1((case.term.weight["w"], 0.0))
        sol = jar.minimize(jar.LinearModel(loss, intercept=True), start, penalty, args=args)
        spread = case.features.std(axis=0)
        assert sol.success or (name, dtype) == ("Longley", np.float32), model
        assert relative_error(sol.x[0] * spread, case.right * spread) < WRONG[dtype], model


@pytest.mark.slow
def test_an_elastic_net_with_an_intercept_whose_support_outgrows_the_set():
    A, b = correlated()
    A, b = A + 5, b + 100
    model = jar.LinearModel(squares, intercept=True)
    for l1, l2, least, most in ((10.0, 5.0, 8, 100), (0.05, 50.0, 400, COLUMNS)):
        penalty = prox.Separable((prox.ElasticNet(l1, l2), prox.Zero()))
        sol = jar.minimize(model, (np.zeros(COLUMNS), 0.0), penalty, args=(A, b))
        fit = linear_model.ElasticNet((l1 + l2) / ROWS, l1_ratio=l1 / (l1 + l2), **EXACT).fit(A, b)
        assert sol.success
        assert least <= np.count_nonzero(fit.coef_) <= most
        assert relative_error(sol.x[0], fit.coef_) < 1e-5
        assert_allclose(sol.x[1], fit.intercept_, rtol=1e-6)


@pytest.mark.slow
def test_a_penalised_intercept_is_not_shifted():
    A, b = correlated(200, 10)
    model = jar.LinearModel(squares, intercept=True)
    sol = jar.minimize(model, (np.zeros(10), 0.0), prox.L1(3.0), args=(A + 2, b + 5))
    assert relative_error(sol.x, reference_lasso(np.c_[A + 2, np.ones(200)], b + 5, 3.0)) < 1e-7


@pytest.mark.slow
def test_nonnegative_least_squares():
    A, b = correlated(900, 600)
    sol = jar.minimize(MODEL, np.zeros(600), prox.NonNegative(), args=(A, b))
    assert sol.success
    assert_allclose(sol.x, scipy.optimize.nnls(A, b)[0], atol=1e-8)


@pytest.mark.slow
def test_groups_in_any_order_with_their_own_weights():
    A, b = correlated()
    rng = np.random.default_rng(1)
    groups, weights = rng.permutation(COLUMNS) // 5, rng.uniform(5, 10, COLUMNS // 5)
    sol = jar.minimize(MODEL, np.zeros(COLUMNS), prox.GroupL2(weights, groups=groups), args=(A, b))
    x = np.asarray(sol.x)
    grad, norms = A.T @ (A @ x - b), np.sqrt(np.bincount(groups, x**2))
    on = norms[groups] > 0
    assert sol.success
    assert 0 < on.sum() < 256
    assert_allclose(-grad[on], (weights[groups] * x)[on] / norms[groups][on], atol=1e-7)
    assert np.all(np.sqrt(np.bincount(groups, grad**2)) <= weights + 1e-7)


@pytest.mark.slow
def test_several_targets_that_share_a_support():
    A, b = correlated()
    B = np.c_[b, A[:, :8].sum(axis=1), A[:, 3]]
    sol = jar.minimize(MODEL, np.zeros((COLUMNS, 3)), prox.GroupL2(9.0, axis=1), args=(A, B))
    fit = linear_model.MultiTaskLasso(9 / ROWS, fit_intercept=False, **EXACT).fit(A, B)
    assert sol.success
    assert_allclose(sol.x, fit.coef_.T, atol=1e-7)


@pytest.mark.slow
def test_logistic_regression_on_a_sparse_matrix_with_an_extra_output():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random(700, 3000, 0.05, "csr", rng=rng)
    labels = (A[:, :50] @ rng.normal(size=50) > 0).astype(float)
    model = jar.LinearModel(lambda z, labels: (logistic(z, labels), z))
    sol = lasso(A, labels, 2e-3, model=model, has_aux=True, history=8)
    x = np.asarray(sol.x)
    grad = A.T @ (scipy.special.expit(A @ x) - labels) / 700
    assert sol.success
    assert_allclose(sol.aux, A @ x, atol=1e-12)
    assert_allclose(grad[x != 0], -2e-3 * np.sign(x[x != 0]), atol=1e-10)
    assert np.abs(grad).max() <= 2e-3 + 1e-10
    assert sol.num_evals - 1 <= np.max(sol.history.num_evals) <= sol.num_evals


def test_under_jit_vmap_and_grad():
    A, b = correlated()
    weights = np.array([3.0, 30.0])

    def x_and_slope(weight):
        return jax.jvp(lambda weight: lasso(A, b, weight).x, (weight,), (1.0,))

    for weight, x, slope in zip(weights, *jax.jit(jax.vmap(x_and_slope))(weights), strict=True):
        assert_allclose(x, reference_lasso(A, b, weight), atol=1e-8)
        assert relative_error(slope, lasso_slope(A, x)) < 1e-5


@pytest.mark.slow
def test_the_gradient_in_the_matrix():
    A, b = correlated(200, 10)
    found = jax.grad(lambda A: jar.minimize(MODEL, np.zeros(10), args=(A, b)).x.sum())(A)
    exact = jax.grad(lambda A: jnp.linalg.solve(A.T @ A, A.T @ b).sum())(A)
    assert relative_error(found, exact) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_without_the_host(platform):
    A, b = (array.astype(np.float32) for array in correlated(600, COLUMNS))
    solve = jax.jit(lambda A, b: lasso(A, b, 1.0, np.zeros(COLUMNS, np.float32)).x)
    text = solve.trace(A, b).lower(lowering_platforms=(platform,)).as_text()
    assert "top_k" in text.lower().replace("topk", "top_k")
    assert "callback" not in text


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0, 30])
def test_many_outputs_cost_no_more_than_the_plain_loss(mean):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 40)).cumsum(axis=1)
    A, labels = (A - A.mean(axis=0)) / A.std(axis=0) + mean, (A[:, :40:10]).argmax(axis=1)

    def loss(z, labels):
        return optax.softmax_cross_entropy_with_integer_labels(z, labels).mean()

    term = prox.Separable((prox.GroupL2(0.01, axis=1), prox.Zero()))
    model, plain = (
        jar.minimize(fun, (np.zeros((40, 4)), np.zeros(4)), term, args=(A, labels))
        for fun in (
            jar.LinearModel(loss, intercept=True),
            lambda x, A, labels: loss(A @ x[0] + x[1], labels),
        )
    )
    assert model.success and plain.success and model.num_evals <= 1.05 * plain.num_evals
    assert_allclose(model.x[0], plain.x[0], atol=1e-5)
