"""A batch as an accelerator runs it: in groups, drawn from the members that have not ended."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg._jax import batching, masks, pool
from jaxadareg._jax.control import once_if
from jaxadareg._jax.platform import as_accelerator
from jaxadareg._solvers.shortcuts import lbfgs
from tests.common import COLUMNS, reference_lasso, regression
from tests.transforms.support import lasso_slope, relative_error, squares

A, B = regression()
QUARTERS = batching.Grouping(1 / 4, 0)


@pytest.fixture
def in_quarters(monkeypatch):
    monkeypatch.setattr(batching, "FOR_ACCELERATOR", QUARTERS)
    with as_accelerator():
        yield


def count_down(start, stride, place=lambda now: now[1], watch=lambda now: None):
    def step(now):
        watch(now)
        return now[0] - stride, now[1] + 1

    with batching.side_by_side(QUARTERS):
        return pool.while_loop(lambda now: now[0] > 0, step, (start, jnp.int32(0)), place, 1)


def test_each_member_of_a_nested_batch_takes_its_own_trips():
    starts, strides = np.arange(-1, 21).reshape(2, 11), np.arange(1, 12) % 3 + 1
    left, trips = jax.vmap(jax.vmap(count_down), (0, None))(starts, strides)
    assert_array_equal(trips, np.maximum(-(-starts // strides), 0))
    assert_array_equal(left, starts - trips * strides)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("joined", [lambda holds: holds, masks.any_in_group])
def test_an_inner_loop_takes_no_trip_for_a_member_that_has_left_the_outer_one(wrap, joined):
    trips = []

    def trip(left):
        jax.debug.callback(lambda: trips.append(1))
        return jnp.maximum(left - 1, 0)

    def to_zero_if_low(start):
        to_zero = wrap(lambda left: jax.lax.while_loop(lambda v: joined(v > 0), trip, left))
        return once_if(start < 10, to_zero, start)

    traced = jax.make_jaxpr(to_zero_if_low)(0)
    ends = jax.vmap(lambda v: masks.evaluated(traced.jaxpr, traced.consts, [v]))(
        np.array([2, 50, 3])
    )
    jax.effects_barrier()
    assert_array_equal(ends, [[0, 50, 0]])
    assert len(trips) == 3


def groups_of(starts, place):
    """What was left of each member of each group, when it took a trip."""
    seen = []

    @jax.custom_batching.custom_vmap
    def noted(left):
        return left

    @noted.def_vmap
    def _(size, is_batched, left):
        jax.debug.callback(lambda left: seen.append(left.tolist()), left)
        return left, True

    jax.vmap(lambda start: count_down(start, 1, place, lambda now: noted(now[0])))(starts)
    jax.effects_barrier()
    return seen


def test_members_that_have_ended_cost_nothing():
    groups = groups_of(np.array([20, *[1] * 15]), lambda now: now[1])
    assert np.shape(groups) == (4 + 19, 4)  # in place of (20, 16)
    assert np.min(groups) > 0


def test_members_that_wait_go_together():
    groups = groups_of(np.arange(1, 9), lambda now: jnp.where(now[0] == 1, -1, now[1]))
    assert [group for group in groups if 1 in group] == [[1, 1]] * 4


def test_a_resized_ring_is_that_of_its_newest_pairs():
    rng = np.random.default_rng(0)
    moves, grad = rng.normal(size=(40, 6)), rng.normal(size=6)
    changes, hessian = moves * np.arange(1, 7) + 0.1 * moves[::-1], lbfgs.empty(grad)
    update = jax.jit(lambda hessian, s, y: lbfgs.update(hessian, s, y, 1.0, 1.0, True))
    for s, y in zip(moves, changes, strict=True):
        hessian = update(hessian, s, y)
    inverse = np.diag(hessian.diagonal)
    for s, y in zip(moves[-3:], changes[-3:], strict=True):
        turn = np.eye(6) - np.outer(s, y) / (s @ y)
        inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
    small = lbfgs.resized(hessian, 3)
    for ring in (small, lbfgs.resized(small, 32)):
        assert_allclose(lbfgs.apply(ring, grad), inverse @ grad, rtol=1e-9)


def lasso(A, b, weight, **options):
    return jar.minimize(squares, np.zeros(COLUMNS), prox.L1(weight), args=(A, b), **options)


def test_members_keep_their_own_status_budget_history_and_derivative(in_quarters):
    left, _, right = np.linalg.svd(A, full_matrices=False)
    designs = np.stack([A] * 12)
    designs[1], designs[2, 0, 0] = left * np.geomspace(10, 1e-2, COLUMNS) @ right, np.nan
    weights, budgets = np.geomspace(0.01, 30, 12), np.full(12, 10_000)
    weights[1], budgets[3:6] = 1e-6, (5, 13, 22)

    def solve(A, weight, budget):
        sol = lasso(A, B, weight, max_evals=budget, history=4)
        return sol.x.sum(), sol

    slopes, sols = jax.jit(jax.vmap(jax.grad(solve, 1, has_aux=True)))(designs, weights, budgets)
    names = [jar.Status(int(status)).name for status in sols.status]
    assert names == ["CONVERGED"] * 2 + ["NONFINITE"] + ["MAX_EVALS"] * 3 + ["CONVERGED"] * 6
    assert_array_equal(sols.num_evals[3:6], budgets[3:6])
    assert_array_equal(sols.history.num_evals[:, -1], sols.num_evals)
    assert np.isnan(slopes[2:6]).all()
    for member in (0, *range(6, 12)):
        x = reference_lasso(A, B, weights[member])
        assert_allclose(sols.x[member], x, atol=1e-7)
        assert_allclose(slopes[member], lasso_slope(A, x).sum(), rtol=1e-5)

    # Only the ill-conditioned member needs quasi-Newton steps.
    assert np.flatnonzero(sols.state.memory.hessian.count).tolist() == [1]
    signs, hard = np.sign(sols.x[1]), designs[1]
    assert (
        relative_error(sols.x[1], np.linalg.solve(hard.T @ hard, hard.T @ B - 1e-6 * signs)) < 1e-6
    )


@pytest.mark.slow
def test_a_batch_of_projections_on_half_spaces(in_quarters):
    def project(target, normal):
        half = jar.Composite(prox.Box(-np.inf, 1.0), normal[None])
        return jar.minimize(lambda x: jnp.sum((x - target) ** 2), np.zeros(3), composite=half).x

    targets, normals = 2 * np.random.default_rng(0).normal(size=(2, 8, 3))
    moved = functools.partial(jax.jvp, jax.vmap(lambda target: project(*target)))
    x, change = jax.jit(moved)(((targets, normals),), ((np.ones((8, 3)), 0 * normals),))
    excess, along = np.sum(targets * normals, 1) - 1, normals / np.sum(normals**2, 1)[:, None]
    assert 0 < np.sum(excess > 0) < 8
    assert_allclose(x, targets - np.maximum(excess, 0)[:, None] * along, atol=1e-6)
    assert_allclose(change, 1 - ((excess > 0) * normals.sum(1))[:, None] * along, atol=1e-6)
