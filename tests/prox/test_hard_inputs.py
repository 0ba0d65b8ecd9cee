"""Long, degenerate and badly scaled inputs, checked by optimality conditions or another solver."""

import re

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from jaxadareg import prox
from tests.prox.support import prox_and_value, prox_of

LENGTH = 20_000


def signals(n=LENGTH):
    rng, ramp = np.random.default_rng(0), np.linspace(0, 1, n)
    noise = rng.normal(size=n)
    zigzag = (-1.0) ** np.arange(n) * (1 + ramp)
    return [noise, np.cumsum(noise) / 50, np.round(noise), zigzag, ramp**2, -ramp, np.ones(n)]


@pytest.mark.parametrize("n", [1, 2, LENGTH])
def test_total_variation_meets_its_optimality_conditions(n):
    uneven = np.random.default_rng(1).choice([0.0, 0.1, 5.0], n - 1)
    for x in signals(n):
        for weight in (np.full(n - 1, 0.01), np.full(n - 1, 1.0), np.full(n - 1, 300.0), uneven):
            u = np.asarray(prox_of(prox.TV1D(weight), x))
            dual, jumps = np.cumsum(u - x), np.diff(u)
            assert abs(dual[-1]) < 1e-8
            assert np.all(abs(dual[:-1]) <= weight + 1e-8)
            moved = abs(jumps) > 1e-10
            assert_allclose(dual[:-1][moved], (weight * np.sign(jumps))[moved], atol=1e-8)


def test_total_variation_in_float32_with_an_offset():
    for x in signals():
        x = (1000 + x).astype(np.float32)
        expected = prox_of(prox.TV1D(np.ones(LENGTH - 1)), x.astype(float))
        assert_allclose(prox_of(prox.TV1D(), x), expected, rtol=5e-7)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_isotonic_rows_match_scipy(dtype, atol):
    x = np.array(signals(), dtype)
    u, value = prox_and_value(prox.Isotonic(increasing=False), x)
    expected = [scipy.optimize.isotonic_regression(row, increasing=False).x for row in x]
    assert_allclose(u, expected, atol=atol)
    assert np.all(np.diff(np.asarray(u)) <= 0)
    assert value == 0


def test_sorted_l1_attains_the_dual_bound():
    weights = np.linspace(2, 0, LENGTH)
    for x in signals():
        u, value = prox_and_value(prox.SortedL1(weights), x)
        dual = x - np.asarray(u)
        assert np.all(np.cumsum(np.sort(abs(dual))[::-1] - weights) < 1e-7)
        assert_allclose(dual @ np.asarray(u), value, rtol=1e-10, atol=1e-10)


def awkward_points(n):
    """Float32 points near and far, with many entries that tie or differ by one rounding."""
    rng = np.random.default_rng(2)
    noise = rng.normal(size=n)
    shapes = [noise, np.round(noise), np.ones(n), noise**9, np.where(np.arange(n), noise, 4e6)]
    scales, offsets = (1e-12, 2e-7, 1e-3, 1, 1e9), (0, 1, -1e3)
    return [(c + s * x).astype(np.float32) for x in shapes for s in scales for c in offsets]


def large_sets(n):
    rng = np.random.default_rng(3)
    signs, uneven = np.sign(rng.normal(size=n)), rng.normal(size=n) ** 5
    return {
        "Simplex": prox.Simplex(),
        "L1Ball": prox.L1Ball(),
        "L2Ball": prox.L2Ball(),
        "Hyperplane": prox.Hyperplane(1, 0),
        "Halfspace": prox.Halfspace(uneven, -1e-3),
        "Affine": prox.Affine(np.stack([np.ones(n), 1e-9 * signs, uneven]), 0),
        "SecondOrderCone": prox.SecondOrderCone(),
        "svm": prox.BoxHyperplane(0, 10, signs, 0),
        "uneven": prox.BoxHyperplane(-1, 1e20, uneven, 1),
        "unbounded": prox.BoxHyperplane(-np.inf, np.inf, np.ones(n), 0),
        "Translated": prox.Translated(prox.Simplex(), 1e3 * signs),
    }


@pytest.mark.parametrize("name", large_sets(2))
def test_float32_projection_is_in_its_set(name):
    term = large_sets(LENGTH)[name]
    for x in awkward_points(LENGTH):
        assert prox_and_value(term, x)[1] == 0


@pytest.mark.parametrize("term", [prox.PSDCone(), prox.NuclearBall()], ids=repr)
def test_float32_matrix_projection_is_in_its_set(term):
    for x in awkward_points(60 * 60):
        assert prox_and_value(term, x.reshape(60, 60))[1] == 0


def test_float32_simplex_sums_to_its_total():
    for x in awkward_points(LENGTH):
        u = np.asarray(prox_and_value(prox.Simplex(), x)[0], float)
        assert u.min() >= 0
        assert abs(u.sum() - 1) < 2e-6


def test_simplex_keeps_the_digits_of_small_members():
    x = np.array([1, 1e-20, 0], np.float32)
    assert_array_equal(prox_of(prox.Simplex(), x), x)


@pytest.mark.parametrize("power", [-120, -70, 0, 70, 120])
def test_groups_of_any_size_share_one_threshold(power):
    """Each row is a multiple of (3, 4), and the third lies exactly on the threshold."""
    threshold = 5 * 2.0**power
    sizes = np.array([0, 2.0**-124, 2.0**power, 2.0 ** (power + 1), 2.0**124])
    x, shrunk = (np.outer(v, [3, 4]) for v in (sizes, np.maximum(sizes - 2.0**power, 0)))

    x, threshold = np.float32(x), np.float32(threshold)

    def shrink(weight=threshold, x=x):
        return prox.GroupL2(weight, axis=1).prox(x, 1.0)

    # XLA rearranges whatever is constant.
    for traced in {"x": x}, {"weight": threshold}, {"x": x, "weight": threshold}:
        assert_allclose(jax.jit(shrink)(**traced), shrunk, rtol=1e-6)
    slope = jax.jit(jax.jacfwd(shrink))(threshold)
    assert_allclose(slope[3], [-0.6, -0.8], rtol=1e-6)


def test_groups_by_id_of_a_huge_constant():
    x = np.float32([3, 4]) * 2.0**70
    u = jax.jit(lambda weight: prox.GroupL2(weight, groups=[0, 0]).prox(x, 1.0))(x[0] / 3)
    assert_allclose(u, 0.8 * x, rtol=1e-6)


def test_a_negligible_group_weight_keeps_its_derivative():
    x = np.float32([[3e10, 4e10]])
    slope = jax.jacfwd(lambda weight: prox.GroupL2(weight, axis=1).prox(x, 1.0))
    for weight in np.float32([0, 1e-20]):
        assert_allclose(slope(weight), [[-0.6, -0.8]], rtol=1e-6)


def test_many_small_entries_can_leave_the_simplex():
    x = np.append(1, np.full(LENGTH, 1e-6)).astype(np.float32)
    assert jax.jit(prox.Simplex())(x) == np.inf


def test_box_hyperplane_matches_a_scalar_root_finder():
    rng, n = np.random.default_rng(4), 7
    for _ in range(300):
        a = rng.choice([0, 1, -1, 1e-3, -50], n)
        lower = rng.choice([-np.inf, -1, 0], n)
        upper = rng.choice([0, 2, np.inf], n)
        x = np.round(rng.normal(size=n) * 2) * rng.choice([1, 1e3])
        b = a @ np.clip(rng.normal(size=n) * 3, lower, upper)
        u, value = prox_and_value(prox.BoxHyperplane(lower, upper, a, b), x)
        assert value == 0

        def excess(t, a=a, b=b, x=x, bounds=(lower, upper)):
            return a @ np.clip(x - t * a, *bounds) - b

        ends = (-1e13, 1e13)
        root = min(ends, key=lambda t: abs(excess(t)))
        if excess(ends[0]) > 0 > excess(ends[1]):
            root = scipy.optimize.brentq(excess, *ends, xtol=1e-15, maxiter=500)
        assert_allclose(u, np.clip(x - root * a, lower, upper), atol=1e-7, rtol=1e-7)


def test_an_empty_set_that_is_traced_has_no_projection():
    assert np.isnan(prox_of(prox.BoxHyperplane(0, 1, a=1, b=4), np.zeros(3))).all()


def test_affine_keeps_equations_in_small_units():
    A = np.array([[1e12, 0, 0], [0, 1e-12, 0], [0, 0, 0], [2e12, 0, 0]])
    assert_allclose(prox_of(prox.Affine(A, A @ [1, 2, 3]), np.full(3, 7.0)), [1, 2, 7])


@pytest.mark.parametrize(
    "build", [lambda Q: prox.Affine(Q[:2], 1), lambda Q: prox.Orthogonal(prox.Box(0, 1), Q)]
)
def test_float32_matrix_with_float64_x(build):
    rng = np.random.default_rng(6)
    term = build(np.linalg.qr(rng.normal(size=(5, 5))).Q.astype(np.float32))
    assert all(leaf.dtype == np.float32 for leaf in jax.tree.leaves(term) if np.ndim(leaf))
    assert prox_and_value(term, rng.normal(size=5))[1] == 0


def test_affine_with_a_traced_float32_right_side():
    A = np.ones((1, 2), np.float32)
    project = jax.jit(lambda b: prox.Affine(A, b).prox(np.zeros(2, np.float32), 1.0))
    b = np.array([4], np.float32)
    assert "xf64" not in project.lower(b).as_text()
    assert_allclose(project(b), [2, 2], rtol=1e-6)


@pytest.mark.parametrize(
    "term", [prox.Nuclear(1.0), prox.NuclearBall(3.0), prox.PSDCone()], ids=repr
)
@pytest.mark.parametrize("unit", [1, 1j])
def test_derivative_at_repeated_spectrum_matches_finite_differences(term, unit):
    rng = np.random.default_rng(5)
    direction, basis = rng.normal(size=(2, 4, 4)) + unit * rng.normal(size=(2, 4, 4))
    q = np.linalg.qr(basis).Q
    x = q @ np.diag([3, 3, -0.5, -0.5]) @ q.conj().T
    program = jax.jit(lambda x: jax.jvp(lambda x: term.prox(x, 1.0), (x,), (direction,)))
    ahead, behind = (np.asarray(program(x + h * direction)[0]) for h in (1e-6, -1e-6))
    assert_allclose(program(x)[1], (ahead - behind) / 2e-6, atol=1e-6)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="The limit is the CPU compiler's.")
@pytest.mark.parametrize("term", [prox.TV1D(1.0), prox.Isotonic()], ids=["TV1D", "Isotonic"])
def test_a_trip_along_a_chain_has_at_most_eight_kernels(term):
    chain = np.zeros(LENGTH, np.float32)
    text = jax.jit(lambda x: term.prox(x, 1.0)).lower(chain).compile().as_text()
    names = re.findall(r"body=(%[\w.]+)", text)
    bodies = [text.split(f"\n{name} (")[1].split("\n}")[0] for name in names]
    assert 0 < max(len(re.findall(r" (fusion|copy)\(", body)) for body in bodies) <= 8
