"""The contract that every term keeps."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose

from jaxadareg import prox
from jaxadareg.prox._base import is_valid
from tests.prox.cases import CASES, single
from tests.prox.catalogue import ENTRIES, PENALTIES, SETS
from tests.prox.support import Reference, prox_and_value

STEP = 0.8


def each_entry(keep=lambda entry: True, among=ENTRIES):
    return pytest.mark.parametrize("entry", list(filter(keep, among)), ids=lambda entry: entry.name)


def inputs(shape):
    """Generic points first; then ties, zeros, an interior point and repeated singular values."""
    rng = np.random.default_rng(2)
    generic = [scale * rng.normal(size=shape) for scale in (2.0, 0.7)]
    identity = np.eye(*shape) if len(shape) == 2 else np.arange(shape[0], dtype=float)
    ties = np.round(rng.normal(size=shape) * 1.5)
    return [*generic, ties, np.zeros(shape), np.ones(shape), 0.01 * abs(generic[0]), 3 * identity]


def random_like(tree, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), tree)


def inner(a, b):
    return sum(map(np.vdot, jax.tree.leaves(a), jax.tree.leaves(b)))


class Probe:
    """One float64 program for a term's prox, values and derivatives, with traced parameters."""

    def __init__(self, entry):
        self.entry = entry
        self.cotangent = random_like(np.zeros(entry.shape), 3)
        self.program = jax.jit(self.everything)

    def everything(self, point, direction):
        def apply(point):
            x, step, parameters = point
            return self.entry.build(*parameters).prox(x, step)

        def with_gradient(point):
            u, pull_back = jax.vjp(apply, point)
            return u, pull_back(self.cotangent)[0]

        (u, gradient), (tangent, curvature) = jax.jvp(with_gradient, (point,), (direction,))
        term = self.entry.build(*point[2])
        values = jax.vmap(term)(jnp.stack([point[0], u])) if term.has_value else None
        return {
            "prox": u,
            "values": values,
            "tangent": tangent,
            "gradient": gradient,
            "curvature": curvature,
            "valid": is_valid(term),
        }

    def point(self, x, step=STEP):
        return jax.tree.map(np.asarray, (x, step, self.entry.parameters))

    def __call__(self, point, direction=None):
        direction = random_like(point, 4) if direction is None else direction
        return jax.tree.map(np.asarray, self.program(point, direction))

    def at(self, x, step=STEP):
        return self(self.point(x, step))

    def jacobian(self, x):
        point = self.point(x)
        still = jax.tree.map(np.zeros_like, point[1:])
        basis = np.eye(x.size).reshape(-1, *x.shape)
        return np.stack([self(point, (e, *still))["tangent"].ravel() for e in basis])


@functools.cache
def probe_for(name):
    return Probe(next(entry for entry in ENTRIES if entry.name == name))


def reference_for(entry, is_complex=False):
    return Reference(lambda u: entry.model(u, *entry.parameters), entry.shape, is_complex)


def test_every_public_name_has_a_case():
    assert {name for name, _, _ in CASES} == set(prox.__all__) - {"Term"}


@each_entry()
def test_prox_and_value_match_cvxpy(entry):
    probe, reference = probe_for(entry.name), reference_for(entry)
    for x in inputs(entry.shape):
        result = probe.at(x)
        assert result["valid"]
        assert_allclose(result["prox"], reference.prox(x, STEP), atol=1e-7)
        if result["values"] is not None:
            expected = [reference.value(x), reference.value(result["prox"])]
            assert np.isfinite(expected[1])
            assert_allclose(result["values"], expected, rtol=1e-10, atol=1e-12)


@each_entry()
def test_firmly_nonexpansive_and_prox_inequality(entry):
    points = inputs(entry.shape)
    results = [(x, probe_for(entry.name).at(x)) for x in points]
    for x, here in results:
        u = here["prox"]
        for y, there in results:
            v = there["prox"]
            assert inner(u - v, u - v) <= inner(u - v, x - y) + 1e-11
            if here["values"] is not None:
                rise = there["values"][1] - here["values"][1]
                assert inner(x - u, v - u) <= STEP * rise + 1e-11


@each_entry()
def test_derivatives_match_finite_differences(entry):
    probe, h = probe_for(entry.name), 1e-6
    for x in inputs(entry.shape)[:2]:
        point = probe.point(x)
        direction = random_like(point, 5)
        here = probe(point, direction)
        ahead, behind = (
            probe(jax.tree.map(lambda p, d, t=t: np.asarray(p + t * d), point, direction))
            for t in (h, -h)
        )
        assert_allclose(here["tangent"], (ahead["prox"] - behind["prox"]) / (2 * h), atol=1e-6)
        assert_allclose(
            inner(here["gradient"], direction), inner(probe.cotangent, here["tangent"]), atol=1e-10
        )
        trees = (here["curvature"], ahead["gradient"], behind["gradient"])
        for curvature, after, before in zip(*map(jax.tree.leaves, trees), strict=True):
            assert_allclose(curvature, (after - before) / (2 * h), atol=1e-5, rtol=1e-5)


@each_entry()
def test_derivatives_at_kinks_are_finite_and_one_sided(entry):
    probe = probe_for(entry.name)
    points = inputs(entry.shape)[2:]
    for x in [*points, probe.at(points[0])["prox"], np.full(entry.shape, STEP * 0.7)]:
        result = probe.at(x)
        derivatives = [result[name] for name in ("tangent", "gradient", "curvature")]
        chex.assert_tree_all_finite(derivatives)
        jacobian = probe.jacobian(x)
        assert_allclose(jacobian, jacobian.T, atol=1e-9)
        assert_allclose(np.linalg.eigvalsh(jacobian), 0.5, atol=0.5 + 1e-9, rtol=0)
        if entry.has("polyhedral"):
            assert_allclose(jacobian @ jacobian, jacobian, atol=1e-9)


@each_entry()
def test_float32_batch_at_extreme_scales(entry):
    generic, _, ties, zeros, ones, *_ = inputs(entry.shape)
    steps = [(x, step) for x in (generic, ties, zeros) for step in (1e-30, 1e-6, 1.0, 1e6, 1e30)]
    scales = [(size * x, 1.0) for x in (generic, ones) for size in (1e-15, 1e-4, 1e4, 1e15)]
    with_nan = np.where(np.arange(generic.size).reshape(entry.shape) == 1, np.nan, generic)
    members = [*steps, *scales, (with_nan, 1.0), (np.inf * ones, 1.0)]
    xs, steps = (np.array(column, np.float32) for column in zip(*members, strict=True))
    term = entry.build(*entry.parameters)
    terms = jax.tree.map(lambda leaf: np.stack([leaf] * len(xs)), term)

    us, values = jax.jit(jax.vmap(prox_and_value.__wrapped__))(terms, xs, steps)
    us = np.asarray(us)
    assert us.dtype == np.float32
    assert np.isnan(us[-2]).any()
    for x, step, u in zip(xs[:-2], steps, us, strict=False):
        expected = probe_for(entry.name).at(x.astype(float), float(step))["prox"]
        assert_allclose(u, expected, atol=3e-6 * max(abs(x).max(), abs(expected).max()) + 1e-37)
    if term.has_value:
        assert values.dtype == np.float32
        assert np.isfinite(np.asarray(values)[:-2]).all()
        assert np.isnan(np.asarray(values)[-2]) or entry.name == "Zero"


@each_entry(lambda entry: entry.has("complex"))
def test_complex_matches_cvxpy(entry):
    real, imaginary, ties, zeros, *_ = inputs(entry.shape)
    term, reference = entry.build(*entry.parameters), reference_for(entry, is_complex=True)
    for x in (real + 1j * imaginary, 1j * ties, zeros + 0j):
        u, value = prox_and_value(term, x, STEP)
        assert_allclose(u, reference.prox(x, STEP), atol=1e-7)
        if term.has_value:
            assert value.dtype == np.float64
            assert_allclose(value, reference.value(u), atol=1e-10)


@each_entry(lambda entry: not entry.has("complex"), among=PENALTIES + SETS)
def test_complex_is_refused_by_name(entry):
    with pytest.raises(TypeError, match=f"{entry.name.split('-')[0]}.*complex"):
        entry.build(*entry.parameters).prox(np.zeros(entry.shape, complex), STEP)


@each_entry(lambda entry: entry.has("flat"))
def test_pytree_with_none_and_empty_leaves(entry):
    x = inputs(entry.shape)[0]
    expected = probe_for(entry.name).at(x)
    tree = {"a": x[0, 0], "b": [x[0, 1:], None, np.zeros((0, 2))], "c": x[1:]}
    u, value = prox_and_value(entry.build(*entry.parameters), tree, STEP)
    chex.assert_trees_all_equal_shapes(u, tree)
    joined = np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(u)])
    assert_allclose(joined, expected["prox"].ravel(), atol=1e-12)
    if value is not None:
        assert_allclose(value, expected["values"][1], atol=1e-12)


@each_entry(lambda entry: not entry.has("flat"), PENALTIES + SETS)
def test_none_and_empty_leaves_keep_their_place(entry):
    parameters = (float(np.mean(abs(p))) if np.ndim(p) else p for p in entry.parameters)
    term = entry.build(*parameters)
    if getattr(term, "groups", None) is not None:
        term.groups = {"empty": 0, "none": None, "x": term.groups}
    x = {"x": np.ones(entry.shape, np.float32), "none": None, "empty": np.ones(0, np.float32)}
    u, value = jax.eval_shape(lambda x: (term.prox(x, STEP), term(x)), x)
    assert u == jax.eval_shape(lambda x: x, x)
    assert (value.shape, value.dtype) == ((), np.float32)


@each_entry()
def test_lowers_for_accelerators_in_float32(entry):
    term = jax.tree.map(single, entry.build(*map(single, entry.parameters)))

    def program(term, x, step):
        u, pull_back = jax.vjp(lambda x: term.prox(x, step), x)
        return u, pull_back(x), term(x) if term.has_value else None

    x = np.ones(entry.shape, np.float32)

    def lowered(*platforms):
        exported = export.export(jax.jit(program), platforms=platforms)
        return exported(term, x, np.float32(1)).mlir_module()

    text = lowered("cuda", "tpu")
    # With x64 on, JAX's own SVD for TPUs computes its coefficients in float64.
    narrow = lowered("cuda") if entry.name.startswith("Nuclear") else text
    # A Python number is a float64 until it is converted.
    assert set(re.findall(r"= \"?\w+hlo\.(\w+).*f64>", narrow)) <= {"constant", "convert"}
    assert "callback" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("HIGHEST" in product for product in products)
    if entry.has("separable"):
        assert not re.search(r"stablehlo\.(reshape|gather|while)", text)
    if entry.name in ("Simplex", "L1Ball", "LInf", "BoxHyperplane"):
        assert "stablehlo.sort" not in text
