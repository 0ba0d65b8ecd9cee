"""Derivatives where the linear system is singular or badly scaled, or the solve has failed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxadareg as jar
from jaxadareg import prox
from tests.common import MOMENTUM, each_dtype, status
from tests.transforms.support import both_modes, relative_error, squares

SIZE = 20
_rng = np.random.default_rng(0)
DESIGN = _rng.normal(size=(30, SIZE))
GRAM = DESIGN.T @ DESIGN
VECTOR, OTHER = _rng.normal(size=(2, SIZE))
ACCURACY = {np.float64: 1e-6, np.float32: 1e-3}


@jax.jit
def _derivatives(Q, c, tangent, cotangent, radius, options):
    def solve(c):
        term, x0 = prox.L2Ball(radius), jnp.zeros_like(c)
        sol = jar.minimize(lambda x: x @ Q @ x / 2 - c @ x, x0, term, solver=MOMENTUM, **options)
        return (sol.x, sol.value), sol

    sol, forward, backward = both_modes(solve, c)
    return sol, *forward(tangent), backward((cotangent, jnp.zeros_like(sol.value)))


def derivatives(Q, c, tangent, cotangent, dtype=np.float64, radius=1e15, evals=10**5, rtol=None):
    """For the minimiser of xᵀQx/2 − cᵀx: the solution, dx, dφ, and the gradient in c."""
    rtol = (1e-9 if dtype == np.float64 else 1e-5) if rtol is None else rtol
    arrays = (np.asarray(part, dtype) for part in (Q, c, tangent, cotangent, radius))
    return _derivatives(*arrays, {"max_evals": np.int32(evals), "rtol": dtype(rtol)})


def singular(seed):
    """A matrix whose zero eigenvalues are rounded, and unit vectors in and outside its range."""
    design = np.random.default_rng(seed).normal(size=(SIZE - 1 if seed % 2 else 8, SIZE))
    Q, outside = design.T @ design, np.linalg.svd(design)[2][-1]
    return Q, Q @ VECTOR / np.linalg.norm(Q @ VECTOR), outside


@each_dtype
def test_a_singular_hessian_gives_the_derivative_of_least_norm(dtype):
    for seed in range(20):
        Q, inside, _ = singular(seed)
        _, tangent, _, gradient = derivatives(Q, Q @ OTHER, inside, inside, dtype)
        expected = np.linalg.pinv(Q, 1e-10) @ inside
        assert relative_error(tangent, expected) < ACCURACY[dtype]
        assert relative_error(gradient, expected) < ACCURACY[dtype]


@each_dtype
@pytest.mark.parametrize("share", [1e-2, 1.0])
def test_a_derivative_that_does_not_exist_is_nan(dtype, share):
    for seed in range(20):
        Q, inside, outside = singular(seed)
        probe = inside + share * outside
        sol, tangent, slope, gradient = derivatives(Q, Q @ OTHER, probe, probe, dtype)
        assert sol.success
        assert np.isnan(tangent).all()
        assert np.isnan(gradient).all()
        assert slope == pytest.approx(-probe @ np.asarray(sol.x), abs=1e-3)


@each_dtype
@pytest.mark.parametrize("share", [1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3])
def test_rounding_in_a_zero_eigenvalue_never_passes_for_a_huge_derivative(dtype, share):
    is_only_noise = share <= (1e-10 if dtype == np.float64 else 1e-6)
    for seed in range(40):
        Q, inside, outside = singular(seed)
        *_, gradient = derivatives(Q, Q @ OTHER, inside, inside + share * outside, dtype)
        if is_only_noise or not np.isnan(gradient).all():
            assert relative_error(gradient, np.linalg.pinv(Q, 1e-10) @ inside) < 0.1


@each_dtype
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_a_start_that_is_already_the_solution(dtype, scale):
    """The solver then takes no step, and learns nothing of the curvature."""
    sol, tangent, _, gradient = derivatives(scale * GRAM, 0 * VECTOR, VECTOR, VECTOR, dtype)
    expected = np.linalg.solve(scale * GRAM, VECTOR)
    assert sol.num_steps == 0
    assert relative_error(tangent, expected) < ACCURACY[dtype]
    assert relative_error(gradient, expected) < ACCURACY[dtype]


def test_features_whose_scales_span_more_than_float32_resolves():
    scales = np.geomspace(1, 1e-4, SIZE)
    Q = scales * GRAM * scales[:, None]
    _, tangent, _, gradient = derivatives(Q, 0 * VECTOR, scales * OTHER, VECTOR, np.float32)
    assert relative_error(tangent, np.linalg.solve(Q, scales * OTHER)) < 1e-3
    assert relative_error(gradient, np.linalg.solve(Q, VECTOR)) < 1e-3


@each_dtype
@pytest.mark.parametrize("curvature", [0.0, 1e-20])
def test_a_linear_objective_on_a_ball(dtype, curvature):
    _, tangent, _, gradient = derivatives(curvature * GRAM, VECTOR, OTHER, OTHER, dtype, 2.0)
    length = np.linalg.norm(VECTOR)
    expected = 2 / length * (OTHER - VECTOR * (VECTOR @ OTHER) / length**2)
    assert relative_error(tangent, expected) < ACCURACY[dtype]
    assert relative_error(gradient, expected) < ACCURACY[dtype]


FAILURES = {
    "MAX_EVALS": {"Q": GRAM, "evals": 8},
    "NONFINITE": {"Q": GRAM, "radius": -1.0},
    "DIVERGED": {"Q": 0 * GRAM, "radius": 1e100},
}


@pytest.mark.parametrize("name", FAILURES)
def test_a_failed_solve_has_nan_derivatives(name):
    sol, *results = derivatives(c=VECTOR, tangent=OTHER, cotangent=OTHER, **FAILURES[name])
    assert status(sol) == name
    assert all(np.isnan(result).all() for result in results)


@pytest.mark.parametrize("name", FAILURES)
def test_a_failed_solve_that_is_masked_out_adds_nothing(name):
    _, *results = derivatives(c=VECTOR, tangent=0 * OTHER, cotangent=0 * OTHER, **FAILURES[name])
    assert all(np.all(result == 0) for result in results)


def test_a_solve_that_ends_on_the_rounding_floor_keeps_its_derivative():
    sol, tangent, *_ = derivatives(GRAM, VECTOR, OTHER, OTHER, rtol=0.0)
    assert status(sol) == "PRECISION_LIMIT"
    assert relative_error(tangent, np.linalg.solve(GRAM, OTHER)) < 1e-10


@each_dtype
@pytest.mark.parametrize(
    ("term", "measure", "slope"),
    [(prox.Simplex, jnp.sum, 1.0), (prox.L2Ball, lambda x: jnp.sum(x**2) / 2, 0.3)],
    ids=["simplex", "sphere"],
)
def test_a_loss_that_the_constraint_fixes_is_no_failure(term, measure, slope, dtype):
    """Its cotangent is normal to the set, which leaves only rounding for the linear solve."""
    rng = np.random.default_rng(0)
    A, targets = (rng.normal(size=shape).astype(dtype) for shape in [(30, 20), (16, 30)])

    def loss(b, size):
        start = np.zeros(20, dtype)
        return measure(jar.minimize(squares, start, term(size), args=(A / 9, b)).x / 3) * 3

    by_data, by_size = jax.vmap(jax.grad(loss, (0, 1)), (0, None))(targets, dtype(0.9))
    np.testing.assert_allclose(by_data, 0, atol=1e-5)
    np.testing.assert_allclose(by_size, slope, rtol=1e-4)
