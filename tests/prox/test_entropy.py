"""The entropy where CVXPY is too coarse, and in an assignment."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import wrightomega

import jaxadareg as jar
from tests.prox.support import prox_and_value, prox_of


def test_the_prox_keeps_its_digits_near_zero():
    x = np.concatenate([np.linspace(-300, 30, 662), np.logspace(2, 40, 20)])
    assert_allclose(
        prox_of(jar.prox.Entropy(), x, 0.5), wrightomega(2 * x - 1 + np.log(2)) / 2, rtol=1e-13
    )


def test_an_entry_of_weight_zero_is_free():
    u, value = prox_and_value(jar.prox.Entropy(np.array([0.0, 1.0])), np.array([-3.0, 2.0]))
    assert_allclose([*u, value], [-3, 1, 0], atol=1e-15)


@pytest.mark.parametrize("weight", [1.0, 0.1, 0.03])
def test_an_assignment_from_zero_is_sinkhorns_plan(weight):
    costs = np.random.default_rng(0).uniform(size=(5, 5))
    plan = np.exp(-costs / weight)
    for _ in range(5000):
        plan /= plan.sum(axis=0)
        plan /= plan.sum(axis=1, keepdims=True)
    sums = jar.Composite(jar.prox.Box(1.0, 1.0), lambda P: jnp.append(P.sum(0), P.sum(1)))
    term = jar.prox.Entropy(weight)
    sol = jar.minimize(lambda P: jnp.sum(costs * P), np.zeros((5, 5)), term, composite=sums)
    assert sol.success
    assert_allclose(sol.x, plan, atol=1e-6)
