"""Paths against scikit-learn and closed forms. Each kind of path is compiled once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression, lasso_path

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg._linear_model.restriction import can_restrict
from jaxadareg._problem.objective import LibraryTerm
from jaxadareg.prox._multiples import multiple
from tests.common import MOMENTUM
from tests.transforms.support import central_difference

_rng = np.random.default_rng(0)
A = _rng.normal(size=(30, 20)) + 1
Y = A[:, :3] @ _rng.normal(size=(3, 2)) + _rng.normal(size=(30, 2)) + 3
CENTRED = A - A.mean(axis=0)
EXACT = {"tol": 1e-13, "max_iter": 10**6}
TARGET = np.array([3.0, 2.5, -0.5, 1.0])


def either_loss(z, y, is_logistic):
    return jnp.mean(jnp.where(is_logistic, jnp.logaddexp(0, -y * z), (z - y) ** 2 / 2))


def linear_path(y, is_logistic=False, table=A):
    model, args = jar.LinearModel(either_loss, intercept=True), (table, y, np.bool_(is_logistic))
    return jar.path(model, (np.zeros(20), 0.0), prox.L1((1.0, 0.0)), args=args)


def distance(x, target=TARGET):
    return jnp.sum((x - target) ** 2) / 2


def test_a_lasso_with_an_intercept_is_that_of_scikit_learn():
    factors, sol = linear_path(y := Y[:, 0])
    alphas, coefficients, _ = lasso_path(CENTRED, y - y.mean(), **EXACT)
    assert sol.success.all() and not sol.x[0][0].any() and sol.x[0][1].any()
    assert_allclose(factors, alphas, rtol=1e-9)
    assert_allclose(sol.x[0], coefficients.T, atol=1e-7)
    assert_allclose(sol.x[1], y.mean() - A.mean(axis=0) @ coefficients, atol=1e-7)
    assert_allclose(sol.value[0], y.var() / 2)


@pytest.mark.filterwarnings("ignore:'C' was deprecated")
def test_logistic_regression_is_that_of_scikit_learn_and_compiles_nothing_more(compilations):
    linear_path(Y[:, 0])
    labels, _ = np.where(Y[:, 0] > np.quantile(Y[:, 0], 0.3), 1.0, -1.0), compilations.clear()
    factors, sol = linear_path(labels, is_logistic=True)
    assert not compilations and sol.success.all()
    assert_allclose(factors[0], np.abs(CENTRED.T @ (labels > 0)).max() / 30, rtol=1e-6)
    for row in (1, 15, 30):
        settings = {"C": 1 / (30 * float(factors[row])), "l1_ratio": 1, "solver": "saga"}
        model = LogisticRegression(**settings, **EXACT, random_state=0).fit(CENTRED, labels)
        assert_allclose(sol.x[0][row], model.coef_[0], atol=1e-5)


def test_data_with_a_nan_has_no_largest_factor():
    with pytest.warns(RuntimeWarning, match="100 NONFINITE"):
        factors, _ = linear_path(Y[:, 0], table=np.where(np.eye(30, 20), np.nan, A))
    assert np.isnan(factors).all()


def test_a_multi_task_lasso_is_that_of_scikit_learn_and_has_its_derivative():
    def loss(x, Y):
        return jnp.sum((A @ x["w"] + x["b"] - Y) ** 2) / 60

    def ours(Y):
        term = prox.Separable({"w": prox.GroupL2(axis=1), "b": None})
        x0 = {"w": np.zeros((20, 2)), "b": np.zeros(2)}
        factors, sol = jar.path(loss, x0, term, 8, args=(Y,), solver=MOMENTUM, atol=1e-11)
        return factors, sol.x["w"]

    def theirs(Y):
        alphas, coefficients, _ = lasso_path(CENTRED, Y - Y.mean(axis=0), alphas=8, **EXACT)
        return alphas, coefficients.T

    found, pull_back = jax.vjp(ours, Y)
    assert_allclose(found[0], theirs(Y)[0], rtol=1e-9)
    assert_allclose(found[1], theirs(Y)[1], atol=1e-6)
    cotangent, direction = tuple(np.cos(np.asarray(part)) for part in found), np.sin(Y)
    change = central_difference(theirs, Y, direction, 1e-6)  # The factors move with the data.
    expected = sum(map(np.vdot, cotangent, change))
    assert_allclose(np.vdot(pull_back(cotangent)[0], direction), expected, rtol=1e-4)


def test_a_failed_factor_does_not_spoil_the_next_in_any_fold():
    """At a factor under 2 the first entry falls without bound. The term is a user's own."""
    shrink = prox.Custom(prox.L1().prox, prox.L1())

    def loss(x, target):
        return distance(x[1:], target[1:]) - 2 * x[0], x[1]

    def fold(target, factors):
        options = {"args": (target,), "has_aux": True, "solver": MOMENTUM, "atol": 1e-9}
        return jar.path(loss, np.zeros(4), shrink, factors, max_evals=60, **options)[1]

    targets, factors = np.stack([TARGET, 5 * TARGET]), np.array([6, np.nan, 4, 1, 2.25, -1, 3])
    sol = jax.jit(jax.vmap(fold, (0, None)))(targets, factors)
    names = [jar.Status(code).name for code in np.asarray(sol.status)[0, 1::2]]
    assert names == ["NONFINITE", "MAX_EVALS", "NONFINITE"] and np.all(sol.success[:, ::2])
    sizes = np.maximum(np.abs(targets[:, None]) - factors[::2, None], 0) * [0, 1, 1, 1]
    assert_allclose(sol.x[:, ::2], np.sign(targets[:, None]) * sizes, atol=1e-8)
    assert sol.x[0, 3, 0] > 100 and sol.num_evals.max() == 60 and sol.num_evals[:, 4].max() < 15
    assert_array_equal(sol.aux, sol.x[..., 1])


def test_a_constraint_on_kx_lowers_the_largest_factor():
    """With Σx = 0, the first two entries leave 0 together, at half the range of the target."""

    def ours(target):
        zero_sum = jar.Composite(prox.Box(0.0, 0.0), jnp.sum)
        factors, sol = jar.path(
            distance, np.zeros(4), prox.L1(), 4, args=(target,), composite=zero_sum
        )
        return factors[0], sol

    largest, slope, sol = jax.jvp(ours, (TARGET,), (np.array([1.0, 7, -2, 7]),), has_aux=True)
    assert sol.success.all() and not sol.x[0].any()
    assert_allclose(sol.duals[0][:2], [1.25, 1.5], atol=1e-3)
    assert_allclose([largest, slope], [1.75, 1.5], rtol=1e-6)
    assert_allclose(sol.x[:2], [np.zeros(4), [1.325, 0.825, -1.825, -0.325]], atol=1e-6)


def test_without_a_prox_the_factor_is_on_the_terms_on_kx():
    """Two levels move towards each other by the factor over their lengths, until they meet."""
    steps, options = np.array([0.0, 0, 4, 4]), {"solver": MOMENTUM, "atol": 1e-9}
    options |= {"args": (steps,), "composite": jar.total_variation(0.5)}
    _, sol = jar.path(distance, np.zeros(4), None, [10, 4, 0], **options)
    assert_allclose(sol.x, [[2, 2, 2, 2], [1, 1, 3, 3], steps], atol=1e-7)


def test_a_wide_linear_model_keeps_its_working_set():
    term = prox.Separable((prox.ElasticNet() + prox.Box(-1.0, 1.0), None))
    assert can_restrict(LibraryTerm(multiple(term, jnp.float32(2))), np.zeros(1000))


NO_LARGEST = [
    *(prox.SquaredL2(), prox.Simplex(), prox.Zero(), prox.Huber(), prox.ElasticNet(0.0, 1.0)),
    *(prox.Custom(lambda x, step: x), prox.Translated(prox.L1(), 1.0) + prox.NonNegative()),
]


@pytest.mark.parametrize("term", NO_LARGEST, ids=lambda term: type(term).__name__)
def test_a_term_with_no_largest_factor_asks_for_the_factors(term):
    with pytest.raises(ValueError, match="Give the factors"):
        jax.jit(lambda x0: jar.path(distance, x0, term))(np.zeros(4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factors": [1.0, -1.0]}, "must not be negative"),
        ({"factors": 0.5}, "must be a real vector"),
        ({"factors": []}, "not empty"),
        ({"factors": 0}, "at least 1"),
        ({"tol": 1e-3}, "For tol, use atol"),
        ({"eps": 1e-3}, "unexpected keyword argument 'eps'"),
        ({"prox": None, "factors": [1.0]}, "needs a term"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jar.path(distance, np.zeros(4), **{"prox": prox.L1()} | arguments)
