"""The program that a GPU or a TPU gets, run on a CPU in float32, against outside answers."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import Lasso

import jaxadareg as jar
from jaxadareg import __main__ as demo
from jaxadareg import prox
from jaxadareg._jax.platform import as_accelerator
from tests.common import COLUMNS, reference_lasso, regression, without_x64
from tests.prox.catalogue import CALCULUS, PENALTIES, SETS
from tests.prox.support import Reference
from tests.transforms.support import lasso_slope, relative_error, squares

A, B = regression()
FAMILIES = {"penalties": PENALTIES, "sets": SETS, "calculus": CALCULUS}
AIM = 1e-3  # of a solve in float32


@pytest.fixture(autouse=True)
def float32():
    with without_x64():
        yield


def lasso(weight):
    return jar.minimize(squares, np.zeros(COLUMNS), prox.L1(weight), args=(A, B))


def weighted_misfit(x, curvature, target):
    terms = jax.tree.map(lambda x, c, t: jnp.sum(c * (x - t) ** 2) / 2, x, curvature, target)
    return sum(jax.tree.leaves(terms))


def test_the_switch_gives_another_program():
    """Or else this file would test the CPU's program, perhaps from a cache."""

    def program():
        return jax.jit(lambda weight: lasso(weight).x).lower(1.0).as_text()

    for_a_cpu = program()
    with as_accelerator():
        assert program() != for_a_cpu


def curvature_and_target(entry):
    rng = np.random.default_rng(list(entry.name.encode()))
    return 10 ** rng.uniform(-1, 1, entry.shape), 2 * rng.normal(size=entry.shape)


@functools.cache
def solution_with_all_of(family):
    """f and Ψ are both sums over the leaves of x, so one solve holds a problem for each term."""
    terms = {entry.name: entry.build(*entry.parameters) for entry in FAMILIES[family]}
    data = {entry.name: curvature_and_target(entry) for entry in FAMILIES[family]}
    curvature, target = ({name: pair[at] for name, pair in data.items()} for at in range(2))
    start = jax.tree.map(np.zeros_like, target)
    with as_accelerator():
        return jar.minimize(weighted_misfit, start, prox.Separable(terms), args=(curvature, target))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "entry"),
    [pytest.param(name, e, id=e.name) for name, entries in FAMILIES.items() for e in entries],
)
def test_every_term(family, entry):
    curvature, target = curvature_and_target(entry)
    model = Reference(lambda u: entry.model(u, *entry.parameters), entry.shape)
    misfit = cp.sum(cp.multiply(curvature, cp.square(model.u - target))) / 2
    cp.Problem(cp.Minimize(misfit + model.penalty), model.constraints).solve(cp.SCS, eps=1e-9)
    sol = solution_with_all_of(family)
    assert sol.success and sol.num_steps > 5
    assert sol.x[entry.name].dtype == np.float32
    assert relative_error(sol.x[entry.name], model.u.value) < AIM


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(60, 700), (300, 20)], ids=["wide", "tall"])
def test_a_linear_model(shape):
    rng = np.random.default_rng(0)
    features = rng.normal(size=shape) + 1
    target = features[:, :5] @ [3, -2, 1, 2, -1] + 10 + 0.1 * rng.normal(size=len(features))
    model = jar.LinearModel(lambda z, target: jnp.mean((z - target) ** 2) / 2, intercept=True)
    start = np.zeros(shape[1]), 0.0
    with as_accelerator():
        sol = jar.minimize(model, start, prox.L1((0.2, 0.0)), args=(features, target))
    right = Lasso(0.2, tol=1e-14, max_iter=10**6).fit(features, target)
    assert sol.success
    assert relative_error(sol.x[0], right.coef_) < AIM
    assert_allclose(sol.x[1], right.intercept_, rtol=AIM)


@pytest.mark.slow
def test_terms_on_kx():
    rng = np.random.default_rng(0)
    curvature, target = rng.uniform(0.3, 3, 20), np.repeat([0, 2, -1, 1], 5) + rng.normal(size=20)
    sums = np.kron(np.eye(2), np.ones(10))
    terms = jar.total_variation(0.5), jar.Composite(prox.Box(-np.inf, 3.0), sums)
    with as_accelerator():
        sol = jar.minimize(weighted_misfit, np.zeros(20), args=(curvature, target), composite=terms)

    x = cp.Variable(20)
    budget = sums @ x <= 3
    objective = curvature @ cp.square(x - target) / 2 + 0.5 * cp.norm1(cp.diff(x))
    cp.Problem(cp.Minimize(objective), [budget]).solve(cp.CLARABEL)
    assert sol.success
    assert relative_error(sol.x, x.value) < AIM
    assert relative_error(sol.duals[1], budget.dual_value) < 10 * AIM


@pytest.mark.slow
def test_the_gradient_of_a_term_on_kx():
    """The nearest point of the plane Σx = total is target + (total − Σtarget)/(c·Σ1/c)."""
    curvature, target = np.array([0.5, 1.0, 4.0]), np.array([3.0, -1.0, 2.0])

    def first_entry(total):
        plane = jar.Composite(prox.Box(total, total), np.ones((1, 3)))
        args = curvature, target
        return jar.minimize(weighted_misfit, np.zeros(3), args=args, composite=plane).x[0]

    with as_accelerator():
        found = jax.jit(jax.value_and_grad(first_entry))(1.0)
    share = 1 / (curvature[0] * np.sum(1 / curvature))
    assert_allclose(found, (target[0] + (1 - target.sum()) * share, share), rtol=AIM)


def test_a_batch_whose_members_end_at_different_steps():
    weights = np.array([0.1, 1.0, 5.0, 100.0])
    with as_accelerator():
        batch = jax.jit(jax.vmap(lasso))(weights)
    assert batch.success.all() and len(set(batch.num_steps.tolist())) > 2
    for x, weight in zip(batch.x[:-1], weights[:-1], strict=True):
        assert relative_error(x, reference_lasso(A, B, weight)) < AIM
    assert_array_equal(batch.x[-1], 0)


def test_a_gradient():
    probe = np.linspace(1, 2, COLUMNS)
    with as_accelerator():
        value, slope = jax.jit(jax.value_and_grad(lambda weight: probe @ lasso(weight).x))(5.0)
    right = reference_lasso(A, B, 5.0)
    assert_allclose((value, slope), (probe @ right, probe @ lasso_slope(A, right)), rtol=AIM)


@pytest.mark.slow
def test_a_long_simplex_and_its_gradient():
    """Long arrays are summed in another way. Here x = max(target − level/curvature, 0)."""
    rng = np.random.default_rng(0)
    curvature, (target, probe) = rng.uniform(0.3, 3, 5000), rng.normal(size=(2, 5000))

    def summary(target):
        sol = jar.minimize(
            weighted_misfit, np.zeros(5000), prox.Simplex(100.0), args=(curvature, target)
        )
        return probe @ sol.x, sol

    with as_accelerator():
        gradient, sol = jax.jit(jax.grad(summary, has_aux=True))(target)
    level = brentq(lambda level: np.maximum(target - level / curvature, 0).sum() - 100, 0, 100)
    right = np.maximum(target - level / curvature, 0)
    shares = (right > 0) / curvature
    assert sol.success
    assert relative_error(sol.x, right) < AIM
    assert relative_error(gradient, (right > 0) * (probe - probe @ shares / shares.sum())) < AIM


@pytest.mark.slow
def test_the_demo_has_the_same_answer_as_on_a_cpu_and_as_scikit_learn():
    data = load_breast_cancer()
    features, signs, spread = data.data, 2.0 * data.target - 1, data.data.std(axis=0)

    def standardised_weights():
        start = {"weights": jnp.zeros(len(spread)), "bias": 0.0}
        penalty = prox.L1({"weights": demo._WEIGHT * spread, "bias": 0.0})
        sol = jar.minimize(demo._logistic_loss, start, penalty, args=(features, signs))
        assert sol.success
        return np.asarray(sol.x["weights"]) * spread

    with as_accelerator():
        found = standardised_weights()
    for other in (standardised_weights(), demo._reference(features, signs) * spread):
        assert relative_error(found, other) < AIM
        assert_array_equal(found != 0, other != 0)
