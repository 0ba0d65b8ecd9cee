"""A batch costs what its members do, and a solve on a budget has a gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg._jax.platform import as_accelerator
from jaxadareg._run import batches
from tests.common import COLUMNS, MOMENTUM, reference_lasso, regression
from tests.transforms.support import equations, lasso_slope, relative_error, squares

A, B = regression()
WEIGHTS = np.array([[40.0, 4.0, 2.0], [1.0, 0.3, 0.1]])


def lasso(weight, A=A, b=B, **options):
    return jar.minimize(squares, np.zeros(A.shape[1]), prox.L1(weight), args=(A, b), **options)


def test_each_member_of_a_nested_batch_is_its_lone_solve():
    sols = jax.vmap(jax.vmap(lambda weight: lasso(weight, history=4)))(WEIGHTS)
    for index in np.ndindex(WEIGHTS.shape):
        assert_allclose(sols.x[index], reference_lasso(A, B, WEIGHTS[index]), atol=1e-7)
        assert sols.num_evals[index] == lasso(WEIGHTS[index], history=4).num_evals
    assert_array_equal(sols.history.num_evals[..., -1], sols.num_evals)


@pytest.mark.parametrize(("rows", "columns_at_once"), [(30, ()), (20_000, (8,))])
def test_only_a_large_shared_matrix_puts_the_members_in_lockstep(rows, columns_at_once):
    design, response = np.ones((rows, COLUMNS)), np.ones(rows)
    slopes = jax.vmap(jax.grad(lambda weight: lasso(weight, design, response).x.sum()))
    program = jax.make_jaxpr(slopes)(np.ones(8))
    loops = (eqn for eqn in equations(program) if eqn.primitive.name == "while")
    inside = (eqn for loop in loops for eqn in equations(loop.params["body_jaxpr"]))
    shapes = {var.aval.shape for eqn in inside for var in eqn.outvars if rows in var.aval.shape}
    assert max(map(np.prod, shapes - {design.shape, design.T.shape})) == rows * np.prod(
        columns_at_once
    )


@pytest.mark.slow
def test_side_by_side_a_sparse_matrix_is_not_copied_for_each_member(monkeypatch):
    design, weights = sparse.BCOO.fromdense(A), np.geomspace(0.1, 40, 7)
    monkeypatch.setattr(batches, "_ENTRIES_AT_ONCE", 3 * design.nse)
    with as_accelerator():
        solve = jax.jit(jax.vmap(lambda weight: lasso(weight, design, rtol=1e-10).x))
        program = equations(solve.trace(weights).jaxpr)
        xs = solve(weights)
    sizes = {eqn.outvars[0].aval.size for eqn in program if "bcoo_dot" in eqn.primitive.name}
    assert max(sizes) == 3 * len(A)
    assert_allclose(xs, [reference_lasso(A, B, weight) for weight in weights], atol=1e-7)


@pytest.mark.slow
def test_a_scan_of_warm_starts_begins_with_zeros():
    def step(previous, weight):
        sol = lasso(weight, warm_start=previous)
        return sol, (sol.x, sol.num_evals)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lasso, 1.0))
    xs, evals = lax.scan(step, blank, np.array([1.0, 1.0, 0.9]))[1]
    assert_allclose(xs[-1], reference_lasso(A, B, 0.9), atol=1e-7)
    assert evals[0] == lasso(1.0).num_evals == lasso(1.0, warm_start=blank).num_evals
    assert 2.5 * evals[1] < evals[0]


@jax.jit
def slope_on_a_budget(A, b, weight, max_evals):
    def solve(weight):
        sol = lasso(weight, A, b, max_evals=max_evals, derivative="approximate", solver=MOMENTUM)
        return (sol.x, sol.value), sol

    return jax.jacrev(solve, has_aux=True)(weight)


def test_an_approximate_derivative_improves_with_the_budget():
    right = reference_lasso(A, B, 2.0)
    for budget, ended, error in [
        (40, jar.Status.MAX_EVALS, 0.1),
        (1000, jar.Status.CONVERGED, 1e-6),
    ]:
        (slope, value_slope), sol = slope_on_a_budget(A, B, 2.0, budget)
        assert sol.status == ended
        assert relative_error(slope, lasso_slope(A, right)) < error
        assert value_slope == pytest.approx(np.abs(right).sum(), rel=error)


@pytest.mark.parametrize("budget", [1, 6, 20, 1000])
def test_an_approximate_derivative_is_finite_on_a_singular_system(budget):
    for design in (A[:, :3] @ A[:3], 0 * A):
        slopes, _ = slope_on_a_budget(design, B, 0.0, budget)
        assert all(np.isfinite(slope).all() for slope in slopes)


def test_a_broken_problem_has_no_approximate_derivative():
    (slope, _), sol = slope_on_a_budget(A, B, -1.0, 40)
    assert sol.status == jar.Status.NONFINITE
    assert np.isnan(slope).any()
