"""A solve under JAX's checks, with its references, and under Ctrl-C."""

import collections
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxadareg as jar
from jaxadareg import prox
from jaxadareg._run import progress_bar
from tests.common import MOMENTUM
from tests.formats.test_formats import loaded

A = np.arange(12.0).reshape(4, 3)


def test_checkify_sees_a_bad_index_and_a_nan():
    def solve(index, b):
        options = {"solver": MOMENTUM, "rtol": 1e-9}
        return jar.minimize(lambda x: x @ x - x[index] + b, np.zeros(3), **options).x

    checked = jax.jit(checkify.checkify(solve, checkify.automatic_checks))
    error, x = checked(1, 0.0)
    assert error.get() is None
    assert_allclose(x, [0, 0.5, 0], atol=1e-8)
    assert "index 7 is out of bounds" in checked(7, 0.0)[0].get()
    assert "nan" in checked(1, np.nan)[0].get()


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="JAX cannot lower the private copy")
def test_a_gradient_through_a_fun_that_reads_a_reference():
    """The solution is t/weights."""
    weights = jax.new_ref(jnp.array([1.0, 2.0, 4.0]))

    def fun(x, t):
        return lax.fori_loop(0, 3, lambda i, s: s + weights[i] * x[i] ** 2 / 2, -t * x.sum())

    def total(t):
        return jar.minimize(fun, np.zeros(3), args=(t,), solver=MOMENTUM, rtol=1e-9).x.sum()

    slope = jax.jit(jax.grad(total))
    assert_allclose(slope(1.0), 1.75, rtol=1e-6)
    weights[...] = jnp.full(3, 0.5)
    assert_allclose(slope(1.0), 6, rtol=1e-6)


def with_two_outputs(b):
    model = jar.LinearModel(lambda z: jnp.sum((z - b) ** 2), intercept=True)
    return jar.minimize(model, (np.zeros((3, 2)), np.zeros(2)), args=(A,)).x[1]


def with_constraints(b):
    rows = jar.Composite(prox.Box(1.0, 2.0), A)
    return jar.minimize(lambda x: jnp.sum((x - b) ** 2), np.zeros(3), composite=rows).x


def test_strict_rank_promotion_holds_for_the_user_s_code_alone():
    with jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(with_two_outputs, 1.0).shape == (2,)
        assert jax.eval_shape(jax.vmap(with_constraints), np.ones(2)).shape == (2, 3)
        with pytest.raises(ValueError, match="rank_promotion"):
            jar.minimize(lambda x: jnp.sum(x * A), np.zeros(3))


def test_exported_programs_keep_the_names_that_f87833f_wrote():
    stored = export.export(jax.jit(lambda sol: sol))(loaded(3, "AdaReg")).serialize()
    names = "Solution History Scales AdaRegState Point Round Memory Offset InverseHessian"
    assert [name for name in names.split() if f"jaxadareg.3.{name}".encode() not in stored] == []


def test_an_export_loads_whose_fields_have_been_renamed():
    """JAX reads only its own recent exports, so f87833f's record is written afresh."""
    old = collections.namedtuple("Scales", "mapping_norm floor enough flatness")
    export.register_namedtuple_serialization(old, serialized_name="jaxadareg.0.Scales")
    stored = export.export(jax.jit(lambda v: old(*v)))(np.arange(4.0)).serialize()
    scales = export.deserialize(stored.replace(b"jaxadareg.0", b"jaxadareg.3")).call(np.arange(4.0))
    assert type(scales) is type(loaded(3, "AdaReg")._scales)
    assert scales == (0, 1, 2, 3)


@pytest.mark.skipif(sys.platform == "win32", reason="faulthandler cannot watch a signal there")
def test_ctrl_c_ends_a_solve_that_has_a_bar(monkeypatch):
    drawn = []

    def press_at_the_third(to_go, residual, num_evals, *_):
        drawn.append(int(num_evals))
        if len(drawn) == 3:
            signal.raise_signal(signal.SIGINT)

    def solve():
        options = {"solver": jar.AdaAPG(), "atol": 0.0, "max_evals": 3000, "progress": True}
        return jar.minimize(lambda x: jnp.sum((wide @ x - 1) ** 4), np.zeros(600), **options)

    wide = np.random.default_rng(0).normal(size=(600, 600))  # XLA takes it to another thread.
    monkeypatch.setattr(progress_bar, "_write", press_at_the_third)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve()
    finally:
        signal.signal(signal.SIGINT, usual)
    assert len(drawn) == 3
    with pytest.warns(RuntimeWarning, match="MAX_EVALS"):
        assert solve().num_evals == drawn[-1] >= 3000
