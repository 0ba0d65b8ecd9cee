"""Every term, with x sharded on Explicit axes. test_sharding.py runs these with four devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg.prox._metric import pooled, weighted_prox
from tests.common import MOMENTUM
from tests.prox.catalogue import ENTRIES, IDS
from tests.transforms.on_four_devices import traffic

# The catalogue's axes have 3, 4 or 12 entries, and an axis of the mesh must divide its own.
DEVICES_ALONG = {3: 3, 4: 4, 12: 4}
USER_CODE = "Orthogonal", "Custom", "from_jaxopt"


def explicit_mesh(**sizes):
    shape = tuple(sizes.values())
    devices = jax.devices()[: np.prod(shape)]
    kinds = (AxisType.Explicit,) * len(shape)
    return jax.set_mesh(jax.make_mesh(shape, tuple(sizes), axis_types=kinds, devices=devices))


def along(axis):
    return P(*[None] * axis, "d")


def spec_of(array):
    return jax.typeof(array).sharding.spec


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def all_that_a_solver_asks(term, x, scales):
    def answers(term, x):
        weights = pooled(term, scales)
        near = term.prox(x, 0.7)
        return near, weights, weighted_prox(term, x, jnp.asarray(0.7), weights)

    def total(x):
        near, _, weighted = found = answers(term, x)
        value = term(near) if term.has_value else 0.0
        return jnp.sum(scales * (near + weighted)) + value, found

    (value, found), slope = jax.value_and_grad(total, has_aux=True)(x)
    return value, (*found, slope)


@pytest.mark.slow
@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
def test_a_term_gives_the_same_answers_whichever_axis_is_sharded(entry):
    term, x = entry.build(*entry.parameters), noise(entry.shape)
    scales = 2.0 ** np.round(noise(entry.shape, 1))
    value, arrays = jax.jit(all_that_a_solver_asks)(term, x, scales)
    for axis, size in enumerate(entry.shape):
        with explicit_mesh(d=DEVICES_ALONG[size]):
            inputs = term, *jax.device_put((x, scales), along(axis))
            compiled = jax.jit(all_that_a_solver_asks).lower(*inputs).compile()
            try:
                sharded_value, sharded_arrays = jax.block_until_ready(compiled(*inputs))
            except jax.errors.JaxRuntimeError as error:
                if "fft_thunk" in str(error) and jax.__version_info__ < (0, 12):
                    pytest.xfail("an older XLA gives a sharded FFT a layout that a CPU refuses")
                raise
        assert_allclose(sharded_value, value, rtol=1e-10)
        assert_allclose(sharded_arrays, arrays, atol=1e-10)
        assert {spec_of(array) for array in sharded_arrays} == {spec_of(inputs[1])}


def misfit(x, target):
    return sum(jnp.sum((a - b) ** 2) / 2 for a, b in zip(x, target, strict=True))


def solution_and_slopes(target, term, **options):
    """x, and the gradients of a function of it in the target and in the term's parameters."""

    def total(target, term):
        start = jax.tree.map(jnp.zeros_like, target)
        x = jar.minimize(misfit, start, term, args=(target,), **options).x
        return sum(jnp.sum(jnp.sin(leaf)) for leaf in x), x

    slopes, x = jax.grad(total, (0, 1), has_aux=True, allow_int=True)(target, term)
    return x, *slopes


@pytest.mark.parametrize("devices", [3, 4])
@pytest.mark.parametrize("has_user_code", [False, True])
def test_a_solve_and_its_gradient_trace_with_every_term(devices, has_user_code):
    """Between them, three devices and four divide every axis of every entry."""
    terms, targets = [], []
    with explicit_mesh(d=devices):
        for entry in ENTRIES:
            for axis, size in enumerate(entry.shape):
                if DEVICES_ALONG[size] == devices and has_user_code == (entry.name in USER_CODE):
                    terms.append(entry.build(*entry.parameters))
                    targets.append(jax.device_put(noise(entry.shape), along(axis)))
        x, slopes, _ = jax.jit(solution_and_slopes).trace(targets, prox.Separable(terms)).out_info
    for found, slope, target in zip(x, slopes, targets, strict=True):
        assert found.sharding.spec == slope.sharding.spec == spec_of(target)


@pytest.mark.slow
def test_a_solve_and_its_gradient_are_the_same_on_a_mesh_with_two_axes():
    groups = np.arange(16).reshape(4, 4) % 5
    term = prox.Separable([prox.GroupL2(1.5, groups=groups), prox.Nuclear(1.0), prox.TV1D(0.3)])
    targets = [noise((4, 4), seed) for seed in range(3)]

    # With this f, x is the prox of the target.
    def total(targets):
        x = term.prox(targets, 1.0)
        return sum(jnp.sum(jnp.sin(leaf)) for leaf in x), x

    right_slopes, right = jax.jit(jax.grad(total, has_aux=True))(targets)
    with explicit_mesh(rows=2, columns=2):
        sharded = jax.device_put(targets, P("rows", "columns"))
        x, slopes, _ = jax.jit(lambda t: solution_and_slopes(t, term, solver=MOMENTUM))(sharded)
    assert {spec_of(leaf) for leaf in x} == {P("rows", "columns")}
    assert_allclose(x, right, atol=1e-6)
    assert_allclose(slopes, right_slopes, atol=1e-6)


@pytest.mark.slow
def test_total_variation_along_the_sharded_axis():
    def denoise(signals):
        penalty = jar.total_variation(0.5, axes=0)
        return jar.minimize(misfit, [signals], args=([signals],), composite=penalty).x[0]

    signals = noise((16, 2))
    with explicit_mesh(d=4):
        x = jax.jit(denoise)(jax.device_put(signals, P("d")))
    assert spec_of(x) == P("d", None)
    assert_allclose(x, prox.TV1D(0.5, axis=0).prox(signals, 1.0), atol=1e-5)


@pytest.mark.parametrize("isotropic", [True, False])
def test_the_gradient_of_total_variation_traces_with_both_axes_sharded(isotropic):
    penalty = jar.total_variation(0.5, isotropic=isotropic)
    solve = jax.jit(lambda image: solution_and_slopes([image], None, composite=penalty))
    with explicit_mesh(rows=2, columns=2):
        (x,), (slope,), _ = solve.trace(
            jax.device_put(noise((8, 8)), P("rows", "columns"))
        ).out_info
    assert x.sharding.spec == slope.sharding.spec == P("rows", "columns")


def test_terms_that_need_only_sums_gather_nothing():
    terms = [entry.build(*entry.parameters) for entry in ENTRIES if entry.has("separable")]
    terms += [prox.L2Ball(), prox.Simplex(), prox.GroupL2(axis=0), prox.TV1D(axis=1)]
    terms += [prox.BoxHyperplane(0.0, 1.0, 1.0, 2.0), prox.GroupL2(groups=IDS)]
    with explicit_mesh(d=4):
        x = [jax.device_put(noise((4, 3)), P("d"))] * len(terms)
        compiled = jax.jit(lambda x: prox.Separable(terms).prox(x, 0.7)).lower(x).compile()
    assert {kind for kind, _, _ in traffic(compiled)} == {"all-reduce"}


def test_a_prox_outside_jit_and_with_sharded_parameters():
    x, weights = noise(12), np.linspace(1.0, 0.1, 12)
    with explicit_mesh(d=4):
        found = prox.SortedL1(jax.device_put(weights, P("d"))).prox(
            jax.device_put(x, P("d")), step=1
        )
    assert spec_of(found) == P("d")
    assert_allclose(found, prox.SortedL1(weights).prox(x, 1), atol=1e-12)


def test_a_users_prox_keeps_the_explicit_axes():
    seen = []
    own = prox.Custom(lambda x, step: seen.append(spec_of(x)) or x)
    with explicit_mesh(d=4):
        prox.Separable([prox.Scaled(own, 2.0)]).prox([jax.device_put(noise(4), P("d"))], 1.0)
    assert seen == [P("d")]
