"""Tables, lists and sparse matrices keep their meaning. Their libraries give the right values."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax import lax
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg._linear_model.design import with_matrix_on_device
from jaxadareg._problem.objective import objective_of
from tests.common import without_x64

A = np.array([[1.0, 0, 7], [4, -2, 0], [0, 3, 5]])
X, ROWS = np.array([0.5, -1.0, 2.0]), [2, 0, 1]
TABLE, SERIES = pd.DataFrame(A, ROWS), pd.Series([3.0, 1.0, 8.0], ROWS)
WITH_GAP = TABLE.mask(TABLE == 7)


def traced(fun, *args):
    return objective_of(jar.Problem(fun, args=args), X).smooth


def value(fun, *args):
    return traced(fun, *args)(X)[0]


# Each gives another result, of the same shape, for an array.
OWN_MEANINGS = {
    "standardised": (TABLE, lambda T: (T - T.mean()) / T.std()),
    "range": (TABLE, lambda T: T / (T.max() - T.min()) + T.sum() + T.prod()),
    "ddof": (TABLE, lambda T: T / T.var(axis=0)),
    "NumPy's functions": (TABLE, lambda T: np.exp(T) / np.exp(T).sum()),
    "missing values": (WITH_GAP, lambda T: T.mean(axis=0)),
    "a column by label": (TABLE, lambda T: T[0]),
    "an entry by label": (SERIES, lambda s: s * s[0]),
    "after an indexer": (TABLE, lambda T: T.iloc[:, 1] / T.iloc[:, 1].std()),
    "after a transpose": (TABLE, lambda T: T.T - T.T.mean()),
    "iteration": (TABLE, lambda T: T * sum(np.sum(label) for label in T)),
    "alignment": (TABLE, lambda T: T - T.sum(axis=1)),
    "matrix product": (scipy.sparse.csr_matrix(A), lambda M: M * M),
    "matrix power": (scipy.sparse.coo_matrix(A), lambda M: M**2),
    "a row stays a matrix": (scipy.sparse.csr_matrix(A), lambda M: M[0].T @ M[1]),
    "an array times a matrix": (scipy.sparse.csr_matrix(A), lambda M: A * M),
    "Boolean sum": (scipy.sparse.csr_array(A != 0), lambda M: M + M.T),
    "joined lists": ([1.0, 2.0], lambda v: (v + v)[:3]),
}


@pytest.mark.parametrize(("data", "prepare"), OWN_MEANINGS.values(), ids=OWN_MEANINGS)
def test_an_operation_keeps_its_meaning(data, prepare):
    right = prepare(data)
    right = right.toarray() if scipy.sparse.issparse(right) else np.asarray(right)
    found = value(lambda x, data: jnp.sum((prepare(data) @ x) ** 2), data)
    assert_allclose(found, np.sum((right @ X) ** 2))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_the_star_of_each_sparse_class(form):
    matrix, array = (getattr(scipy.sparse, f"{form}_{kind}")(A) for kind in ("matrix", "array"))
    assert_allclose(value(lambda x, M: (M * x)[0] + (x * M)[1], matrix), A[0] @ X + X @ A[:, 1])
    assert_allclose(value(lambda x, M: ((M * M) @ x)[0], array), A[0] ** 2 @ X)


FOR_ARRAYS = {
    "slices": lambda x, T: T[:, 0] @ x + T.reshape(-1)[1] + T.at[0].get() @ x,
    "a sum of all": lambda x, T: jnp.sum(T @ x) / T.sum(),
    "a mean of all": lambda x, T: ((T @ jnp.diag(x) - T) ** 2).mean(),
    "jit and vmap": lambda x, T: jax.vmap(jnp.dot, (0, None))(jnp.sin(T), x).sum(),
    "a loop": lambda x, T: lax.fori_loop(0, 2, lambda _, v: T @ v, x) @ (T.T @ x),
    "lax": lambda x, T: lax.dot(T, x).sum(),
}


@pytest.mark.parametrize("fun", FOR_ARRAYS.values(), ids=FOR_ARRAYS)
def test_a_fun_for_arrays_takes_a_table(fun):
    assert_allclose(value(fun, TABLE), fun(X, jnp.asarray(A)))


@pytest.mark.filterwarnings("ignore:Triggering of __jax_array__")
def test_lax_and_indexing_take_what_a_table_gives():
    def fun(x, T, order):
        return x[order][0] + lax.dot(T / T.std(), x).sum()

    assert_allclose(value(fun, TABLE, ROWS), X[2] + np.sum(A / A.std(axis=0, ddof=1) @ X))


def test_what_is_used_twice_is_stored_once():
    for data in (TABLE, scipy.sparse.csr_array(A + 10)):
        constants = traced(lambda x, M: x @ (M.T @ (M @ x)) + (M @ x).sum(), data).constants
        assert sum(leaf.size == A.size for leaf in constants) == 1


REFUSED = {
    "ddof": ("ddof=1", lambda x, T: (T @ x).var(), TABLE),
    "sums": ("by column", lambda x, T: ((T * x).sum() ** 2).sum(), TABLE),
    "gaps": ("missing values", lambda x, T: ((T @ x) ** 2).mean(), WITH_GAP),
    "labels": ("by label", lambda x, T: (T @ x)[0] ** 2, TABLE),
    "star": ("spmatrix", lambda x, M, c: ((c * M * x) ** 2).sum(), scipy.sparse.csr_matrix(A), 2.0),
    "order": ("reindex", lambda x, T, y: jnp.sum((T @ x - y) ** 2), TABLE, SERIES.sort_index()),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_meaning_that_cannot_be_kept_is_refused(name):
    cause, fun, *args = REFUSED[name]
    with pytest.raises((TypeError, ValueError), match=cause):
        jax.eval_shape(lambda x: jar.minimize(fun, x, args=args), X)


def test_stating_ddof_is_enough():
    assert_allclose(value(lambda x, T: (T @ x).var(ddof=1), TABLE), (TABLE @ X).var())


def test_a_linear_model_refuses_rows_in_another_order():
    with pytest.raises(ValueError, match="different orders"):
        jar.minimize(jar.LinearModel(jnp.vdot), X, args=(TABLE, SERIES.sort_index()))


def test_integers_lose_no_digits():
    large = scipy.sparse.csr_array(np.diag([2**40 + 1, 0, 0]))
    assert value(lambda x, M: 2 * (M @ x)[0], large) == 2**40 + 1
    assert jar.Composite(prox.L1(), large).operator.data[0] == 2**40 + 1
    assert with_matrix_on_device((large,), np.float64)[0].data[0] == 2**40 + 1


def test_large_integers_in_a_table_do_not_wrap_around():
    with without_x64():
        assert with_matrix_on_device((pd.DataFrame([[2**40]]),), np.float32)[0] == 2.0**40


@pytest.mark.parametrize("kind", [sparse.COO, sparse.CSR, sparse.CSC])
def test_jax_s_older_sparse_classes(kind):
    matrix = kind.fromdense(A[:2], nse=6)  # with padding
    assert_array_equal(jar.Composite(prox.L1(), matrix).operator.todense(), A[:2])
    (converted,) = with_matrix_on_device((matrix,), np.float64)
    assert isinstance(converted, sparse.BCOO)
    assert_array_equal(converted.todense(), A[:2])
