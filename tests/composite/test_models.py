"""Whole models beside Clarabel, and the kinds of term, operator and x that they may have."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxadareg as jar
from benchmarks.composite import models
from jaxadareg import Composite, prox
from tests import public_data
from tests.common import each_dtype

TARGET = np.array([3.0, -0.5, 1.0, 2.0])
DIFFERENCES = np.diff(np.eye(4), axis=0)


def near(x):
    return jnp.sum(jnp.abs(x - TARGET) ** 2) / 2


@pytest.mark.slow
def test_total_variation_with_a_box_with_its_history_and_bar(capsys):
    model = models.denoising(16)
    sol = model.solve(np.float32, history=40, progress=True)
    assert sol.success and model.x_error(sol.x) <= 1e-3 and sol.num_evals <= 600
    assert_allclose(sol.value, model.reference[1], rtol=1e-4)
    assert sol.duals[0].shape == (2, 16, 16) and jnp.hypot(*sol.duals[0]).max() <= 0.1001
    rows = sol.history
    assert np.all(np.diff(rows.num_evals) >= 0) and rows.num_evals[-1] == sol.num_evals
    assert np.isfinite(rows.value).all() and rows.residual[-1] < 1e-3 * rows.residual[0]
    assert "100%" in capsys.readouterr().err and "violation" in repr(sol)
    again = pickle.loads(pickle.dumps(sol))
    assert np.array_equal(again.duals[0], sol.duals[0]) and again.violation == sol.violation


@pytest.mark.slow
@each_dtype
@pytest.mark.parametrize("name", models.MODELS)
def test_models(name, dtype):
    if "portfolio" in name:
        public_data.path("portfolio/port2.txt")
    model = models.MODELS[name]()
    sol = model.solve(dtype)
    assert sol.success or (dtype == np.float32 and "trend" in name)
    assert model.x_error(sol.x) <= (1e-5 if dtype == np.float64 else 1e-2)
    jax.clear_caches()


def test_differences_are_forward_and_zero_at_the_far_edge():
    image = jnp.array([[1.0, 4.0], [5.0, 6.0]])
    down, across = [[4, 2], [0, 0]], [[3, 0], [1, 0]]
    for options, differences, value in [
        ({}, [down, across], 5 + 2 + 1),
        ({"isotropic": False}, [down, across], 10),
        ({"axes": -1}, [across], 4),
    ]:
        penalty = jar.total_variation(0.5, **options)
        assert_allclose(penalty.operator(image), differences)
        assert_allclose(penalty.term(penalty.operator(image)), 0.5 * value)


class OwnL1(prox.Term):
    """It has no value, and no steps for each entry."""

    def prox(self, x, step):
        return x - jnp.clip(x, -step, step)


@jax.custom_vjp
def reverse_only(x):
    return jnp.diff(x)


reverse_only.defvjp(lambda x: (jnp.diff(x), None), lambda _, y: (DIFFERENCES.T @ y,))

FORMS = {
    "own term, reverse rule": Composite(OwnL1(), reverse_only),
    "scipy": Composite(prox.L1(), scipy.sparse.csr_array(DIFFERENCES)),
    "bcsr": Composite(prox.L1(), sparse.BCSR.fromdense(DIFFERENCES)),
    "lists": Composite(prox.L1(), DIFFERENCES.astype(int).tolist()),
    "pytree": Composite(prox.L1(), lambda x: {"a": x[1] - x[0], "b": jnp.diff(x[1:])}),
    "offset": Composite(prox.Translated(prox.L1(), 7.0), lambda x: jnp.diff(x) + 7),
    "sum and no rows": [
        Composite(prox.L1(0.25), DIFFERENCES),
        Composite(prox.Box(np.zeros(0), np.zeros(0)), np.zeros((0, 4))),
        jar.total_variation(0.75),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_the_fused_lasso_in_every_form(form):
    sol = jar.minimize(near, np.zeros(4), composite=FORMS[form])
    assert sol.success
    assert_allclose(sol.x, prox.TV1D(1.0).prox(TARGET, 1.0), atol=1e-6)
    assert np.isnan(sol.value) == form.startswith("own")


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [jar.AdaReg(shortcut="momentum", metric="none"), jar.RAdaAPG(), jar.AdaAPG()]
)
def test_every_solver(solver):
    sol = jar.minimize(near, np.zeros(4), composite=jar.total_variation(1.0), solver=solver)
    assert sol.success
    assert_allclose(sol.x, prox.TV1D(1.0).prox(TARGET, 1.0), atol=1e-5)


@pytest.mark.slow
def test_no_rows_at_all():
    sol = jar.minimize(near, np.zeros(4), composite=Composite(prox.Box(0, 1), np.zeros((0, 4))))
    assert sol.success and sol.duals[0].shape == (0,)
    assert_allclose(sol.x, TARGET, atol=1e-7)


@pytest.mark.slow
def test_a_convex_function_under_an_upper_bound():
    def solve(bound):
        ball = Composite(prox.Box(-np.inf, bound), lambda x: jnp.sum(x**2))
        return jar.minimize(lambda x: -x @ TARGET, np.zeros(4), prox.Box(0.0, 9), composite=ball)

    sol, direction = solve(4.0), np.maximum(TARGET, 0)
    assert_allclose(sol.x, 2 * direction / np.linalg.norm(direction), atol=1e-7)
    assert_allclose(sol.duals[0], np.linalg.norm(direction) / 4, rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        solve(-1.0)


@pytest.mark.slow
def test_constraints_that_conflict_with_the_prox():
    total = Composite(prox.Box(2.0, 3.0), jnp.sum)
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        jar.minimize(near, np.zeros(4), prox.Simplex(), composite=total)


@pytest.mark.slow
def test_f_that_is_defined_only_where_the_prox_is():
    def entropy(p):
        return jnp.sum(p * jnp.log(p))

    faces = np.arange(1.0, 7.0)
    moments = Composite(prox.Box([1, 5.5], [1, 5.5]), np.stack([faces**0, faces]))
    sol = jar.minimize(entropy, np.full(6, 0.2), prox.Box(1e-12, 1), composite=moments)
    gibbs = np.exp(-sol.duals[0][1] * faces)
    assert sol.success
    assert_allclose([*sol.x, sol.x @ faces], [*gibbs / gibbs.sum(), 5.5], atol=1e-6)


@pytest.mark.slow
def test_complex_x():
    fourier = Composite(prox.L1(0.8), lambda x: jnp.fft.fft(x, norm="ortho"))
    sol = jar.minimize(near, np.zeros(4, complex), composite=fourier)
    shrunk = prox.L1(0.8).prox(np.fft.fft(TARGET, norm="ortho"), 1.0)
    assert sol.success
    assert_allclose(sol.x, np.fft.ifft(shrunk, norm="ortho"), atol=1e-6)


@pytest.mark.slow
def test_a_model_as_x_with_extra_output_and_an_exact_count():
    calls = []

    def loss(model):
        jax.debug.callback(lambda: calls.append(None))
        return near(model["w"]), model["w"][0]

    limit = Composite(prox.Box(-np.inf, 1.0), lambda model: model["f"](model["w"]))
    sol = jar.minimize(loss, {"w": np.zeros(4), "f": jnp.mean}, composite=limit, has_aux=True)
    jax.effects_barrier()
    assert_allclose([*sol.x["w"], sol.aux], [*(TARGET - 0.375), 2.625], atol=1e-7)
    assert sol.x["f"] is jnp.mean and len(calls) == sol.num_evals


@pytest.mark.parametrize(
    ("composite", "error", "message"),
    [
        (Composite(prox.L1(), np.ones((2, 3))), ValueError, r"0.*\(2, 3\).*x has shape \(4,\)"),
        (
            [Composite(prox.L1()), Composite(prox.Box(0, np.ones(5)), DIFFERENCES)],
            ValueError,
            r"composite 1.*\(3,\).*\(5,\)",
        ),
        (jar.total_variation(1.0, axes=(0, 1)), ValueError, r"axis=\(0, 1\).*\(4,\)"),
        (Composite(prox.L1(), lambda x: None), TypeError, "must return arrays"),
        (prox.L1(), TypeError, r"write Composite\(term, operator\)"),
    ],
)
def test_mistakes_are_named(composite, error, message):
    with pytest.raises(error, match=message):
        jar.minimize(near, np.zeros(4), composite=composite)


def test_the_term_comes_first():
    with pytest.raises(TypeError, match="prox term"):
        Composite(DIFFERENCES, prox.L1())


def test_a_sum_with_no_known_prox_shows_the_composite_to_write():
    with pytest.raises(TypeError, match=r"composite=Composite\(Box\(lower=0.0"):
        prox.L2Norm() + prox.Box(0, 1)


def test_a_box_outside_the_domain_of_its_term_gives_no_answer():
    assert np.isnan((prox.Box(0, 1) + prox.Box(2, 3)).prox(TARGET, 1.0)).all()
    assert_allclose((prox.NonNegative() + prox.L1(1.5)).prox(TARGET, 1.0), [1.5, 0, 0, 0.5])
