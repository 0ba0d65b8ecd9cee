"""The traced program stays small, and its fast loop suits an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxadareg as jar
from jaxadareg._jax import tree
from tests.transforms.support import equations

A = np.ones((100, 500), np.float32)


def lasso(b, **options):
    def loss(x):  # The sine marks each copy of f.
        return jnp.mean((A @ x - jnp.sin(b)) ** 2) / 2

    return jar.minimize(loss, np.zeros_like(A[0]), jar.prox.L1(0.1), **options).x


def test_few_equations_and_two_copies_of_f():
    program = jax.make_jaxpr(lambda b: lasso(b, unroll=1, rtol=1e-4))(A[:, 0])
    names = [eqn.primitive.name for eqn in equations(program)]
    assert len(names) <= 3500
    assert names.count("sin") == 2


def test_the_default_stop_adds_one_copy_of_f():
    program = jax.make_jaxpr(lambda b: lasso(b, unroll=1))(A[:, 0])
    names = [eqn.primitive.name for eqn in equations(program)]
    assert len(names) <= 4400
    assert names.count("sin") == 3


def is_settled_case(operation):
    """Older JAX leaves the choice of a platform as cases with only one way to go."""
    if operation.name != "stablehlo.case":
        return False
    index = operation.operands[0].owner
    return len(operation.regions) == 1 or getattr(index, "name", "") == "stablehlo.constant"


def operations(operation, functions):
    """Every operation inside `operation`, through calls."""
    for region in operation.regions:
        for inner in (op.operation for block in region for op in block):
            if not is_settled_case(inner):
                yield inner
            callee = inner.name == "func.call" and inner.attributes["callee"].value
            yield from operations(functions[callee] if callee else inner, functions)


def loops_by_depth(platform, **options):
    """For each loop of the lowered solve, the control flow and the copies of f inside it."""
    traced = jax.jit(lambda b: lasso(b, rtol=1e-4, **options)).trace(A[:, 0])
    module = traced.lower(lowering_platforms=(platform,)).compiler_ir()
    functions = {op.sym_name.value: op.operation for op in module.body if hasattr(op, "sym_name")}
    loops = (op for op in operations(functions["main"], functions) if op.name == "stablehlo.while")
    names = ([inner.name.partition(".")[2] for inner in operations(op, functions)] for op in loops)
    return [tuple(map(inside.count, ("while", "case", "if", "sine"))) for inside in names]


@pytest.mark.parametrize("shortcut", ["momentum", "quasi-newton"])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_gets_a_fixed_inner_loop_of_one_plain_step(platform, shortcut):
    *_, phases, tested, fixed = loops_by_depth(platform, solver=jar.AdaReg(shortcut=shortcut))
    assert (phases, tested, fixed) == ((0, 0, 0, 1), (1, 0, 0, 1), (0, 0, 0, 1))


def test_a_cpu_tests_after_every_step():
    assert loops_by_depth("cpu")[1:] == [(0, 0, 0, 1), (0, 0, 0, 1)]


@pytest.mark.slow
def test_fun_may_use_the_axis_name_of_a_batch():
    def solve(target):
        return jar.minimize(lambda x: (x - lax.pmean(target, "batch")) ** 2, 0.0).x

    assert_allclose(jax.vmap(solve, axis_name="batch")(jnp.array([1.0, 3.0])), [2, 2])


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize("shape", [(), (0,), (7, 3), (4001,), (2, 2001), (64, 128)], ids=str)
def test_every_way_to_reduce_agrees_with_numpy(shape, backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    terms = np.random.default_rng(0).random((11, *shape))
    terms[3] = np.nan
    sums, maxima = jax.jit(lambda terms: (tree.sums(*terms), tree.maxima(*terms[4:])))(terms)
    assert_allclose(sums, [term.sum() for term in terms], rtol=1e-12)
    assert_allclose(maxima, [term.max(initial=0) for term in terms[4:]])


def test_a_large_x_is_solved():
    target = np.linspace(-2, 2, 2**14)
    sol = jar.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, 0 * target, jar.prox.L1(1.0))
    assert_allclose(sol.x, target - np.clip(target, -1, 1), atol=1e-9)
