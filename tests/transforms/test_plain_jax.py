"""A solve works wherever plain JAX code does."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import export, lax
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxadareg as jar
from jaxadareg import prox
from tests.common import MOMENTUM

STIFFNESS, TARGET = np.array([1.0, 2.0, 3.0]), np.array([3.0, -1.0, 1.5])


def distance(x, target=TARGET):
    return STIFFNESS @ (x - target) ** 2 / 2


def by_a_loop(x, step):
    """The projection onto the plane Σ x = 0."""
    return lax.while_loop(lambda u: abs(u.sum()) > 1e-14, lambda u: u - u.sum() / 4, x)


@jax.custom_vjp
def by_a_reverse_rule(x, step):
    return x - x.mean()


by_a_reverse_rule.defvjp(lambda x, step: (x - x.mean(), None), lambda _, g: (g - g.mean(), None))


@pytest.mark.parametrize(
    "project", [by_a_loop, pytest.param(by_a_reverse_rule, marks=pytest.mark.slow)]
)
def test_a_prox_with_one_mode_of_derivative_gives_both(project):
    def solve(target):
        return jar.minimize(
            distance, 0 * TARGET, prox.Custom(project), args=(target,), solver=MOMENTUM
        ).x

    right = np.eye(3) - np.outer(1 / STIFFNESS, np.ones(3)) / np.sum(1 / STIFFNESS)
    for found in jax.jit(lambda t: (jax.jacfwd(solve)(t), jax.jacrev(solve)(t)))(TARGET):
        assert_allclose(found, right, atol=1e-6)
    if project is by_a_loop:
        # JAX 0.7 raises an error of its own first.
        advice = "only a first derivative" if jax.__version_info__ >= (0, 8) else None
        with pytest.raises(TypeError, match=advice):
            jax.eval_shape(jax.hessian(solve), TARGET)


@pytest.mark.slow
def test_a_gradient_through_a_fun_that_integrates_an_ode():
    def misfit(start, seen):
        return distance(odeint(lambda y, _: -y, start, jnp.arange(2.0))[1], seen)

    def total(seen):
        return jar.minimize(misfit, 0 * TARGET, args=(seen,), solver=MOMENTUM, rtol=1e-6).x.sum()

    assert_allclose(jax.jit(jax.grad(total))(TARGET), np.full(3, np.e), rtol=1e-4)


def test_a_reference_is_read_at_each_call_and_never_written():
    reference = jax.new_ref(jnp.asarray(TARGET))
    for factor in (1, 2):
        reference[...] = factor * TARGET
        sol = jar.minimize(lambda x: distance(x, reference[...]), 0 * TARGET, solver=MOMENTUM)
        assert_allclose(sol.x, factor * TARGET, atol=1e-6)

    def writes(x):
        reference[...] = lax.stop_gradient(x)
        return distance(x)

    with pytest.raises(TypeError, match="must not write"):
        jar.minimize(writes, 0 * TARGET)


@pytest.mark.slow
def test_debugging_flags_let_a_healthy_solve_pass():
    term, units = prox.Custom(lambda x, step: jnp.maximum(x, 0)), np.array([1, 1e3, 1e-3])
    with jax.debug_nans(True), jax.debug_infs(True):
        sol = jar.minimize(distance, 0 * TARGET, term, history=3)
        rescaled = jar.minimize(lambda x: distance(units * x), 0 * TARGET)
        state = jar.as_optax().init(TARGET)
    assert_allclose(sol.x, [3, 0, 1.5], atol=1e-6)
    assert np.isnan(sol.value) and np.isnan(sol.history.value).all()
    assert_allclose(units * rescaled.x, TARGET, atol=1e-6)
    assert state.residual == np.inf


def test_an_exported_solution_is_serialised():
    def solve(target):
        return jar.minimize(distance, 0 * TARGET, args=(target,), history=2)

    stored = export.export(jax.jit(solve))(TARGET).serialize()
    sol = export.deserialize(stored).call(2 * TARGET)
    assert sol.success
    assert_allclose(sol.x, 2 * TARGET, atol=1e-6)


def test_a_direct_call_under_a_transfer_guard():
    x0, target = jax.device_put((0 * TARGET, TARGET))
    with jax.transfer_guard("disallow"):
        sol = jar.minimize(distance, x0, prox.L1(1.0), args=(target,), solver=MOMENTUM)
    assert_allclose(sol.x, TARGET - np.sign(TARGET) / STIFFNESS, atol=1e-6)


def test_optax_can_inject_hyperparameters():
    optimizer = optax.inject_hyperparams(jar.as_optax)(prox=prox.L1(1.0), solver=MOMENTUM)
    update = jax.jit(lambda x, state: optimizer.update(x, state, x, value_fn=distance))
    x, state = 0 * TARGET, optimizer.init(0 * TARGET)
    for _ in range(60):
        updates, state = update(x, state)
        x = optax.apply_updates(x, updates)
    assert_allclose(x, TARGET - np.sign(TARGET) / STIFFNESS, atol=1e-6)
