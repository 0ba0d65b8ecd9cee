"""Sharded solves. test_sharding.py runs these in a process that has four devices."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg._problem.objective import objective_of
from jaxadareg._solvers.phases import Setup
from jaxadareg._solvers.shortcuts import lbfgs
from jaxadareg._solvers.state import Limits
from tests.common import MOMENTUM, reference_lasso
from tests.transforms.support import lasso_slope, relative_error, squares
from tests.transforms.test_export import SIZES, EveryTerm

ROWS, COLUMNS = 192, 80
_rng = np.random.default_rng(0)
A, B = _rng.normal(size=(ROWS, COLUMNS)), _rng.normal(size=ROWS)
X0 = np.zeros(COLUMNS)
BY_ROWS = P(), P("d"), P("d")
BY_COLUMNS = P("d"), P(None, "d"), P()


def mesh_of(axis_type):
    return jax.make_mesh((4,), ("d",), axis_types=(axis_type,))


def placed(mesh, specs, arrays=(X0, A, B)):
    return jax.device_put(arrays, tuple(NamedSharding(mesh, spec) for spec in specs))


def traffic(compiled):
    """The (kind, dtype, size) of each array that a collective operation returns."""
    kinds = "all-reduce|all-gather|all-to-all|collective-[a-z]+|reduce-scatter"
    found = [
        (kind, dtype, math.prod(map(int, re.findall(r"\d+", shape))))
        for arrays, kind in re.findall(rf"= (.*?) ({kinds})(?:-start)?\(", compiled.as_text())
        for dtype, shape in re.findall(r"(\w+)\[([\d,]*)\]", arrays)
    ]
    # XLA can sum a scalar by gathering one partial sum from each device.
    return [("all-reduce", t[1], 1) if t[::2] == ("all-gather", 4) else t for t in found]


def solution_and_slope(fun, solver=jar.AdaReg()):  # noqa: B008
    def run(x0, A, b, weight):
        def total(weight):
            x = jar.minimize(fun, x0, prox.L1(weight), args=(A, b), solver=solver).x
            return x.sum(), x

        return jax.grad(total, has_aux=True)(weight)[::-1]

    return run


def check_answer(x, slope, weight):
    expected = reference_lasso(A, B, weight)
    assert relative_error(x, expected) < 1e-6
    assert float(slope) == pytest.approx(lasso_slope(A, expected).sum(), rel=1e-6)


def explicit_squares(x, A, b):
    return jnp.sum((jnp.dot(A, x, out_sharding=P()) - b) ** 2) / 2


@pytest.mark.parametrize(
    ("axis_type", "specs", "fun", "longest"),
    [
        (AxisType.Explicit, BY_ROWS, squares, COLUMNS),
        (AxisType.Auto, BY_COLUMNS, squares, ROWS),
        (AxisType.Explicit, BY_COLUMNS, explicit_squares, ROWS),
    ],
    ids=["rows", "parameters", "parameters-explicit"],
)
def test_sharded_data_gives_the_same_answer_and_is_never_gathered(axis_type, specs, fun, longest):
    mesh = mesh_of(axis_type)
    inputs = *placed(mesh, specs), 5.0
    with jax.set_mesh(mesh):
        compiled = jax.jit(solution_and_slope(fun)).lower(*inputs).compile()
        x, slope = compiled(*inputs)
    check_answer(x, slope, 5.0)
    assert x.sharding.is_equivalent_to(inputs[0].sharding, 1)
    kinds, _, sizes = zip(*traffic(compiled), strict=True)
    assert set(kinds) == {"all-reduce"}
    assert max(sizes) == longest


def test_a_sharded_batch_exchanges_only_the_loop_conditions():
    (weights,) = placed(mesh_of(AxisType.Auto), [P("d")], (np.linspace(2, 16, 8),))
    batched = jax.vmap(solution_and_slope(squares, MOMENTUM), (None, None, None, 0))
    compiled = jax.jit(batched).lower(X0, A, B, weights).compile()
    x, slopes = compiled(X0, A, B, weights)
    for member in zip(*map(np.asarray, (x, slopes, weights)), strict=True):
        check_answer(*member)
    assert x.sharding.is_equivalent_to(weights.sharding, 2)
    assert set(traffic(compiled)) == {("all-reduce", "pred", 1)}


def test_a_batch_under_shard_map_exchanges_nothing():
    def solve(weight):
        return jar.minimize(squares, X0, prox.L1(weight), args=(A, B), solver=MOMENTUM).x

    mesh = mesh_of(AxisType.Explicit)
    (weights,) = placed(mesh, [P("d")], (np.linspace(2, 16, 8),))
    specs = {"in_specs": P("d"), "out_specs": P("d"), "check_vma": False}
    compiled = jax.jit(jax.shard_map(jax.vmap(solve), mesh=mesh, **specs)).lower(weights).compile()
    assert relative_error(np.asarray(compiled(weights))[-1], reference_lasso(A, B, 16.0)) < 1e-6
    assert not traffic(compiled)


def test_shard_map_checks_which_values_vary():
    """A batch of problems, and then one problem whose rows are spread over the devices."""
    mesh, weights = mesh_of(AxisType.Auto), np.linspace(2, 16, 4)
    member = solution_and_slope(squares)
    batch = jax.vmap(lambda weight: member(X0, A, B, weight))
    found = jax.jit(jax.shard_map(batch, mesh=mesh, in_specs=P("d"), out_specs=P("d")))(weights)
    for answer in zip(*map(np.asarray, found), weights, strict=True):
        check_answer(*answer)

    whole = solution_and_slope(lambda *args: jax.lax.psum(squares(*args), "d"), MOMENTUM)
    spread = jax.shard_map(whole, mesh=mesh, in_specs=(*BY_ROWS, P()), out_specs=P())
    check_answer(*jax.jit(spread)(X0, A, B, 5.0), 5.0)


@pytest.mark.slow
def test_terms_on_kx_under_shard_map():
    def slope(bound):
        def first(bound):
            rows = jar.Composite(prox.Box(1.0, np.inf), lambda x: jnp.sum(x) / bound)
            return jar.minimize(lambda x: x @ x, np.zeros(2), composite=rows).x[0] ** 2

        return jax.grad(first)(bound[0])[None]

    spread = jax.shard_map(slope, mesh=mesh_of(AxisType.Auto), in_specs=P("d"), out_specs=P("d"))
    bounds = np.arange(1.0, 5.0)
    assert relative_error(jax.jit(spread)(bounds), bounds / 2) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_total_variation_of_a_sharded_image(axis_type):
    def solve(image):
        penalty = jar.total_variation(0.5, axes=1)
        return jar.minimize(lambda x: jnp.sum((x - image) ** 2) / 2, image, composite=penalty).x

    with jax.set_mesh(mesh := mesh_of(axis_type)):
        x = jax.jit(solve)(*placed(mesh, (P("d"),), (A[:32],)))
    assert x.sharding.spec[0] == "d"
    assert relative_error(x, jax.vmap(prox.TV1D(0.5).prox, (0, None))(A[:32], 1.0)) < 1e-5


def test_primal_dual_steps_trace_under_shard_map():
    def solve(image):
        penalty = jar.total_variation(0.5)
        return jar.minimize(lambda x: jnp.sum((x - image) ** 2), 0 * A[:48], composite=penalty).x

    spread = jax.shard_map(solve, mesh=mesh_of(AxisType.Auto), in_specs=P("d"), out_specs=P("d"))
    assert jax.eval_shape(spread, A).shape == A.shape


def test_every_term_traces_under_shard_map():
    def solve(b):
        x0 = np.zeros(sum(SIZES), np.float32)
        return jar.minimize(lambda x: jnp.sum((x - b) ** 2), x0, EveryTerm(), unroll=2).x

    spread = jax.shard_map(solve, mesh=mesh_of(AxisType.Auto), in_specs=P("d"), out_specs=P("d"))
    assert jax.eval_shape(spread, np.ones(4, np.float32)).shape == (4 * sum(SIZES),)


@pytest.mark.parametrize("leg", [0, 1], ids=["momentum", "quasi-newton"])
def test_the_communication_in_one_step_is_as_the_manual_says(leg):
    shortcut = ("momentum", "quasi-newton")[leg]

    def sizes(specs):
        x0, *data = placed(mesh_of(AxisType.Auto), specs)
        problem, solver = (
            jar.Problem(squares, prox.L1(5.0), tuple(data)),
            jar.AdaReg(shortcut=shortcut),
        )

        def abstract(leaf):
            spec = P(*[None] * (leaf.ndim - 1), *specs[0]) if COLUMNS in leaf.shape else P()
            return jax.ShapeDtypeStruct(
                leaf.shape, leaf.dtype, sharding=x0.sharding.update(spec=spec)
            )

        def step(problem, state):
            objective = objective_of(problem, state.x)
            method = solver.method(objective, state.x)
            (fast_step,) = method.fast_steps
            return fast_step.advance(Setup(objective, method.metric(state), Limits(), None), state)

        state = jax.tree.map(abstract, jax.eval_shape(solver.init, problem, X0))
        kinds, _, found = zip(*traffic(jax.jit(step).lower(problem, state).compile()), strict=True)
        assert set(kinds) == {"all-reduce"}
        return sorted(found)

    assert sizes(BY_ROWS) == [1, COLUMNS]
    *scalars, product = sizes(BY_COLUMNS)
    assert product == ROWS
    extra_pairs = len(lbfgs.empty(X0).inverse) - 8  # A small x keeps more.
    assert sum(scalars) <= (10, 50 + 3 * extra_pairs)[leg]


def test_arguments_that_only_jit_shards():
    def solve(A, b):
        return jar.minimize(squares, X0, prox.L1(5.0), args=(A, b)).x

    rows = NamedSharding(mesh_of(AxisType.Auto), P("d"))
    x = jax.jit(solve, in_shardings=rows)(A, B)
    assert relative_error(x, reference_lasso(A, B, 5.0)) < 1e-6


@pytest.mark.parametrize("term", [prox.L1(), prox.L2Ball(), prox.Simplex()], ids=repr)
def test_a_prox_keeps_its_sharding(term):
    x = _rng.normal(size=(3, 16))
    (sharded,) = placed(mesh_of(AxisType.Auto), [P(None, "d")], (x,))
    compiled = jax.jit(lambda x: term.prox(x, 1.0)).lower(sharded).compile()
    assert "all-gather" not in compiled.as_text()
    assert compiled(sharded).sharding.is_equivalent_to(sharded.sharding, 2)
    np.testing.assert_allclose(compiled(sharded), term.prox(x, 1.0), atol=1e-14)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_each_leaf_keeps_its_sharding(axis_type):
    specs, mesh = (P(None, "d"), P("d"), P(), P()), mesh_of(axis_type)
    x0 = placed(mesh, specs, (np.zeros((4, 8)), np.zeros(16), np.zeros(8), np.zeros(3)))

    def solve(x0):
        def loss(x):
            return sum(jnp.sum((leaf - 2) ** 2) for leaf in x) / 2

        return jar.minimize(loss, x0, prox.L1(0.5), solver=MOMENTUM).x

    with jax.set_mesh(mesh):
        compiled = jax.jit(solve).lower(x0).compile()
        x = compiled(x0)
    assert {kind for kind, _, _ in traffic(compiled)} == {"all-reduce"}
    for found, start in zip(x, x0, strict=True):
        assert found.sharding.is_equivalent_to(start.sharding, start.ndim)
        np.testing.assert_allclose(found, 1.5)


def test_optax_on_explicit_axes():
    optimizer = jar.as_optax(prox.L1(5.0))

    def fit(x, A, b):
        def update(_, now):
            loss = functools.partial(explicit_squares, A=A, b=b)
            updates, state = optimizer.update(now[0], now[1], now[0], value_fn=loss)
            return now[0] + updates, state

        return jax.lax.fori_loop(0, 100, update, (x, optimizer.init(x)))[0]

    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        x = jax.jit(fit)(*placed(mesh, BY_COLUMNS))
    assert x.sharding.spec == P("d")
    assert relative_error(x, reference_lasso(A, B, 5.0)) < 1e-6


def test_a_linear_model_keeps_its_matrix_apart_where_only_jit_shards_it():
    model = jar.LinearModel(lambda z, b: jnp.sum((z - b) ** 2) / 2)

    def solve(x0, A, b):
        return jar.minimize(model, x0, prox.L1(5.0), args=(A, b)).x

    shardings = tuple(NamedSharding(mesh_of(AxisType.Auto), spec) for spec in BY_COLUMNS)
    compiled = jax.jit(solve, in_shardings=shardings).lower(X0, A, B).compile()
    assert max(size for *_, size in traffic(compiled)) == ROWS
    assert relative_error(compiled(X0, A, B), reference_lasso(A, B, 5.0)) < 1e-6


def test_a_bar_on_each_device_leaves_their_loops_in_step(capfd):
    def solve(A, b):
        def loss(x):
            return jax.lax.psum(squares(x, A, b), "d")

        return jar.minimize(loss, X0, prox.L1(5.0), solver=MOMENTUM, progress=True, unroll=4).x

    mesh = mesh_of(AxisType.Auto)
    spread = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=P("d"), out_specs=P()))
    first, *others = (np.asarray(spread(A, B)) for _ in range(5))
    assert relative_error(first, reference_lasso(A, B, 5.0)) < 1e-6
    assert all(np.array_equal(x, first) for x in others)
    assert "100%" in capfd.readouterr().err
