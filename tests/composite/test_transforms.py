"""Terms on Kx under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxadareg as jar
from benchmarks.composite import models
from jaxadareg import Composite, prox
from tests.common import without_x64
from tests.transforms.support import both_modes, central_difference, equations, relative_error

_rng = np.random.default_rng(3)
LAYER = {
    "root": _rng.normal(size=(8, 8)),
    "q": 3 * _rng.normal(size=8),
    "G": _rng.normal(size=(10, 8)) * np.logspace(-1, 2, 10)[:, None],
    "h": _rng.random(10),
    "b": np.array(0.3),
    "weight": np.array(0.2),
}
DIRECTION = jax.tree.map(lambda leaf: _rng.normal(size=leaf.shape), LAYER)


def layer(p, **options):
    rows = [
        Composite(prox.Box(-np.inf, p["h"]), p["G"]),
        Composite(prox.Box(p["b"], p["b"]), jnp.sum),
    ]
    P = p["root"] @ p["root"].T / 8 + 0.1 * np.eye(8, dtype=p["q"].dtype)
    start, term = jnp.zeros_like(p["q"]), prox.L1(p["weight"])
    return jar.minimize(models.quadratic, start, term, args=(P, p["q"]), composite=rows, **options)


def outputs(p):
    sol = layer(p)
    return (sol.x, sol.duals, sol.value), sol


@pytest.mark.slow
def test_a_qp_layer_matches_finite_differences_in_both_modes():
    sol, forward, backward = both_modes(outputs, LAYER)
    assert sol.success and 0 < np.count_nonzero(sol.duals[0]) < 7
    tangents = forward(DIRECTION)
    expected = central_difference(lambda p: outputs(p)[0], LAYER, DIRECTION, 1e-6)
    for found, right in zip(tangents, expected, strict=True):
        assert relative_error(found, right) <= 1e-4
    cotangent = jax.tree.map(jnp.cos, tangents)
    pairs = (backward(cotangent), DIRECTION), (cotangent, tangents)
    assert_allclose(*(sum(jax.tree.leaves(jax.tree.map(np.vdot, *pair))) for pair in pairs))


@pytest.mark.slow
@pytest.mark.parametrize("derivative", ["checked", "approximate"])
def test_gradients_of_a_batch_in_float32(derivative):
    def loss(q, p):
        return jnp.sum(jnp.sin(layer(p | {"q": q}, derivative=derivative).x))

    batch = np.stack([LAYER["q"], -LAYER["q"], DIRECTION["q"]])
    narrow = jax.tree.map(np.float32, (batch, LAYER))
    with without_x64(), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.vmap(jax.grad(loss), (0, None)))(*narrow)
    expected = [jax.grad(loss)(q, LAYER) for q in batch]
    assert found.dtype == np.float32 and relative_error(found, expected) <= 1e-2


@pytest.mark.slow
def test_redundant_rows_leave_x_its_derivative_and_a_failure_has_none():
    @jax.jit
    @jax.grad
    def slope(target, sums):
        rows = Composite(prox.Box(sums, sums), [[1, 1], [2, 2]])
        return jar.minimize(models.misfit, np.zeros(2), args=(target,), composite=rows).x[0]

    assert_allclose(slope(np.array([3.0, 0.0]), np.array([2.0, 4.0])), [0.5, -0.5], atol=1e-8)
    assert np.isnan(slope(np.array([3.0, 0.0]), np.array([2.0, 9.0]))).all()


@pytest.mark.slow
def test_the_weight_of_total_variation_can_be_learned():
    model = models.denoising(16)

    def loss(weight):
        penalty = jar.total_variation(weight)
        sol = jar.minimize(models.misfit, model.x0, model.term, args=model.args, composite=penalty)
        return models.misfit(sol.x, models.photograph(16))

    assert_allclose(jax.grad(loss)(0.03), central_difference(loss, 0.03, 1.0), rtol=1e-2)


@pytest.mark.slow
def test_second_derivatives():
    def value(bound):
        rows = Composite(prox.Box(bound, np.inf), np.ones((1, 2)))
        return jar.minimize(lambda x: x @ x, np.zeros(2), composite=rows).value

    assert_allclose(jax.hessian(value)(3.0), 1, rtol=1e-6)  # of bound²/2


@pytest.mark.slow
def test_a_batch_of_composites_keeps_each_status_and_scans_with_warm_starts():
    def solve(rows, earlier=None):
        box = prox.Box(0.0, 1.0)
        return jar.minimize(lambda x: x @ x, np.zeros(2), box, composite=rows, warm_start=earlier)

    batch = jax.vmap(lambda b: Composite(prox.Box(b, np.inf), jnp.ones((1, 2))))(
        jnp.array([1.0, 3.0, 0.5])
    )
    blank = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), at_once := jax.vmap(solve)(batch))
    in_turn = lax.scan(lambda earlier, rows: (solve(rows, earlier),) * 2, blank, batch)[1]
    for sol in (at_once, in_turn):
        assert list(sol.status) == [0, jar.Status.INFEASIBLE, 0]
        assert_allclose(sol.x[::2], [[0.5, 0.5], [0.25, 0.25]], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_in_float32(platform):
    gradient = jax.jit(jax.grad(lambda p: jnp.sum(layer(p).x ** 2)))
    traced = gradient.trace(jax.tree.map(np.float32, LAYER))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "stablehlo.while" in text and "xf64>" not in text and "callback" not in text


def test_the_solver_is_compiled_once():
    def copies(shortcut):
        def solve(b):  # The sine marks each copy of f.
            def loss(x):
                return models.misfit(x, jnp.sin(b))

            options = {"solver": jar.AdaReg(shortcut=shortcut), "unroll": 1}
            return jar.minimize(loss, 0 * b, composite=jar.total_variation(0.1), **options).x

        program = jax.make_jaxpr(solve)(np.ones(2000))
        return [eqn.primitive.name for eqn in equations(program)].count("sin")

    # The solver's two, and one each to measure the scales, to judge a cycle and to look far ahead.
    assert copies("quasi-newton") == 5
    # Primal-dual steps add their own, one to measure their sizes and one to end an epoch.
    assert copies("auto") == 8
