"""History, the progress bar, plots, unrolling, and a state that is saved and restored."""

import dataclasses
import functools
import itertools
import re
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from matplotlib import pyplot

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg._jax.jaxprs import inner_jaxprs
from jaxadareg._run import history as _history
from tests.common import COLUMNS, MOMENTUM, lasso_residual, reference_lasso, regression
from tests.transforms.support import equations, squares

A, B = regression()
WEIGHTS = np.array([6.0, 0.1, 100.0])  # a short run, a long one, and one with no step
ROWS = 16


def lasso(weight, **options):
    x0 = np.zeros(COLUMNS)
    return jar.minimize(squares, x0, prox.L1(weight), args=(A, B), solver=MOMENTUM, **options)


@jax.jit
@jax.vmap
def watched(weight, max_evals):
    return lasso(weight, history=ROWS, progress=True, unroll=3, max_evals=max_evals)


@functools.cache
def batch():
    return jax.block_until_ready(watched(WEIGHTS, np.full(3, 1000)))


def member(index):
    return jax.tree.map(lambda leaf: leaf[index], batch())


@functools.cache
def by_hand(weight):
    """The states of the same solve, from `init` and `step`."""
    problem = jar.Problem(squares, prox.L1(weight), (A, B))
    states = [MOMENTUM.init(problem, np.zeros(COLUMNS))]
    for _ in range(300):
        states.append(MOMENTUM.step(problem, states[-1]))
    return problem, states


@pytest.mark.parametrize("index", range(3))
def test_each_row_of_the_history_is_a_state_of_the_run(index):
    sol, (_, states) = member(index), by_hand(WEIGHTS[index])
    history = sol.history
    assert all(column.shape == (ROWS,) for column in history)
    assert (history.num_steps[0], history.num_steps[-1]) == (0, sol.num_steps)
    assert sol.residual <= 1.001 * history.residual[-1] <= 1.01 * sol.tolerance
    residual, first = (lasso_residual(A, B, WEIGHTS[index], x) for x in (sol.x, np.zeros(COLUMNS)))
    assert sol.success and residual <= 1e-8 * first
    for row, step in enumerate(history.num_steps):
        state = states[step]
        value = squares(state.x, A, B) + WEIGHTS[index] * np.abs(state.x).sum()
        # Rows for the end of the run include the evaluations that confirm success.
        is_end = step == sol.num_steps and history.num_evals[row] != state.num_evals
        evals = sol.state.num_evals if is_end else state.num_evals
        expected = state.residual, value, state.lipschitz, state.sigma, evals, step
        np.testing.assert_allclose([column[row] for column in history], expected, rtol=1e-4)


@pytest.mark.parametrize("length", [1, 2, 3, 8, 51])
def test_the_rows_cover_a_run_of_any_length_evenly(length):
    @jax.jit
    def kept_steps(count):
        def row(step):
            return _history.History(*[jnp.int32(step)] * 6)

        first = _history.begin(row(0), length)
        rows = lax.fori_loop(1, count + 1, lambda step, now: _history.write(now, row(step)), first)
        return _history.finish(rows, row(count), length).num_steps

    for count in [*range(130), 100_003]:
        steps = np.asarray(kept_steps(count))
        assert len(steps) == length
        assert steps[-1] == count
        assert np.all(np.diff(steps) >= 0)
        if length > 1:
            assert steps[0] == 0
            assert np.diff(steps).max() <= max(1, 2 * count / max(length - 2, 1))


@pytest.mark.parametrize("max_evals", [1000, 10, 11, 12])
def test_unrolling_and_watching_do_not_change_the_answer(max_evals):
    found = watched(WEIGHTS, np.full(3, max_evals))
    for index, weight in enumerate(WEIGHTS):
        plain = jax.jit(lasso)(weight, max_evals=max_evals)
        assert found.status[index] == plain.status
        assert found.num_steps[index] == plain.num_steps and plain.num_evals <= max_evals
        # A batch rounds its products otherwise, which can cost the correction one or two more.
        assert abs(found.num_evals[index] - plain.num_evals) <= 2 * plain.success
        np.testing.assert_allclose(found.x[index], plain.x, atol=1e-12)


def products_in(jaxpr):
    """The products with A that `jaxpr` runs, counting every trip of a loop of fixed length."""
    return sum(
        (eqn.primitive.name == "dot_general" and A.shape in (v.aval.shape for v in eqn.invars))
        + eqn.params.get("length", 1) * sum(map(products_in, inner_jaxprs(eqn)))
        for eqn in jaxpr.eqns
    )


def products_in_loops(**options):
    """The matrix products in one trip of each loop that holds no other of unknown length."""
    bodies = [
        loop.params["body_jaxpr"]
        for loop in equations(jax.make_jaxpr(functools.partial(lasso, **options))(1.0))
        if loop.primitive.name == "while"
    ]
    is_innermost = [all(e.primitive.name != "while" for e in equations(body)) for body in bodies]
    return list(map(products_in, itertools.compress(bodies, is_innermost)))


def test_unrolling_puts_several_steps_in_one_trip():
    assert 3 * 2 not in products_in_loops()
    assert 3 * 2 in products_in_loops(unroll=3)


def test_only_the_bar_calls_the_host():
    def calls_host(**options):
        names = (
            e.primitive.name for e in equations(jax.make_jaxpr(lambda: lasso(1.0, **options))())
        )
        return any("callback" in name for name in names)

    assert calls_host(progress=True)
    assert not calls_host(history=ROWS)
    assert not calls_host()


def frames(capsys, max_evals):
    batch()
    capsys.readouterr()
    sol = jax.block_until_ready(watched(WEIGHTS, np.full(3, max_evals)))
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err.count("\n") == 1
    assert printed.err.endswith("\n")
    return sol, printed.err.split("\r")[1:]


def test_a_batch_draws_one_bar_that_fills(capsys):
    sol, drawn = frames(capsys, 1000)
    shares = [int(re.search(r"(\d+)%", frame)[1]) for frame in drawn]
    assert len(shares) >= 3
    assert shares == sorted(shares)
    assert shares[0] < 50
    assert shares[-1] == 100
    assert f"residual {sol.residual.max():.1e}" in drawn[-1]


def test_the_bar_of_a_failed_solve_stops_short(capsys):
    _, drawn = frames(capsys, 10)
    assert "100%" not in drawn[-1]


def test_the_bar_is_drawn_often_at_first_and_seldom_in_a_long_run(capsys):
    def crawl(progress):
        return jar.minimize(lambda x: jnp.abs(x).sum(), B, max_evals=2500, progress=progress)

    watched, plain = jax.block_until_ready([jax.jit(crawl, static_argnums=0)(p) for p in (1, 0)])
    evals = np.array(re.findall(r"(\d+) evaluations", capsys.readouterr().err), int)
    assert evals[-1] == watched.num_evals == plain.num_evals >= 2000
    assert len(evals) <= 120
    assert np.all(np.diff(evals) <= 30 + evals[:-1] / 4)
    np.testing.assert_array_equal(watched.x, plain.x)


def test_a_state_restored_from_its_leaves_goes_on_to_the_same_result(tmp_path):
    problem, states = by_hand(WEIGHTS[1])
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(states[20]))

    structure = jax.tree.structure(jax.eval_shape(MOMENTUM.init, problem, np.zeros(COLUMNS)))
    with np.load(tmp_path / "state.npz") as saved:
        state = jax.tree.unflatten(structure, saved.values())
    for _ in range(280):
        state = MOMENTUM.step(problem, state)
    chex.assert_trees_all_equal(state, states[-1], strict=True)
    np.testing.assert_allclose(state.x, reference_lasso(A, B, WEIGHTS[1]), atol=1e-9)


def test_the_state_of_a_solve_that_ran_out_goes_on():
    problem, states = by_hand(WEIGHTS[1])
    sol = jax.jit(lasso)(WEIGHTS[1], max_evals=12)
    state = MOMENTUM.step(problem, jax.tree.map(np.asarray, sol.state))
    np.testing.assert_allclose(state.x, states[sol.num_steps + 1].x, atol=1e-12)


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_a_plot_shows_the_residual_and_the_tolerance(ax):
    sol = member(1)
    assert jar.plot_history(sol, label="mine") is ax
    trace, tolerance = ax.lines
    np.testing.assert_array_equal(trace.get_xdata(), sol.history.num_evals)
    np.testing.assert_array_equal(trace.get_ydata(), sol.history.residual)
    assert tolerance.get_ydata()[0] == sol.tolerance
    assert (trace.get_label(), ax.get_yscale()) == ("mine", "log")


@pytest.mark.parametrize("field", ["residual", "value", "lipschitz", "sigma"])
def test_a_plot_of_a_batch_has_a_line_for_each_member(ax, field):
    jar.plot_history(batch(), field, ax=ax)
    drawn = [line.get_ydata() for line in ax.lines]
    np.testing.assert_array_equal(drawn, getattr(batch().history, field))


def test_a_residual_of_zero_throughout_is_plotted_on_a_linear_scale(ax):
    assert jar.plot_history(member(2)).get_yscale() == "linear"


def test_what_cannot_be_plotted_is_explained(monkeypatch):
    with pytest.raises(ValueError, match="pass history="):
        jar.plot_history(dataclasses.replace(batch(), history=None))
    with pytest.raises(ValueError, match="field must be one of"):
        jar.plot_history(batch(), "loss")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="needs Matplotlib"):
        jar.plot_history(batch())
