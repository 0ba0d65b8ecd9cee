"""`as_optax`, called as `optax.lbfgs` is."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxadareg as jar
from jaxadareg import prox
from tests.common import COLUMNS, MOMENTUM, reference_lasso, regression
from tests.transforms.support import squares

A, B = regression()


def loss(x):
    return squares(x, A, B)


def step(optimizer, x, state):
    """The step in Optax's own manual for `lbfgs`."""
    value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
    updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(x, updates), state


def start():
    x = jnp.zeros(COLUMNS)
    return x, jar.as_optax(prox.L1(1.0)).init(x)


@jax.jit
def advance(weight, count, x, state):
    optimizer = jar.as_optax(prox.L1(weight))
    return lax.fori_loop(0, count, lambda _, now: step(optimizer, *now), (x, state))


@pytest.mark.parametrize("count", [100, 20_000], ids=["on arrival", "long after"])
def test_it_reaches_the_lasso_solution_with_exact_zeros(count):
    x, state = advance(2.0, count, *start())
    expected = reference_lasso(A, B, 2.0)
    np.testing.assert_allclose(x, expected, atol=1e-9)
    np.testing.assert_array_equal(x == 0, expected == 0)
    assert state.residual < 1e-8


def test_the_state_holds_what_optax_looks_for():
    x, state = advance(2.0, 3, *start())
    assert optax.tree_utils.tree_get(state, "count") == 3
    np.testing.assert_allclose(optax.tree_utils.tree_get(state, "value"), loss(x))
    np.testing.assert_allclose(optax.tree_utils.tree_get(state, "grad"), A.T @ (A @ x - B))


def test_it_starts_afresh_when_something_else_moves_the_parameters():
    x, state = advance(2.0, 50, *start())
    moved = x + 5
    np.testing.assert_array_equal(
        advance(2.0, 3, moved, state)[0], advance(2.0, 3, moved, start()[1])[0]
    )


def test_it_follows_a_weight_that_changes_on_the_way():
    x, _ = advance(0.5, 200, *advance(2.0, 100, *start()))
    np.testing.assert_allclose(x, reference_lasso(A, B, 0.5), atol=1e-8)


@pytest.mark.parametrize(("weight", "offset"), [(-1.0, 0.0), (1.0, np.nan)])
def test_a_broken_problem_shows_in_the_parameters(weight, offset):
    x, state = start()
    assert np.isnan(advance(weight, 1, x.at[0].add(offset), state)[0]).all()


def test_a_batch_of_float32_trees_in_a_chain_with_keywords():
    def misfit(params, *, target):
        return squares(params["w"], A.astype(np.float32), target - params["offset"])

    term = prox.Separable({"w": prox.L1(2.0), "offset": None})
    optimizer = optax.chain(optax.identity(), jar.as_optax(term, MOMENTUM))

    def fit(target):
        def update(_, now):
            params, state = now
            value, grad = jax.value_and_grad(misfit)(params, target=target)
            keywords = {"value": value, "grad": grad, "target": target, "for_another_link": 1}
            updates, state = optimizer.update(grad, state, params, value_fn=misfit, **keywords)
            return optax.apply_updates(params, updates), state

        params = {"w": jnp.zeros(COLUMNS, np.float32), "offset": jnp.float32(0)}
        return lax.fori_loop(0, 300, update, (params, optimizer.init(params)))[0]

    targets = np.stack([B, 3 - 2 * B]).astype(np.float32)
    fitted = jax.jit(jax.vmap(fit))(targets)
    assert fitted["w"].dtype == np.float32
    for w, target in zip(fitted["w"], targets, strict=True):
        expected = reference_lasso(A - A.mean(axis=0), target - target.mean(), 2.0)
        np.testing.assert_allclose(w, expected, atol=1e-4)


def test_bad_calls_are_explained():
    x, state = start()
    assert isinstance(jar.as_optax(), optax.GradientTransformationExtraArgs)
    with pytest.raises(ValueError, match="needs the parameters"):
        jar.as_optax().update(x, state, value_fn=loss)
    with pytest.raises(TypeError, match="value_fn"):
        jar.as_optax().update(x, state, x)
    with pytest.raises(TypeError, match="solver must be an instance"):
        jar.as_optax(solver=jar.AdaReg)
    with pytest.raises(TypeError, match="prox must be a term"):
        jar.as_optax(1e-3)


def test_half_precision_parameters_do_not_restart_the_solver():
    """Gradient steps alone, as after a restart at each update, are too slow for these scales."""
    design = (A[:, :4] * [1, 3, 10, 30]).astype(np.float32)
    target = B.astype(np.float32)
    optimizer = jar.as_optax()

    def misfit(x):
        return squares(jnp.concatenate(x, dtype=np.float32), design, target)

    def update(_, now):
        updates, state = optimizer.update(now[0], now[1], now[0], value_fn=misfit)
        return optax.apply_updates(now[0], updates), state

    x = jnp.zeros(2, jnp.bfloat16), jnp.zeros(2, jnp.float16)
    x, state = lax.fori_loop(0, 60, update, (x, optimizer.init(x)))
    right = np.linalg.lstsq(design, target)[0]
    np.testing.assert_allclose(jnp.concatenate(x, dtype=np.float32), right, rtol=0.01)
    assert state.residual < 1e-3


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_optax_reads_a_half_precision_state(dtype):
    x = jnp.ones(3, dtype)
    value, grad = optax.value_and_grad_from_state(jnp.sum)(x, state=jar.as_optax().init(x))
    assert value == 3 and grad.dtype == dtype
