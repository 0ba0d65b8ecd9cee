"""`has_aux` in a `Problem`, and derivatives through `solver.step`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose, assert_array_equal

import jaxadareg as jar
from tests.common import MOMENTUM

X0, TARGET = {"a": np.zeros(2), "b": 0.0}, np.array([3.0, 0.5])


def loss(x, target):
    """Its extra output has the structure of x, and must not be taken for one."""
    misses = {"a": x["a"] - target, "b": x["b"] - 2}
    return (jnp.sum(misses["a"] ** 2) + 3 * misses["b"] ** 2) / 2, misses


def problem_of(target):
    return jar.Problem(loss, jar.prox.L1(1.0), (target,), has_aux=True)


@pytest.fixture(scope="module")
def first():
    return MOMENTUM.init(problem_of(TARGET), X0)


def test_the_extra_output_is_that_at_x(first):
    state = first
    for _ in range(30):
        jax.tree.map(assert_allclose, state.aux, loss(state.x, TARGET)[1])
        state = MOMENTUM.step(problem_of(TARGET), state)
    assert jax.tree.structure(state) == jax.tree.structure(first)
    assert state.num_steps == 30 and state.num_evals > 60
    assert_allclose(state.aux["a"], [-1, -0.5], atol=1e-4)


def test_a_state_opens_with_or_without_its_extra_output(first):
    leaves, problem = list(map(np.asarray, jax.tree.leaves(first))), problem_of(TARGET)
    opened = [MOMENTUM.restore(problem, X0, saved) for saved in (leaves, leaves[:-2])]
    exported = export.export(jax.jit(lambda state: state))(first).serialize()
    opened += [pickle.loads(pickle.dumps(first)), export.deserialize(exported).call(first)]
    for state in opened:
        jax.tree.map(assert_array_equal, state, first)
    plain = jar.Problem(lambda x: loss(x, TARGET)[0], jar.prox.L1(1.0))
    assert MOMENTUM.restore(plain, X0, leaves[:-2]).aux is None


def test_a_pair_without_has_aux_is_named():
    with pytest.raises(TypeError, match="Pass has_aux=True"):
        MOMENTUM.init(jar.Problem(loss, None, (TARGET,)), X0)


def test_step_has_a_forward_derivative_and_says_what_to_do_for_a_reverse_one(first):
    def stepped(target):
        last = jax.lax.fori_loop(0, 60, lambda _, s: MOMENTUM.step(problem_of(target), s), first)
        return last.x["a"].sum()

    assert_allclose(jax.jacfwd(stepped)(TARGET), [1, 0], atol=1e-5)
    with pytest.raises(ValueError, match="Differentiate minimize instead"):
        jax.eval_shape(jax.grad(stepped), TARGET)
