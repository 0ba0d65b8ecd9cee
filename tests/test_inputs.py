"""Data and models as people hold them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg._problem.inputs import split_model
from jaxadareg._problem.objective import objective_of
from tests.common import COLUMNS, arguments, quadratic, reference_lasso, regression, solve, status

A, B = regression()
A = np.round(A) * (np.abs(A) > 0.8)
X0, REST = np.zeros(COLUMNS), arguments(A, B)[2:]

HOLDERS = {
    "table": lambda A: pd.DataFrame(A),
    "mixed table": lambda A: pd.DataFrame(A).astype({0: "Int64", 1: int, 2: "Float64"}),
    "lists": lambda A: A.tolist(),
    "csr": scipy.sparse.csr_array,
    "integer csc matrix": pytest.param(
        lambda A: scipy.sparse.csc_matrix(A, dtype=int), marks=pytest.mark.slow
    ),
    "lil": pytest.param(scipy.sparse.lil_array, marks=pytest.mark.slow),
}


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_data_start_and_weights_from_other_libraries(hold):
    term = prox.L1(pd.Series(X0 + 1))
    sol = jar.minimize(quadratic, pd.Series(X0), term, args=(hold(A), pd.Series(B), *REST))
    assert_allclose(sol.x, reference_lasso(A, B, 1.0), atol=1e-7)


@pytest.mark.parametrize("is_linear_model", [False, True])
def test_a_float64_sparse_matrix_serves_a_float32_x(is_linear_model):
    model = jar.LinearModel(lambda z: jnp.sum((z - 1) ** 2))
    fun = model if is_linear_model else lambda x, A: model(x, A)
    matrix = scipy.sparse.diags_array([1.0, 2.0, 4.0])
    sol = jar.minimize(fun, np.zeros(3, np.float32), args=(matrix,))
    assert sol.x.dtype == np.float32
    assert_allclose(sol.x, [1, 0.5, 0.25], rtol=1e-4)


def test_a_sparse_matrix_stays_sparse():
    problem = jar.Problem(lambda x, A: jnp.sum(A @ x), args=(scipy.sparse.eye_array(10**5),))
    objective = objective_of(problem, np.zeros(10**5))
    assert sum(map(np.size, jax.tree.leaves(objective))) == 3 * 10**5


@pytest.mark.slow
def test_a_table_that_fun_uses_as_a_table_stays_one():
    table = pd.DataFrame({"height": [1.0, 3.0], "name": ["a", "b"]})
    sol = jar.minimize(lambda x, table: (x - table.height.mean()) ** 2, 0.0, args=(table,))
    assert_allclose(sol.x, 2)


MISTAKES = {
    "column 'town'": lambda: jar.minimize(
        lambda x, A: jnp.sum(A @ x), np.zeros(2), args=(pd.DataFrame({"a": [1], "town": ["Ely"]}),)
    ),
    "jax.numpy in place of NumPy": lambda: jar.minimize(lambda x: np.linalg.norm(x), X0),
    "jnp.where in place of `if`": lambda: jar.minimize(lambda x: x if x > 0 else -x, 1.0),
    r"pass jnp.array\(x0\)": lambda: jar.minimize(lambda x: jnp.sum(x**2), [1.0, 2.0]),
    "derivative must be": lambda: jar.minimize(jnp.square, 1.0, derivative="unrolled"),
}


@pytest.mark.parametrize("advice", MISTAKES)
def test_a_mistake_is_explained(advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        MISTAKES[advice]()


@pytest.mark.slow
def test_a_kink_is_named_first():
    with pytest.warns(RuntimeWarning, match="^[A-Z_]+: fun seems to have a kink"):
        jar.minimize(lambda x: jnp.mean(jnp.abs(A @ x - B)), X0.astype(np.float32))
    assert "kink" not in solve(A, B, prox.L1(1.0), dtype=np.float32, rtol=1e-12).message


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_negative_counts_are_found_unbounded(dtype):
    design = np.c_[A[:, :4], np.ones(len(A))].astype(dtype)
    counts = (B - 1).astype(dtype)

    def loss(x):
        return jnp.mean(jnp.exp(design @ x) - counts * (design @ x))

    with pytest.warns(RuntimeWarning, match="DIVERGED"):
        assert jar.minimize(loss, np.zeros(5, dtype)).num_evals < 2000


def test_an_infinite_weight_holds_its_entry_at_zero():
    weights = np.where(np.arange(COLUMNS) % 3, 1.0, np.inf)
    kept, sol = A * np.isfinite(weights), solve(A, B, prox.L1(weights))
    assert status(sol) == "CONVERGED"
    assert_allclose(sol.x, reference_lasso(kept, B, 1.0), atol=1e-7)
    assert_allclose(sol.value, quadratic(sol.x, A, B, *REST) + np.abs(sol.x).sum())


@pytest.mark.parametrize(
    "build",
    [
        prox.L1,
        prox.SquaredL2,
        lambda w: prox.ElasticNet(w, w),
        lambda w: prox.SparseGroup(w, w, groups=[0, 1]),
    ],
)
def test_an_infinite_weight_has_finite_derivatives(build):
    x, weights, finite = np.array([3.0, 2.0]), np.array([0.5, np.inf]), np.array([0.5, 1e30])
    assert_array_equal(build(weights).prox(x, 1.0)[1], 0)
    assert build(weights)(x) == np.inf
    slopes = jax.jit(jax.jacrev(lambda w, x, step: build(w).prox(x, step), (0, 1, 2)))
    for found, limit in zip(slopes(weights, x, 1.0), slopes(finite, x, 1.0), strict=True):
        assert_allclose(found, limit, atol=1e-20)


def test_an_equinox_model_keeps_its_functions():
    model = eqx.nn.MLP(
        COLUMNS, "scalar", 1, 0, final_activation=lambda z: 2 * z, key=jax.random.key(0)
    )

    def fit(**options):
        return jar.minimize(lambda model: jnp.sum((jax.vmap(model)(A) - B) ** 2), model, **options)

    sol = fit(warm_start=fit())
    assert sol.x.final_activation is model.final_activation
    design = np.c_[A, np.ones(len(A))]
    assert_allclose(jax.vmap(sol.x)(A), design @ np.linalg.lstsq(design, B)[0], atol=1e-6)


class Masked(eqx.Module):
    weights: jax.Array
    mask: jax.Array
    is_on: bool


def test_the_booleans_of_a_model_are_no_unknowns():
    model = Masked(jnp.ones(2), jnp.array([True, False]), True)
    unknowns, whole = split_model(model)
    assert unknowns.mask is unknowns.is_on is None
    back = whole(jax.tree.map(jnp.negative, unknowns))
    assert back.is_on is True and back.mask is model.mask and back.weights[0] == -1
    assert len(jax.tree.leaves(split_model((model.mask, 0.0))[0])) == 2  # a start of 0s and 1s


def test_half_precision_weights_on_the_host():
    term = prox.L1(np.array([0.5, 2.0], jnp.bfloat16))
    assert_array_equal(term.prox(np.array([3.0, 3.0]), 1.0), [2.5, 1.0])
    with pytest.raises(ValueError, match="negative"):
        prox.L1(np.array([-1.0], jnp.bfloat16))


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"tol": 1e-3}, "use atol"),
        ({"maxiter": 5}, "use max_evals"),
        ({"prox": lambda x, hyperparams, scaling: x}, "from_jaxopt"),
    ],
)
def test_jaxopt_s_arguments_get_their_names_here(options, advice):
    with pytest.raises(TypeError, match=advice):
        jar.minimize(jnp.square, 1.0, **options)
