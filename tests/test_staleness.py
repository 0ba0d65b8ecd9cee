"""Compiled code is shared only between problems that are the same, and keeps no data alive."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxadareg as jar

X0 = np.zeros(3)
settings = types.ModuleType("settings")
get = vars(settings).get


def distance(x, target):
    return jnp.sum((x - target) ** 2)


class Operator:
    def __matmul__(self, x):
        return x - settings.target


@jax.vmap
def per_entry(x):
    return (x - settings.target) ** 2


READS = {
    "a module in args": (lambda x, module: distance(x, module.target), (settings,)),
    "a bound builtin": (lambda x: distance(x, get("target")), ()),
    "an operator": (lambda x: jnp.sum((Operator() @ x) ** 2), ()),
    "a wrapped helper": (lambda x: per_entry(x).sum(), ()),
}


@pytest.mark.parametrize("kind", [float, np.array, jnp.array])
@pytest.mark.parametrize(("fun", "args"), READS.values(), ids=READS)
def test_whatever_fun_reads_is_read_again(fun, args, kind):
    for value in (1.0, 2.0):
        settings.target = kind(value)
        state = jar.AdaAPG().init(jar.Problem(fun, args=args), X0)
        assert_allclose(state.point.grad, 2 * (state.point.x - value), atol=1e-12)


def test_a_solve_and_an_optax_update_read_again():
    fun, optimizer = READS["a wrapped helper"][0], jar.as_optax()
    for value in (1.0, 2.0):
        settings.target = jnp.array(value)
        assert_allclose(jar.minimize(fun, X0).x, value)
        x, state = X0, optimizer.init(X0)
        for _ in range(6):
            updates, state = optimizer.update(x, state, x, value_fn=fun)
            x = optax.apply_updates(x, updates)
        assert_allclose(x, value, atol=1e-3)


@pytest.mark.slow
def test_a_setting_of_jax_is_part_of_the_problem():
    def target():
        return jax.random.normal(jax.random.key(0), (3,))

    def fun(x):
        return distance(x, target())

    answers = []
    for is_partitionable in (True, False):
        with jax.threefry_partitionable(is_partitionable):
            answers.append(jar.minimize(fun, X0).x)
            assert_allclose(answers[-1], target())
    assert not np.allclose(*answers)


def test_a_custom_derivative_is_part_of_the_problem():
    def slope(factor):
        identity = jax.custom_vjp(lambda t: t)
        identity.defvjp(lambda t: (t, None), lambda _, g: (factor * g,))
        return jax.grad(lambda t: jar.minimize(lambda x: (x - identity(t)) ** 2, 0.0).x)(3.0)

    assert_allclose([slope(1.0), slope(-1.0)], [1, -1])


def jitted(target):
    return jax.jit(lambda x: distance(x, target))


def with_a_rule(target):
    fun = jax.custom_jvp(lambda x: distance(x, target))
    fun.defjvps(lambda dx, _, x: 2 * jnp.vdot(x - target, dx))
    return fun


@pytest.mark.parametrize("make", [jitted, pytest.param(with_a_rule, marks=pytest.mark.slow)])
def test_a_dropped_function_frees_its_arrays(make):
    target = jnp.full(3, 2.0)
    reference = weakref.ref(target)
    assert_allclose(jar.minimize(make(target), X0).x, 2)
    del target
    gc.collect()
    assert reference() is None


def test_a_warm_start_compiles_nothing(compilations):
    first = jar.minimize(distance, X0, jar.prox.L1(1.0), args=(np.arange(3.0),))
    compilations.clear()
    sol = jar.minimize(distance, X0, jar.prox.L1(2.0), args=(np.arange(3.0),), warm_start=first)
    assert not compilations
    assert_allclose(sol.x, [0, 0, 1], atol=1e-8)
