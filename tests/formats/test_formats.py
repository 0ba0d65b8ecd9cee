"""What any release stored still opens. Each folder was written by its own release."""

import copy
import json
import pickle
import pickletools
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

import jaxadareg as jar
from jaxadareg._api import formats
from tests.formats import write
from tests.formats.write import SOLVERS, TERM, X0, A, B

HERE = Path(__file__).parent
each_version = pytest.mark.parametrize("version", range(1, formats.VERSION + 1))
each_name = pytest.mark.parametrize("name", SOLVERS)
PROBLEM = write.problem()


def expected(version, name):
    return json.loads((HERE / str(version) / "expected.json").read_text())[name]


def saved(version, name):
    with np.load(HERE / str(version) / f"{name}.npz") as file:
        return list(file.values())


def loaded(version, name):
    return pickle.loads((HERE / str(version) / f"{name}.pickle").read_bytes())


def error(x):
    model = Lasso(write.WEIGHT / len(B), tol=1e-14).fit(A, B)
    return np.abs(np.append(x["w"] - model.coef_, x["b"] - model.intercept_)).max()


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    jax.tree.map(assert_array_equal, found, wanted)


@each_version
@each_name
def test_saved_leaves_open_and_go_on_to_the_solution(version, name):
    solver = SOLVERS[name]
    state = solver.restore(PROBLEM, X0, saved(version, name))
    assert write.summary_of_state(state) == expected(version, name)["state"]
    last = jax.lax.fori_loop(0, 1500, lambda _, now: solver.step(PROBLEM, now), state)
    assert last.num_steps == write.STEPS + 1500
    assert error(last.point.x) < {"AdaAPG": 0.1, "RAdaAPG": 1e-3}.get(name, 1e-7) < error(state.x)


@each_version
@each_name
def test_a_pickled_solution_loads_whole(version, name):
    sol = loaded(version, name)
    assert type(sol) is jar.Solution
    assert write.summary_of_solution(sol) == expected(version, name)["solution"]
    assert_array_equal(sol.history.num_steps[-1], sol.num_steps)
    assert SOLVERS[name].step(PROBLEM, sol.state).num_steps == sol.num_steps + 1


@each_version
@each_name
def test_a_pickled_solution_serves_as_a_warm_start(version, name):
    sol = jar.minimize(write.misfit, X0, TERM, args=(A, B), warm_start=loaded(version, name))
    assert sol.success
    assert error(sol.x) < 1e-6


@each_version
def test_a_pickled_solver_its_state_and_an_optax_state_go_on(version):
    stored = loaded(version, "loops")
    solver, state, x, optax_state = (stored[name] for name in ("solver", "state", "x", "optax"))
    assert solver == jar.AdaReg() and stored["status"] is jar.Status.MAX_EVALS
    assert state.num_steps == optax_state.count == write.STEPS and error(state.x) > 1e-6
    optimizer = jar.as_optax(TERM)
    for _ in range(40):
        state = solver.step(PROBLEM, state)
        updates, optax_state = optimizer.update(x, optax_state, x, value_fn=write.smooth)
        x = optax.apply_updates(x, updates)
    assert optax_state.count == state.num_steps == write.STEPS + 40
    assert max(error(state.x), error(x)) < 1e-7


@each_version
def test_a_pickle_without_a_composite_has_no_multipliers(version):
    sol = loaded(version, "AdaReg")
    assert sol.duals == () and sol.violation == 0


def test_the_pairs_of_format_1_keep_their_meaning():
    """L-BFGS maps its newest change of gradient to its newest move."""
    state = jar.AdaReg().restore(PROBLEM, X0, saved(1, "AdaReg"))
    hessian = state.memory.hessian
    newest = np.flatnonzero(hessian.moves["b"])[-1]
    move, change = jax.tree.map(lambda ring: ring[newest], hessian[:2])
    jax.tree.map(assert_allclose, formats.lbfgs.apply(hessian, change), move)


def test_a_restored_state_goes_on_bit_for_bit():
    solver = jar.AdaReg()
    state = solver.step(PROBLEM, solver.init(PROBLEM, X0))
    restored = solver.restore(PROBLEM, X0, list(map(np.asarray, jax.tree.leaves(state))))
    assert_same(solver.step(PROBLEM, restored), solver.step(PROBLEM, state))


@each_version
@pytest.mark.parametrize(
    ("name", "x0", "kept"),
    [("AdaAPG", X0, None), ("AdaReg", X0, -1), ("AdaReg", {**X0, "w": np.zeros(4)}, None)],
    ids=["another solver", "a leaf short", "another shape"],
)
def test_leaves_that_fit_no_format_are_refused(version, name, x0, kept):
    problem = jar.Problem(lambda x: x["w"].sum())
    with pytest.raises(ValueError, match="not a saved AdaRegState of any release"):
        jar.AdaReg().restore(problem, x0, saved(version, name)[:kept])


def test_a_new_pickle_has_a_version_and_names_no_private_module():
    sol = loaded(1, "AdaReg")
    data = pickle.dumps(sol)
    words = {argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str)}
    assert {word for word in words if "jax" in word} == {"jaxadareg"}
    assert "version" in words
    assert_same(pickle.loads(data), sol)
    assert_same(copy.deepcopy(sol), sol)


def test_a_pickle_from_a_later_release_is_refused(monkeypatch):
    sol = loaded(1, "AdaAPG")
    with monkeypatch.context() as patch:
        patch.setattr(formats, "VERSION", formats.VERSION + 1)
        data = pickle.dumps(sol)
    with pytest.raises(ValueError, match="upgrade jaxadareg"):
        pickle.loads(data)


def test_a_pickled_batch_of_format_1_loads():
    """Its members solved for the weights 0.5 and 5."""
    batch = loaded(1, "batch")
    assert batch.success.tolist() == [True, True]
    first = jax.tree.map(lambda leaf: leaf[0], batch)
    assert error(jar.minimize(write.misfit, X0, TERM, args=(A, B), warm_start=first).x) < 1e-6
