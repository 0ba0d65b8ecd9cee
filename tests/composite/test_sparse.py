"""A sparse K."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxadareg as jar
from jaxadareg._jax.platform import as_accelerator
from jaxadareg._jax.sparse import product
from tests.transforms.support import equations


@pytest.mark.parametrize("shape", [(3,), (3, 2)])
def test_repeated_entries_add_up_and_padding_is_left_out(shape):
    K = sparse.BCOO((jnp.arange(1.0, 5), jnp.array([[0, 2], [1, 0], [0, 2], [2, 3]])), shape=(2, 3))
    dense, x = np.array([[0, 0, 4], [2, 0, 0]]), jnp.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    image, adjoint = jax.vjp(lambda x: product(K, x), x)
    assert_allclose(image, dense @ x)
    assert_allclose(adjoint(image)[0], dense.T @ dense @ x)


def test_its_entries_are_not_held_for_each_unknown():
    K = sparse.BCOO.fromdense(np.random.default_rng(0).random((600, 400)) < 0.5).astype(float)

    def solve(K):
        rows = jar.Composite(jar.prox.Box(-1.0, 1.0), K)
        return jar.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(400), composite=rows).x

    gathers = (e for e in equations(jax.make_jaxpr(solve)(K)) if e.primitive.name == "gather")
    assert K.nse <= max(eqn.outvars[0].aval.size for eqn in gathers) <= 2**21


@pytest.mark.slow
def test_side_by_side_its_entries_are_not_held_for_each_member():
    K = scipy.sparse.random_array((2000, 1100), density=0.2, rng=0, dtype=np.float32)
    rows, targets = jar.Composite(jar.prox.Box(-1.0, 1.0), K), np.ones((128, 1100), np.float32)

    def solve(target):
        return jar.minimize(lambda x: jnp.sum((x - target) ** 2), 0 * target, composite=rows).x

    with as_accelerator():
        program = jax.jit(jax.vmap(solve)).lower(targets).compile()
    assert program.memory_analysis().temp_size_in_bytes < len(targets) * K.data.nbytes / 2
