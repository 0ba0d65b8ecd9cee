"""A new float compiles nothing, wherever it is kept, and the same call never compiles twice."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxadareg as jar
from jaxadareg import prox

X0, TARGET = np.zeros(3), np.array([3.0, -1.0, 2.0])
# Its first step from 0 is to prox(TARGET, 1), and is quick to compile.
SOLVER = jar.AdaAPG(lipschitz_init=1.0)


def distance(x, ridge=0.0):
    return jnp.sum((x - TARGET) ** 2) / 2 + ridge * x @ x / 2


def shrunk(x, weight, step):
    return x / (1 + step * weight)


class Ridge(prox.Term):
    def __init__(self, weight):
        self.weight = weight

    def prox(self, x, step):
        return shrunk(x, self.weight, step)


class RidgeInPython(Ridge):
    def prox(self, x, step):
        return shrunk(x, math.sqrt(self.weight) ** 2, step) if self.weight >= 0 else x


class RidgeByIteration(Ridge):
    def prox(self, x, step):
        return lax.fori_loop(0, 3, lambda _, u: shrunk(x, self.weight, step) + 0 * u, x)


RIDGES = {
    "a subclass": Ridge,
    "one that needs the value": RidgeInPython,
    "one with a loop": RidgeByIteration,
    "from_jaxopt": lambda weight: prox.from_jaxopt(shrunk, weight),
    "Orthogonal": lambda weight: prox.Orthogonal(prox.SquaredL2(weight), jnp.flip),
    "a closure": lambda weight: prox.Custom(lambda x, step: shrunk(x, weight, step)),
}


@pytest.mark.parametrize("make", RIDGES.values(), ids=RIDGES)
def test_a_new_weight_of_a_term(make, compilations):
    for count, weight in enumerate((0.3, 0.0, 1.0, 2.0, 0.5)):
        if count == 1:
            compilations.clear()
        state = SOLVER.init(jar.Problem(distance, make(weight)), X0)
        assert_allclose(state.point.x, TARGET / (1 + weight))
    assert not compilations


@pytest.mark.parametrize(
    "make", [lambda w: functools.partial(distance, ridge=w), lambda w: lambda x: distance(x, w)]
)
def test_a_new_float_in_fun(make, compilations):
    jar.minimize(make(0.3), X0)
    compilations.clear()
    for weight in (0.0, 1.0, 2.0):
        assert_allclose(jar.minimize(make(weight), X0).x, TARGET / (1 + weight), atol=1e-7)
    assert not compilations


def test_a_float_exponent_that_is_cheap_stays_in_the_program():
    def powers_in(exponent):
        problem = jar.Problem(lambda x: jnp.sum((x + 5) ** exponent))
        text = jax.jit(lambda x: SOLVER.init(problem, x).point.grad).lower(X0).as_text()
        return text.count("stablehlo.power"), f"dense<{exponent:.6e}>" in text.split("func.func")[2]

    (count, is_constant), (other_count, other_is_constant) = powers_in(3.0), powers_in(1.7)
    assert count == other_count > 0
    assert is_constant and not other_is_constant


def by_root(x):
    return lax.custom_root(lambda y: y - x, 0 * x, lambda _, y: x, lambda g, y: y)


def by_callback(x):
    @jax.custom_vjp
    def on_host(x):
        return jax.pure_callback(lambda v: np.asarray(v), x, x)

    on_host.defvjp(lambda x: (on_host(x), None), lambda _, cotangent: (cotangent,))
    return on_host(x)


def with_a_report(x):
    jax.debug.callback(lambda v: None, x)
    return x


def checkpointed(x):
    policy = jax.checkpoint_policies.save_only_these_names("none")
    return jax.checkpoint(lambda v: jnp.log(jnp.exp(v)), policy=policy)(x)


@pytest.mark.parametrize("identity", [by_root, by_callback, with_a_report, checkpointed])
def test_the_same_call_twice(identity, compilations):
    problem = jar.Problem(lambda x: distance(identity(x)))
    SOLVER.init(problem, X0)
    compilations.clear()
    assert_allclose(SOLVER.init(problem, X0).point.x, TARGET)
    assert not compilations


def test_a_fresh_callback_is_not_taken_for_one_with_other_variables():
    def count_calls():
        calls = []

        def fun(x):
            jax.debug.callback(lambda: calls.append(None))
            return distance(x)

        state = SOLVER.init(jar.Problem(fun), X0)
        jax.effects_barrier()
        return len(calls), int(state.num_evals)

    assert count_calls() == count_calls() == (2, 2)
