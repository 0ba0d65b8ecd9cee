"""Solves that cannot succeed must say why, promptly, with the best finite point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadareg as jar
from jaxadareg import prox
from tests import public_data
from tests.common import (
    COLUMNS,
    MOMENTUM,
    ROWS,
    SOLVERS,
    arguments,
    each_dtype,
    each_solver,
    lasso_residual,
    quadratic,
    reference_lasso,
    regression,
    solve,
    status,
)

pytestmark = pytest.mark.filterwarnings("ignore:[A-Z_]+. :RuntimeWarning")

A, B = regression()
ALL = SOLVERS | {"momentum": MOMENTUM}
each_method = pytest.mark.parametrize("solver", ALL.values(), ids=ALL)


@each_dtype
def test_adaapg_spends_its_budget_on_a_tolerance_below_rounding(dtype):
    """Its cost grows as 1/√ε, so the budget ends before the floor shows."""
    sol = solve(A, B, prox.L1(1.0), dtype=dtype, solver=jar.AdaAPG(), rtol=0.0)
    assert status(sol) in ("MAX_EVALS", "PRECISION_LIMIT")
    assert lasso_residual(A, B, 1.0, sol.x) < 1e-5 * np.linalg.norm(A.T @ B)


@pytest.mark.parametrize("name", ["AdaReg", "momentum", "RAdaAPG"])
@each_dtype
def test_tolerance_below_rounding(name, dtype):
    solver = ALL[name]
    sol = solve(A, B, prox.L1(1.0), dtype=dtype, solver=solver, rtol=0.0)
    assert status(sol) == "PRECISION_LIMIT"
    assert lasso_residual(A, B, 1.0, sol.x) < 1000 * np.finfo(dtype).eps
    assert sol.num_evals < (500 if isinstance(solver, jar.AdaReg) else 60_000)


def test_slow_progress_is_not_the_rounding_floor():
    left, _, right = np.linalg.svd(A, full_matrices=False)
    design = left * np.logspace(0, -3.3, COLUMNS) @ right
    sol = solve(design, B, prox.L1(0.0), solver=MOMENTUM, rtol=1e-9)
    assert status(sol) == "CONVERGED"
    assert sol.num_evals > 10_000
    assert_allclose(sol.x, np.linalg.lstsq(design, B)[0], atol=0.1)


@each_method
@pytest.mark.parametrize("max_evals", [12, 25])
def test_budget_is_kept(solver, max_evals):
    sol = solve(A, B, prox.L1(1.0), solver=solver, max_evals=max_evals)
    assert status(sol) == "MAX_EVALS"
    assert max_evals - 6 <= sol.num_evals <= max_evals
    assert lasso_residual(A, B, 1.0, sol.x) <= sol.residual * (1 + 1e-9)


@each_solver
@pytest.mark.parametrize("poison", [np.nan, np.inf])
@pytest.mark.parametrize("where", ["x0", "A", "b"])
def test_nonfinite_input(solver, poison, where):
    parts = {"x0": np.zeros(COLUMNS), "A": A.copy(), "b": B.copy()}
    parts[where].flat[3] = poison
    sol = solve(parts["A"], parts["b"], prox.Box(-1.0, 1.0), x0=parts["x0"], solver=solver)
    assert status(sol) == "NONFINITE"
    assert sol.num_evals <= 3
    assert where == "x0" or np.isfinite(sol.x).all()


def test_each_member_of_a_batch_has_its_own_status():
    def member(b, weight, theta, max_evals):
        args = (A, b, *arguments(A, B)[2:])
        solver = jar.AdaReg(theta=theta)
        return jar.minimize(
            quadratic,
            np.zeros(COLUMNS),
            prox.L1(weight),
            args=args,
            solver=solver,
            max_evals=max_evals,
        )

    sol = jax.vmap(member)(
        np.stack([B, B * np.nan, B, B, B]),
        np.array([1.0, 1.0, -1.0, 1.0, 1.0]),
        np.array([0.5, 0.5, 0.5, 1.5, 0.5]),
        np.array([1000, 1000, 1000, 1000, 15]),
    )
    names = [jar.Status(int(code)).name for code in sol.status]
    assert names == ["CONVERGED", "NONFINITE", "NONFINITE", "NONFINITE", "MAX_EVALS"]
    assert_allclose(sol.x[0], reference_lasso(A, B, 1.0), atol=1e-7)
    assert "1 CONVERGED, 1 MAX_EVALS, 3 NONFINITE" in repr(sol)
    assert "\n  3 NONFINITE: " in repr(sol)


UNBOUNDED = {
    "linear": (0 * A, 0.0),
    "linear, against a weak penalty": (0 * A, 0.1),
    "one flat coordinate": (A * (np.arange(COLUMNS) > 0), 0.0),
    "a flat subspace": (A[:, :10] @ A[:10], 0.01),
}


@each_solver
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded_problem(solver, name):
    design, weight = UNBOUNDED[name]
    sol = solve(design, B, prox.L1(weight), c=1.0, solver=solver)
    assert status(sol) == "DIVERGED"
    assert np.isfinite(sol.x).all()
    assert sol.num_evals < 5000


def test_unbounded_problems_in_a_batch():
    """Here momentum goes first, whose oscillation hides the ray until it hands over."""
    designs = np.stack([regression(seed)[0] for seed in range(12)])
    designs = designs[..., :10] @ designs[:, :10]

    def member(design):
        args = design, *arguments(A, B, c=1.0)[1:]
        return jar.minimize(quadratic, np.zeros(COLUMNS), prox.L1(0.01), args=args)

    sol = jax.vmap(member)(designs)
    assert np.all(sol.status == jar.Status.DIVERGED)
    assert sol.num_evals.max() < 5000


@each_method
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded_problem_in_float32(solver, name):
    design, weight = UNBOUNDED[name]
    sol = solve(design, B, prox.L1(weight), c=1.0, solver=solver, dtype=np.float32)
    assert status(sol) == "DIVERGED"


def cosines_with_a_skewed_gradient(x, curvature, ripple, skew):
    """A function whose gradient is wrong by `skew`·(x − 1)."""
    lie = skew * jnp.sum((x - 1) ** 2) / 2
    return (
        jnp.sum(curvature * x**2 / 2 + ripple * jnp.cos(3 * x)) + lie - jax.lax.stop_gradient(lie)
    )


@each_solver
@pytest.mark.parametrize(
    ("curvature", "ripple", "skew"),
    [(0.1, 1.0, 0.0), (-1.0, 0.0, 0.0), (1.0, 0.0, 3.0), (1.0, 0.0, -2.0), (1.0, 2.0, -0.5)],
)
def test_nonconvex_function_or_wrong_gradient(solver, curvature, ripple, skew):
    args = curvature, ripple, skew
    sol = jar.minimize(
        cosines_with_a_skewed_gradient, B[:4], args=args, solver=solver, max_evals=20_000
    )
    x = np.asarray(sol.x)
    grad = curvature * x - 3 * ripple * np.sin(3 * x) + skew * (x - 1)
    assert np.isfinite(x).all()
    assert_allclose(sol.residual, np.linalg.norm(grad), rtol=1e-6, atol=1e-13)
    assert not sol.success or np.linalg.norm(grad) < 1e-6
    if isinstance(solver, jar.AdaReg) and curvature > 0 and skew == 0:
        assert sol.success  # f is bounded below, and its gradient is right.


def test_nonsmooth_function_is_no_success():
    sol = jar.minimize(lambda x: jnp.sum(jnp.abs(A @ x - B)), np.zeros(COLUMNS), max_evals=20_000)
    assert not sol.success


def nist(name):
    """The design, the response and the certified coefficients."""
    lines = public_data.path(f"nist/{name}.dat").read_text().splitlines()
    rows = [line.split() for line in lines[:60]]
    certified = np.array(
        [float(row[1]) for row in rows if row and row[0][1:].isdigit() and row[0][0] == "B"]
    )
    table = np.loadtxt(lines[60:])
    if table.shape[1] > 2:
        return np.c_[np.ones(len(table)), table[:, 1:]], table[:, 0], certified
    return table[:, 1:] ** np.arange(len(certified)), table[:, 0], certified


def misfit(x, design, response):
    return jnp.sum((design @ x - response) ** 2) / 2


def solve_padded(design, response, **options):
    """Zero rows and columns change nothing, and let all these problems share a compiled solve."""
    padded = np.zeros((90, 11))
    padded[: len(design), : design.shape[1]] = design
    args = padded, np.pad(response, (0, 90 - len(response)))
    sol = jar.minimize(misfit, np.zeros(11), args=args, **options)
    return sol, np.asarray(sol.x[: design.shape[1]])


@pytest.mark.parametrize(("name", "within_reach"), [("Longley", 1e-13), ("Filip", 1e-8)])
@pytest.mark.parametrize("rtol", [1e-8, 1e-13, 1e-18])
def test_ill_conditioned_regression_claims_only_what_it_reached(name, within_reach, rtol):
    design, response, _ = nist(name)
    sol, x = solve_padded(design, response, rtol=rtol)
    wide = design.astype(np.longdouble)
    residual = float(np.linalg.norm(wide.T @ (wide @ x - response)))
    rounding = 4e-16 * np.linalg.norm(np.abs(design).T @ (np.abs(design) @ np.abs(x)))
    assert abs(sol.residual - residual) <= rounding
    assert not sol.success or residual <= sol.tolerance + rounding
    assert not sol.success or residual <= rtol * np.linalg.norm(design.T @ response) + rounding
    assert sol.success or rtol < within_reach


@pytest.mark.parametrize("name", ["Norris", "Wampler1"])
def test_certified_coefficients_as_far_as_conditioning_allows(name):
    design, response, certified = nist(name)
    lengths = np.linalg.norm(design, axis=0)
    _, x = solve_padded(design / lengths, response, rtol=0.0)
    error = np.linalg.norm(x - certified * lengths) / np.linalg.norm(certified * lengths)
    # A gradient sees the square of the design's condition number.
    assert error <= 1e-14 + 10 * np.finfo(float).eps * np.linalg.cond(design / lengths) ** 2


@each_dtype
@each_method
def test_success_means_a_small_residual_on_random_problems(solver, dtype):
    successes = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        height, unit = 10 ** rng.uniform(-4, 4, 2)
        rank = rng.integers(2, 2 * COLUMNS)
        design = rng.normal(size=(ROWS, rank)) @ rng.normal(size=(rank, COLUMNS))
        design *= height / unit * 10 ** (rng.uniform(0, 1.5) * rng.uniform(-1, 1, COLUMNS))
        design, response = design.astype(dtype), (height * rng.normal(size=ROWS)).astype(dtype)
        weight = float(dtype(np.abs(design.T @ response).max() * 10 ** rng.uniform(-3, 0.2)))
        x0 = unit * rng.normal(size=COLUMNS) * rng.choice([0, 1, 100])
        options = {"rtol": 10 ** rng.uniform(-12, -3)} if seed % 2 else {}
        sol = solve(
            design,
            response,
            prox.L1(weight),
            x0=x0,
            dtype=dtype,
            solver=solver,
            max_evals=10_000,
            **options,
        )
        size = (
            np.linalg.norm(design, 2) ** 2 * np.linalg.norm(sol.x)
            + np.linalg.norm(design, 2) * height
        )
        rounding = 10 * np.finfo(dtype).eps * size
        residual = lasso_residual(design, response, weight, sol.x)
        assert residual <= sol.residual + rounding, seed
        if options:
            assert bool(sol.success) == bool(sol.residual <= sol.tolerance), seed
            # A proximal gradient step over its length is no longer than the least subgradient.
            first = lasso_residual(design, response, weight, x0.astype(dtype))
            assert not sol.success or residual <= options["rtol"] * first + rounding, seed
        elif sol.success:
            assert sol.residual <= sol.tolerance, seed
            rtol = 1e-8 if dtype == np.float64 else 1e-5
            first = lasso_residual(design, response, weight, x0.astype(dtype))
            assert residual <= rtol * max(first, size) + rounding, seed
        successes += int(sol.success)
    assert successes >= (15 if isinstance(solver, jar.AdaReg) else 3)
