"""What `minimize` takes, what it refuses, and when it compiles."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxadareg as jar
from jaxadareg import prox
from tests.common import (
    COLUMNS,
    MOMENTUM,
    arguments,
    each_solver,
    lasso_residual,
    quadratic,
    reference_lasso,
    regression,
    solve,
)

A, B = regression()


def distance_to_three(x):
    return sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(x)) / 2


@pytest.mark.parametrize("x0", [0.0, 1, np.float64(2), np.array(7), np.int8(1)], ids=repr)
def test_scalar_and_integer_starts(x0):
    sol = jar.minimize(distance_to_three, x0, prox.L1(1.0))
    assert sol.x.dtype == np.float64
    assert_allclose(sol.x, 2)


@each_solver
def test_nested_start_with_none_and_empty_leaves(solver):
    x0 = {"a": [np.zeros((2, 2)), None], "b": (np.zeros(0), {"c": 1}), "d": np.ones(2, np.float32)}
    sol = jar.minimize(distance_to_three, x0, prox.L1(1.0), solver=solver, rtol=1e-6)
    assert jax.tree.structure(sol.x) == jax.tree.structure(x0)
    for leaf in jax.tree.leaves(sol.x):
        assert leaf.dtype == np.float64  # Mixed precisions are promoted.
        assert_allclose(leaf, 2, atol=1e-5)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_promoted(dtype):
    sol = jar.minimize(distance_to_three, jnp.zeros(2, dtype), prox.L1(1.0))
    assert sol.x.dtype == np.float32
    assert_allclose(sol.x, 2, atol=1e-5)


@pytest.mark.parametrize("solver", [jar.AdaReg(), MOMENTUM, jar.RAdaAPG()], ids=repr)
def test_complex_lasso_with_a_unitary_design(solver):
    unitary = np.linalg.qr(A[:6, :6] + 1j * A[6:12, :6])[0]
    truth = B[:6] + 1j * B[6:12]
    stiffness = np.arange(1.0, 7.0)

    def misfit(x):
        return jnp.sum(jnp.abs(unitary @ (np.sqrt(stiffness) * (x - truth))) ** 2) / 2

    sol = jar.minimize(misfit, np.zeros(6, complex), prox.L1(1.5), solver=solver)
    shrunk = truth * np.maximum(1 - 1.5 / stiffness / np.abs(truth), 0)
    assert 0 < np.count_nonzero(shrunk) < 6
    assert_allclose(sol.x, shrunk, atol=1e-6)


def test_static_arguments_and_extra_output():
    def loss(x, target, reduction, power):
        misfit = x - target
        return getattr(jnp, reduction)(misfit**power), {"misfit": misfit}

    args = np.array([3.0, 0.2]), "sum", 2
    sol = jar.minimize(loss, np.zeros(2), prox.L1(1.0), args=args, has_aux=True)
    assert_allclose(sol.x, [2.5, 0], atol=1e-7)
    assert_allclose(sol.aux["misfit"], [-0.5, -0.2], atol=1e-7)
    assert_allclose(sol.value, 0.25 + 0.04 + 2.5)


def test_strict_promotion_and_no_float64_in_a_float32_solve():
    def run(*args):
        return jar.minimize(quadratic, jnp.zeros(COLUMNS, jnp.float32), prox.L1(0.5), args=args)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        text = jax.jit(run).lower(*arguments(A, B, dtype=np.float32)).as_text()
    assert "xf32>" in text
    assert "xf64>" not in text


@each_solver
def test_evaluations_are_counted_exactly(solver):
    calls = []

    def counted(x, *args):
        jax.debug.callback(lambda: calls.append(None))
        return quadratic(x, *args)

    sol = jar.minimize(
        counted, np.zeros(COLUMNS), prox.L1(1.0), args=arguments(A, B), solver=solver, rtol=1e-3
    )
    jax.effects_barrier()
    assert sol.num_evals == len(calls)


def test_tolerance_is_as_requested():
    first = np.linalg.norm(np.maximum(np.abs(A.T @ B) - 1, 0))  # From 0 it is the same at any L.
    for options, expected in [
        ({"rtol": 1e-3}, 1e-3 * first),
        ({"atol": 1e-3}, 1e-3),
        ({"rtol": 1e-3, "atol": 0.5}, 0.5 + 1e-3 * first),
        ({}, 1e-8 * first),
    ]:
        sol = solve(A, B, prox.L1(1.0), **options)
        assert_allclose(sol.tolerance, expected)
        assert sol.success and sol.residual <= sol.tolerance
        assert lasso_residual(A, B, 1.0, sol.x) <= expected


def test_failure_warns_with_its_message():
    with pytest.warns(RuntimeWarning, match="MAX_EVALS: The budget ran out") as caught:
        sol = jar.minimize(
            quadratic, np.zeros(COLUMNS), prox.L1(1.0), args=arguments(A, B), max_evals=9
        )
    assert caught[0].filename == __file__
    assert sol.message in str(caught[0].message)
    assert sol.message in repr(sol)
    assert len(repr(sol).splitlines()) == 6


def test_new_data_weights_and_settings_compile_nothing(compilations):
    solve(A, B, prox.L1(1.0), rtol=1e-8)
    compilations.clear()
    design, response = regression(1)
    sol = solve(
        design, response, prox.L1(2), rtol=1e-9, max_evals=500, solver=jar.AdaReg(theta=0.3)
    )
    assert not compilations
    assert_allclose(sol.x, reference_lasso(design, response, 2), atol=1e-7)
    jax.jit(lambda x: x + 1)(B)
    assert compilations  # The listener does hear.


def test_fresh_closures_compile_once_and_keep_no_data_alive(compilations):
    def solve_closure(seed):
        design, response = map(jnp.asarray, regression(seed))
        sol = jar.minimize(
            lambda x: jnp.sum((design @ x - response) ** 2) / 2, np.zeros(COLUMNS), prox.L1(1.0)
        )
        return np.asarray(sol.x), weakref.ref(design)

    solve_closure(0)
    compilations.clear()
    gc.collect()
    before = len(jax.live_arrays())
    answers, designs = zip(*map(solve_closure, range(1, 201)), strict=True)
    assert not compilations
    assert_allclose(answers[-1], reference_lasso(*regression(200), 1.0), atol=1e-7)
    del answers
    gc.collect()
    assert sum(design() is not None for design in designs) <= 1
    assert len(jax.live_arrays()) <= before + 10


TARGET = np.array([3.0, 0.5])


def reads_a_global(x):
    return jnp.sum((x - TARGET) ** 2) / 2


def test_a_changed_global_is_noticed(monkeypatch):
    assert_allclose(jar.minimize(reads_a_global, np.zeros(2)).x, [3, 0.5])
    monkeypatch.setitem(globals(), "TARGET", np.array([1.0, 2.0]))
    assert_allclose(jar.minimize(reads_a_global, np.zeros(2)).x, [1, 2])
    TARGET[0] = 5
    assert_allclose(jar.minimize(reads_a_global, np.zeros(2)).x, [5, 2])


def test_a_prox_without_a_derivative_falls_back_to_momentum():
    def on_host(x, step):
        return jax.pure_callback(
            lambda u: np.clip(u, 0, 1), jax.ShapeDtypeStruct(x.shape, x.dtype), x
        )

    solver = jar.AdaReg(shortcut="quasi-newton")
    sol = jar.minimize(reads_a_global, np.zeros(2), prox.Custom(on_host), solver=solver)
    assert_array_equal(sol.x.round(6), [1, 0.5])
    assert np.isnan(sol.value)


def square(x):
    return jnp.sum(x**2)


REFUSED = {
    "real scalar, not float64 of shape": lambda: jar.minimize(lambda x: x**2, np.ones(2)),
    "real scalar, not NoneType": lambda: jar.minimize(lambda x: None, 1.0),
    "real scalar, not complex": lambda: jar.minimize(lambda x: 1j * x, 1.0),
    "Pass has_aux=True": lambda: jar.minimize(lambda x: (x, x), 1.0),
    "must return a pair": lambda: jar.minimize(square, 1.0, has_aux=True),
    "changed a shape": lambda: jar.minimize(square, np.ones(2), prox.Custom(lambda x, t: x[:1])),
    "changed the structure": lambda: jar.minimize(square, 1.0, prox.Custom(lambda x, t: [x])),
    "not a bare function": lambda: jar.minimize(square, 1.0, lambda x, t: x),
    "must be an instance: write L1": lambda: jar.minimize(square, 1.0, prox.L1),
    "solver must be an instance": lambda: jar.minimize(square, 1.0, solver=jar.AdaReg),
    "args must be a tuple": lambda: jar.minimize(square, 1.0, args=B),
    "x0 must hold numbers": lambda: jar.minimize(square, "zero"),
    "x0 has no entries": lambda: jar.minimize(square, {}),
    "rtol must not be negative": lambda: jar.minimize(square, 1.0, rtol=-1),
    "max_evals must be at least 1": lambda: jar.minimize(square, 1.0, max_evals=0),
    "history must be an integer": lambda: jar.minimize(square, 1.0, history=2.5),
    "warm_start must be a Solution": lambda: jar.minimize(square, 1.0, warm_start=1.0),
    "warm_start has x of shape": lambda: jar.minimize(
        square, 1.0, warm_start=solve(A, B, prox.L1())
    ),
    "L1: weight": lambda: prox.L1(-1.0),
    "lower > upper": lambda: prox.Box(1.0, 0.0),
    "gamma_inc must be above 1": lambda: jar.AdaAPG(gamma_inc=1),
    "gamma_dec must be at least 1": lambda: jar.AdaAPG(gamma_dec=0.9),
    "gamma_reg must be above 1": lambda: jar.RAdaAPG(gamma_reg=1),
    "beta must be in": lambda: jar.AdaReg(beta=1.5),
    "theta must be in": lambda: jar.RAdaAPG(theta=1),
    "sigma_init must be positive": lambda: jar.AdaAPG(sigma_init=0),
    "at least lipschitz_min": lambda: jar.AdaAPG(lipschitz_init=1, lipschitz_min=2),
    "shortcut must be": lambda: jar.AdaReg(shortcut="newton"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusal_names_its_cause(cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        REFUSED[cause]()
