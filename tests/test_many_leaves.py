"""The engine holds a pytree as one vector, and users see nothing of it."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg.prox._metric import pooled, weighted_prox
from jaxadareg.prox._packed import packed_term
from tests.common import COLUMNS, MOMENTUM, reference_lasso, regression
from tests.transforms.support import equations, lasso_slope, relative_error

A, B = regression()
X0 = {"kernels": [np.zeros((2, 3)), np.zeros((4, 2))], "biases": [np.zeros(5), 0.0], "none": None}


def flat(x):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def loss(x):
    return jnp.sum((A @ flat(x) - B) ** 2) / 2


def shapes(x):
    return jax.tree.map(jnp.shape, x)


_rng = np.random.default_rng(0)
POINT, SCALES = (
    jax.tree.map(lambda leaf, draw=draw: jnp.asarray(draw(size=np.shape(leaf))), X0)
    for draw in (_rng.normal, lambda size: 2.0 ** _rng.integers(3, size=size))
)
BY_KIND = functools.partial(dict, none=None)
TERMS = {
    "one weight": prox.L1(0.5),
    "a weight for each subtree": prox.ElasticNet(BY_KIND(kernels=0.5, biases=0.0), 2.0),
    "a bound for each entry": prox.L1(0.2) + prox.Box(jax.tree.map(lambda v: -v / 9, SCALES), 1.0),
    "a kind for each leaf": prox.Separable(
        BY_KIND(kernels=[prox.L1(0.5), prox.Huber()], biases=[None, prox.L1(2.0)])
    ),
    "shifted": prox.Translated(prox.Hinge(), SCALES),
    "scaled": prox.Scaled(prox.L1(SCALES), 0.1),
    "all of x": prox.Simplex(2.0),
    "a group for each leaf": prox.GroupL2(0.8),
    "matrices": prox.Separable(BY_KIND(kernels=prox.Nuclear(0.5), biases=prox.LInfBall(0.3))),
    "flattened in order": prox.Affine(A[:3], B[:3]),
    "the user's own": prox.Custom(lambda x, step: x | {"biases": [x["biases"][0] / (1 + step), 0]}),
}


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_a_term_means_the_same_on_the_vector(term):
    on_vector, packed = packed_term(term, POINT)
    (vector,), layout = packed.vectors, packed.layout
    assert vector.shape == (COLUMNS,)

    def results(term, x, scales):
        weights = jax.tree.map(jnp.square, pooled(term, scales))
        u = term.prox(x, 0.7)
        return [u, weighted_prox(term, x, 0.7, weights)], term(u) if term.has_value else 0

    scales = jax.tree.unflatten(jax.tree.structure(packed), layout.packed(SCALES))
    found, value = jax.jit(results)(on_vector, packed, scales)
    wanted, wanted_value = jax.jit(results)(term, POINT, SCALES)
    assert_allclose(flat([layout.unpacked(u.vectors) for u in found]), flat(wanted), atol=1e-12)
    assert_allclose(value, wanted_value, atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        lambda count: prox.L1(0.1),
        lambda count: prox.L1([0.1] * count),
        lambda count: prox.Separable([prox.L1(0.1), None] * (count // 2)),
    ],
    ids=["one weight", "a weight for each leaf", "every other leaf"],
)
def test_only_fun_grows_with_the_leaves(term):
    def operations_in_loops(count):
        x0 = np.split(np.zeros(COLUMNS), count)
        program = jax.make_jaxpr(lambda: jar.minimize(loss, x0, term(count), unroll=1).x)()
        loop = next(eqn for eqn in equations(program) if eqn.primitive.name == "while")
        names = [eqn.primitive.name for eqn in equations(loop.params["body_jaxpr"])]
        return len(names) - names.count("reshape")

    assert operations_in_loops(20) <= 1.02 * operations_in_loops(2)


def solve(weight, **options):
    term = prox.Separable(
        BY_KIND(kernels=prox.L1(weight), biases=prox.L1(weight) + prox.Box(-9, 9))
    )
    return jar.minimize(loss, X0, term, **options)


def test_a_solution_its_state_and_a_warm_start_have_the_users_structure():
    sol = pickle.loads(pickle.dumps(solve(1.0)))
    assert_allclose(flat(sol.x), reference_lasso(A, B, 1.0), atol=1e-7)
    assert shapes(sol.x) == shapes(sol.state.x) == shapes(sol.state.scales) == shapes(X0)
    assert sol.state.memory.hessian.moves["kernels"][1].shape[1:] == (4, 2)
    warm = solve(1.001, warm_start=sol)
    assert_allclose(flat(warm.x), reference_lasso(A, B, 1.001), atol=1e-7)
    assert warm.num_evals < 0.7 * sol.num_evals


def test_a_batch_of_gradients_in_the_weight():
    slopes = jax.jit(jax.vmap(jax.jacrev(lambda weight: flat(solve(weight, solver=MOMENTUM).x))))
    for slope, weight in zip(slopes(np.array([1.0, 3.0])), (1.0, 3.0), strict=True):
        assert relative_error(slope, lasso_slope(A, reference_lasso(A, B, weight))) < 1e-6


def test_steps_by_hand_and_by_optax():
    term = prox.L1(BY_KIND(kernels=1.0, biases=[1.0, 0.0]))
    design = np.delete(A, 5, axis=1)  # The free entry is the sixth, as the keys are sorted.
    residuals = np.eye(len(A)) - np.outer(A[:, 5], A[:, 5]) / (A[:, 5] @ A[:, 5])
    right = Lasso(1 / len(A), fit_intercept=False, tol=1e-14, max_iter=10**6)
    right = right.fit(residuals @ design, residuals @ B).coef_

    problem, optimizer = jar.Problem(loss, term), jar.as_optax(term, MOMENTUM)
    state = jax.lax.fori_loop(
        0, 200, lambda _, now: MOMENTUM.step(problem, now), MOMENTUM.init(problem, X0)
    )

    def update(_, now):
        updates, state = optimizer.update(now[0], now[1], now[0], value_fn=loss)
        return optax.apply_updates(now[0], updates), state

    x, _ = jax.lax.fori_loop(0, 200, update, (jax.tree.map(jnp.asarray, X0), optimizer.init(X0)))
    for found in (state.x, x):
        assert shapes(found) == shapes(X0)
        assert_allclose(np.delete(flat(found), 5), right, atol=1e-7)


def test_real_and_complex_leaves_and_one_that_is_most_of_x():
    target = [B[:3], B[3:5] + 1j * B[5:7], B[7], 2j * B[8:12], np.linspace(-2, 2, 5000)]

    def distance(x):
        return sum(jnp.sum(jnp.abs(a - b) ** 2) for a, b in zip(x, target, strict=True)) / 2

    sol = jar.minimize(distance, [0 * leaf for leaf in target], prox.L1(0.5), solver=MOMENTUM)
    for found, leaf in zip(sol.x, target, strict=True):
        assert found.dtype == leaf.dtype
        assert_allclose(found, leaf * np.maximum(1 - 0.5 / np.abs(leaf), 0), atol=1e-7)


def test_a_prox_that_changes_one_leaf_is_refused_by_its_shape():
    term = prox.Custom(lambda x, step: x | {"kernels": [leaf.T for leaf in x["kernels"]]})
    with pytest.raises(ValueError, match=r"changed a shape from \(2, 3\) to \(3, 2\)"):
        jar.minimize(loss, X0, term)


@pytest.mark.slow
def test_each_of_many_composites_has_its_own_multipliers():
    """Each pair of entries is held below a cap, or has its sum shrunk."""
    target, caps = np.arange(12.0), np.array([9.0, 1.0, 3.0, 30.0])

    def pair(index, x):
        return flat(x)[2 * index : 2 * index + 2].sum(keepdims=True)

    def solve(caps, warm_start=None):
        terms = [prox.Box(-np.inf, cap) for cap in caps] + [prox.L1(0.5), prox.L1(1.0)]
        rows = [jar.Composite(h, functools.partial(pair, i)) for i, h in enumerate(terms)]

        def distance(x):
            return jnp.sum((flat(x) - target) ** 2) / 2

        return jar.minimize(distance, [np.zeros(4)] * 3, composite=rows, warm_start=warm_start)

    sol, duals = solve(caps), np.array([0, 2, 3, 0, 0.5, 1])
    assert sol.success and shapes(sol.duals) == ((1,),) * 6
    assert_allclose(flat(sol.duals), duals, atol=1e-6)
    assert_allclose(flat(sol.x), target - duals.repeat(2), atol=1e-6)
    assert solve(caps, sol).num_evals < sol.num_evals
    slopes = jax.grad(lambda caps: flat(solve(caps).x).sum())(caps)
    assert_array_equal(slopes.round(5), [0, 1, 1, 0])
