"""Merged kernels change no result, and never hold what XLA cannot compile in one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax
from numpy.testing import assert_allclose

import jaxadareg as jar
from jaxadareg import _kernels, prox
from tests.common import each_dtype

MARK = "xla_cpu_small_call"
STEPS = 5


def iterate(while_loop, middle, x, data):
    """A few steps, each with enough small operations on both sides of `middle` to be merged."""

    def stir(x):
        return jnp.tanh(0.9 * x - 0.1 * x**3) + jnp.abs(x) / (3 + x * x)

    def step(carry):
        return carry[0] + 1, stir(x + middle(stir(carry[1]), data) / 7)

    return while_loop(lambda carry: carry[0] < STEPS, step, (jnp.int32(0), x))[1]


def joint_sum(x):
    return lax.reduce(
        (x, x * x), (x.dtype.type(0),) * 2, lambda a, b: jax.tree.map(jnp.add, a, b), [0]
    )


LIMIT = _kernels._SUM_SIZE
MIDDLES = {
    "unused data": (4, 3, lambda x, data: x + (data[0] > 0) * 0),
    "unused beside a sort": (4, 3, lambda x, data: jnp.sort(x) + ((data > 0) & False).sum()),
    "longest sum": (LIMIT, 1, lambda x, _: x.mean() + x.max()),
    "too long a sum": (LIMIT + 1, 1, lambda x, _: x.mean() + x.max()),
    "half of a joint sum": (2 * LIMIT, 1, jax.jit(lambda x, _: joint_sum(x)[0] / x.size)),
    "longest vector": (_kernels._ELEMENTWISE_SIZE, 1, lambda x, _: x[::-1]),
    "largest matrix": (512, (512, 512), lambda x, A: ((A @ x) @ A + A @ (x * x)) / 512),
    "one row": (LIMIT + 1, (1, LIMIT + 1), lambda x, A: (A @ x) @ A / x.size),
    "tall matrix": (2, (2**17, 2), lambda x, A: (A @ x) @ A / len(A)),
    "matrix product": ((8, 8), (8, 8), lambda x, A: A @ x),
    "batched product": ((8, 8), (8, 8, 8), lambda x, A: jnp.einsum("kij,kj->ki", A, x)),
    "scatter": (8, 1, lambda x, _: x.at[np.array([1, 5, 1])].add(x[:3])),
    "fft": (8, 1, lambda x, _: jnp.fft.fft(x).real),
    "no entries": (4, 0, lambda x, data: x + data.sum()),
    "whole update": (4, 4, lambda x, data: lax.dynamic_update_slice(data, jnp.sort(x), [0])),
}


@each_dtype
@pytest.mark.parametrize(("shape", "data_shape", "middle"), MIDDLES.values(), ids=MIDDLES)
def test_the_result_is_that_of_a_plain_loop(shape, data_shape, middle, dtype):
    rng = np.random.default_rng(0)
    x, data = (rng.normal(size=size).astype(dtype) for size in (shape, data_shape))
    merged, plain = (
        jax.jit(iterate, static_argnums=(0, 1))(loop, middle, x, data)
        for loop in (_kernels.while_loop, lax.while_loop)
    )
    assert_allclose(merged, plain, atol=1000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("middle", [jnp.add, lambda x, b: jnp.sort(x) + b], ids=["whole", "split"])
@pytest.mark.parametrize(
    "data", [np.ones(4), np.arange(4.0), 2.0], ids=["same", "vector", "number"]
)
def test_inputs_that_are_constants(middle, data):
    def run(loop):
        return jax.jit(lambda: iterate(loop, middle, jnp.ones(4), jnp.asarray(data) * 2))()

    assert_allclose(run(_kernels.while_loop), run(lax.while_loop), atol=1e-12)


def distance(x, b):
    return jnp.sum((x - b) ** 2) / 2


def shrink(b, **options):
    return jar.minimize(distance, jnp.zeros_like(b), prox.L1(1.0), args=(b,), **options).x


@pytest.mark.skipif(not _kernels._IS_NEEDED, reason="this XLA merges small kernels by itself")
def test_only_a_lone_solve_on_a_cpu_is_marked():
    b = np.ones((2, 3))
    assert MARK in jax.jit(shrink).lower(b).compile().as_text()
    assert MARK not in jax.jit(jax.vmap(jax.jit(shrink))).lower(b).as_text()
    assert MARK not in export.export(jax.jit(shrink), platforms=["cuda", "tpu"])(b).mlir_module()


@pytest.mark.parametrize("size", [1, LIMIT + 1, _kernels._ELEMENTWISE_SIZE + 1])
def test_a_solve_on_each_side_of_the_limits(size):
    b = np.linspace(-3, 3, size)
    assert_allclose(shrink(b, history=1), b - np.clip(b, -1, 1), atol=1e-7)


def test_fun_may_use_the_name_of_a_batch_axis():
    def solve(b):
        return jar.minimize(lambda x: distance(x, lax.pmean(b, "batch")), 0.0).x

    assert_allclose(jax.vmap(solve, axis_name="batch")(np.array([1.0, 3.0])), 2, atol=1e-7)
