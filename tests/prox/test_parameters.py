"""How terms store, check and broadcast their parameters."""

import dataclasses
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from jaxadareg import prox
from jaxadareg.prox._base import is_self_contained, is_valid
from tests.prox.support import prox_and_value, prox_of

ONES = np.ones(3)

# A constructor, a value that it takes, one that it refuses, and the cause that it names.
REFUSALS = [
    (prox.L1, 1.0, -1.0, "L1: weight must not be negative"),
    (prox.L1, {"w": ONES}, {"w": ONES * np.nan}, "NaN"),
    (lambda w: prox.ElasticNet(1, w), 0.0, -1.0, "l2"),
    (lambda w: prox.SparseGroup(w), 0.0, -1.0, "l1"),
    (lambda d: prox.Huber(delta=d), 1.0, -1.0, "delta"),
    (lambda y: prox.Hinge(labels=y), -1.0, np.inf, "labels"),
    (prox.SortedL1, np.array([2.0, 1.0]), np.array([1.0, 2.0]), "non-increasing"),
    (lambda ids: prox.GroupL2(ONES, groups=ids), np.arange(3), np.arange(1, 4), "out of range"),
    (lambda upper: prox.Box(0, upper), np.inf, -1.0, "lower > upper"),
    (prox.Simplex, 0.0, -1.0, "total"),
    (prox.L2Ball, 0.0, -1.0, "radius"),
    (prox.NuclearBall, 1.0, np.nan, "radius"),
    (lambda a: prox.Halfspace(a, 1), np.eye(3)[0], 0 * ONES, "normal"),
    (lambda b: prox.BoxHyperplane(0, 1, ONES, b), 3.0, 3.1, "misses the box"),
    (lambda b: prox.Affine(np.ones((3, 2)), b), ONES, np.arange(3.0), "contradict"),
    (lambda A: prox.Affine(A, np.arange(3.0)), np.eye(3), np.ones((3, 3)), "contradict"),
    (lambda c: prox.Scaled(prox.L1(), c), 2.0, 0.0, "positive"),
    (lambda c: prox.Translated(prox.L1(), c), -2.0, np.nan, "shift"),
    (lambda w: prox.PlusQuadratic(prox.L1(), w), 0.0, -1.0, "weight"),
    (lambda Q: prox.Orthogonal(prox.L1(), Q), np.eye(3), 1.1 * np.eye(3), "not orthogonal"),
    (lambda w: prox.Separable([None, prox.Conjugate(prox.TV1D(w))]), 1.0, -1.0, "TV1D: weight"),
]


@pytest.mark.parametrize(("build", "good", "bad", "cause"), REFUSALS)
def test_bad_parameters_are_refused_or_flagged(build, good, bad, cause):
    with pytest.raises(ValueError, match=cause):
        build(bad)
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(lambda: build(bad))
    traced = jax.jit(lambda parameter: is_valid(build(parameter)))
    assert traced(good)
    assert not traced(bad)


@pytest.mark.parametrize(
    ("term", "x", "cause"),
    [
        (prox.L1(np.ones(2)), ONES, r"shape \(2,\)"),
        (prox.L1({"a": 1.0}), {"b": ONES}, "no prefix"),
        (prox.Separable({"a": prox.L1()}), {"b": ONES}, "no prefix"),
        (prox.Simplex(axis=1), ONES, "axis=1"),
        (prox.TV1D(), 1.0, "axis=-1"),
        (prox.Nuclear(), ONES, "needs matrices"),
        (prox.PSDCone(), np.ones((2, 3)), "square"),
        (prox.Affine(np.eye(2), 0), ONES, "2 columns"),
        (prox.BoxHyperplane(0, 1, ONES, 1), np.ones((2, 3)), "3 entries"),
        (prox.BoxHyperplane(0, 1, 1, 4), ONES, "misses the box"),
        (prox.Orthogonal(prox.L1(), jnp.fft.fft), ONES, "not invertible"),
    ],
)
def test_x_that_does_not_fit_is_refused(term, x, cause):
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(lambda x: term.prox(x, 1.0), x)


@pytest.mark.parametrize("build", [prox.Separable, prox.Conjugate, lambda f: prox.Scaled(f, 2)])
def test_a_bare_function_is_not_a_term(build):
    with pytest.raises(TypeError, match="Custom"):
        build(lambda x, step: x)


def test_new_values_keep_the_structure_and_types():
    def build(w):
        return prox.Separable([prox.Scaled(prox.Box(0, w), w), prox.SortedL1(w), prox.Huber(w, w)])

    assert jax.eval_shape(lambda: build(1)).terms[1].weights.weak_type
    assert jax.tree.structure(build(1)) == jax.tree.structure(build(2.5))
    assert {type(leaf) for leaf in jax.tree.leaves(build(1))} == {float}


def test_parameters_are_prefix_trees():
    x = {"layer": {"w": np.array([3.0, -3.0]), "b": 3.0}, "head": np.array([3.0, 3.0])}
    u, value = prox_and_value(prox.L1({"layer": 1, "head": [0, 2]}), x)
    assert_array_equal(np.hstack(jax.tree.leaves(u)), [3, 1, 2, 2, -2])
    assert value == 8
    u = prox_of(prox.Box(0, {"layer": 1, "head": np.inf}), x)
    assert_array_equal(np.hstack(jax.tree.leaves(u)), [3, 3, 1, 1, 0])


PENALTIES = [
    *(prox.L1, prox.SquaredL2, prox.L2Norm, prox.LInf, prox.GroupL2, prox.SortedL1, prox.TV1D),
    *(prox.Nuclear, prox.Huber, prox.Hinge, prox.LogBarrier, prox.Entropy),
]


@pytest.mark.parametrize("penalty", PENALTIES)
def test_zero_weight_is_no_penalty(penalty):
    xs = np.array([[[2.0, 2.0], [-2.0, 0.0]], np.zeros((2, 2)), np.ones((2, 2))])
    direction = np.array([[1.0, -2.0], [3.0, 5.0]])

    @jax.jit
    def program(term, x):
        return *jax.jvp(lambda x: term.prox(x, 1.0), (x,), (direction,)), term(x)

    for x in xs:
        u, tangent, value = program(penalty(0), x)
        assert_allclose(u, x, atol=1e-14)
        assert_allclose(tangent, direction, atol=1e-14)
        assert value == 0


@pytest.mark.parametrize(
    "ball", [prox.L1Ball, prox.L2Ball, prox.LInfBall, prox.NuclearBall, prox.Simplex]
)
def test_zero_radius_is_the_origin(ball):
    direction = np.array([[1.0, -2.0], [3.0, 5.0]])
    program = jax.jit(lambda term, x: jax.jvp(lambda x: term.prox(x, 1.0), (x,), (direction,)))
    for x in (np.eye(2), np.zeros((2, 2)), direction):
        assert_array_equal(program(ball(0), x), 0)


def test_a_term_is_differentiated_as_a_pytree():
    slope = jax.jit(jax.grad(lambda term: term.prox(3.0, 2.0)))(prox.ElasticNet(1, 0.5))
    # The prox is (3 − 2·l1)/(1 + 2·l2).
    assert (slope.l1, slope.l2) == (-1, -0.5)


def test_a_subclass_is_a_pytree_and_not_self_contained():
    @dataclasses.dataclass(frozen=True)
    class Shrink(prox.Term):
        weight: float
        label: str = "static"

        def prox(self, x, step):
            return x / (1 + step * self.weight)

    assert jax.tree.leaves(Shrink(3.0)) == [3.0]
    assert prox_of(Shrink(3.0), 2.0) == 0.5
    assert not prox.Scaled(Shrink(3.0), 2).has_value
    assert not is_self_contained(prox.Scaled(Shrink(3.0), 2))
    assert not is_self_contained(prox.Orthogonal(prox.L1(), jnp.flip))
    assert is_self_contained(prox.Separable([prox.Scaled(prox.L1(), 2), None]))


def test_repr_survives_pickling():
    term = pickle.loads(pickle.dumps(prox.Scaled(prox.L1(np.ones(9)), 2)))
    assert repr(term) == "Scaled(term=L1(weight=float64[9], nonnegative=False), factor=2.0)"


@pytest.mark.parametrize("term", [prox.L1(0.3), prox.Box(0, 1)], ids=repr)
def test_one_kernel(term):
    compiled = jax.jit(lambda term, x: term.prox(x, 0.5)).lower(term, np.ones(1000)).compile()
    entry = compiled.as_text().split("ENTRY")[1]
    assert [op for op in re.findall(r"\S ([a-z-]+)\(", entry) if op != "parameter"] == ["fusion"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1.0, 1e4, 1e7])
def test_equations_that_contradict_each_other_are_refused_beside_any_others(size, dtype):
    A = np.array([[1, 0, 0], [2, 0, 0], [0, 1, 1], [0, 3, 3]], dtype)
    nearest = prox.Affine(A, np.array([size, 2 * size, 1, 3], dtype)).prox(np.zeros(3), 1.0)
    np.testing.assert_allclose(nearest, [size, 0.5, 0.5], rtol=1e-5, atol=1e-6 * size)
    with pytest.raises(ValueError, match="contradict"):
        prox.Affine(A, np.array([size, 2 * size, 1, 3.1], dtype))


def test_no_equations_leave_x_free():
    free = prox.Affine(np.zeros((0, 3)), np.zeros(0))
    assert np.array_equal(free.prox(ONES, 1.0), ONES) and free(ONES) == 0


def test_a_large_sparse_matrix_is_not_made_dense_in_silence():
    with pytest.warns(UserWarning, match="dense.*Composite"):
        prox.Affine(scipy.sparse.eye_array(20, 6000), 1.0)
