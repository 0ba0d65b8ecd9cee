"""`smoothing`: a direction for learning where the derivative is 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadareg as jar
from jaxadareg import prox
from tests.common import MOMENTUM
from tests.transforms.support import both_modes

CORNER, MOVE, STILL = np.array([4.0, -4.0, 1.5]), np.array([1.0, 2.0, -0.5]), np.zeros(3)
each_form = pytest.mark.parametrize("on_rows", [False, True], ids=["prox", "composite"])


def nearest(target, shift, smoothing, on_rows=False):
    """In the unit cube, moved by `shift`."""
    box, options = prox.Box(shift, shift + 1), {"smoothing": smoothing, "solver": MOMENTUM}
    options |= {"composite": jar.Composite(box)} if on_rows else {"prox": box}
    return jar.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, STILL, atol=1e-10, **options)


def linearized(target, smoothing, on_rows=False):
    def solve(point):
        sol = nearest(*point, smoothing, on_rows)
        return sol.x, sol

    return both_modes(solve, (target, STILL))


@each_form
def test_it_grows_from_the_derivative_to_that_of_the_problem_without_its_terms(on_rows):
    gains = []
    for smoothing in (1e-9, 0.2, 0.6, 1):
        sol, forward, backward = linearized(CORNER, smoothing, on_rows)
        assert_allclose(sol.x, [1, 0, 1], atol=1e-9)
        gains.append(forward((MOVE, STILL)) / MOVE)
        assert_allclose(backward(MOVE)[0] / MOVE, gains[-1], atol=1e-8)
        assert_allclose(forward((MOVE, MOVE)), MOVE, atol=1e-8)  # All of the problem moves as one.
    assert_allclose(np.array(gains)[[0, -1]], [STILL, STILL + 1], atol=1e-7)
    assert np.all(np.diff(gains, axis=0) > 0.01)


@pytest.mark.parametrize("held", [1.1, 4.0, 40.0])
def test_held_entries_move_less_as_the_force_on_them_grows(held):
    """The formula of the guide, where the Hessian is the identity."""
    _, forward, _ = linearized(np.array([held, 0.5, 0.5]), 0.2)
    step = min(1, 1.5**0.5 / (held - 1))
    assert_allclose(forward((MOVE, STILL)) / MOVE, [0.2 * step / (0.8 + 0.2 * step), 1, 1])


def test_the_value_keeps_its_own_derivative():
    slope = jax.grad(lambda target: nearest(target, STILL, 0.5).value)(CORNER)
    assert_allclose(slope, CORNER - [1, 0, 1])


def test_a_traced_value_out_of_range_gives_nan():
    def slope(smoothing):
        return jax.grad(lambda *point: nearest(*point).x[0], (0, 1, 2))(CORNER, STILL, smoothing)

    slopes = [slope(smoothing)[0][0] for smoothing in (0.0, 1.0, 1.5, -0.1)]
    assert_allclose(slopes, [0, 1, np.nan, np.nan], atol=1e-12)


@pytest.mark.parametrize("smoothing", [-0.1, 1.5, np.nan, np.ones(2), "0.2", None])
def test_a_bad_value_is_refused(smoothing):
    with pytest.raises((TypeError, ValueError), match="smoothing must be"):
        nearest(CORNER, STILL, smoothing)
