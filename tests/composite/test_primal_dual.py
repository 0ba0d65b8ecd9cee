"""A large x with a cheap, affine K, where the cycles begin with primal-dual steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxadareg as jar
from benchmarks.composite import families, large, pictures
from benchmarks.composite.models import misfit
from jaxadareg import Composite, prox
from jaxadareg._jax.platform import as_accelerator
from tests.common import without_x64
from tests.transforms.support import relative_error

SIZE = 1500
SEEN = np.linspace(0, 100, SIZE) + np.random.default_rng(0).normal(size=SIZE)
RISING = Composite(prox.NonNegative(), jnp.diff)


@pytest.mark.parametrize(
    ("size", "operator", "solver", "is_used"),
    [
        (SIZE, lambda x: jnp.diff(x) - 1, jar.AdaReg(), True),
        (SIZE, jax.jit(lambda x: jnp.diff(x) * SEEN[1:]), jar.AdaReg(), True),
        (SIZE, jax.jit(lambda x: jnp.diff(x) ** 2), jar.AdaReg(), False),
        (SIZE, np.ones((SIZE, SIZE)), jar.AdaReg(), False),
        (1000, jnp.diff, jar.AdaReg(), False),
        (SIZE, jnp.diff, jar.AdaReg(shortcut="quasi-newton"), False),
    ],
    ids=["affine", "weighted", "curved", "dense", "small", "another shortcut"],
)
def test_where_the_steps_are_compiled(monkeypatch, size, operator, solver, is_used):
    class Chosen(Exception):
        pass

    def run(task, *_):
        raise Chosen(task.uses_primal_dual)

    monkeypatch.setattr("jaxadareg._lagrangian.cycles.run", run)
    rows, seen = Composite(prox.Box(-np.inf, 1.0), operator), SEEN[:size]
    with pytest.raises(Chosen, match=str(is_used)):
        jar.minimize(misfit, seen, args=(seen,), composite=rows, solver=solver)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["deblurring", "few jumps", "transport"])
def test_random_models_in_float32(name):
    trials = [families.trial(large.FAMILIES[name], seed, np.float32) for seed in range(4)]
    assert [trial.status for trial in trials] == [trial.right_status for trial in trials]
    assert all(trial.evals < 2500 and not trial.is_false for trial in trials)


@pytest.mark.slow
def test_a_complex_image_matches_a_bare_loop_and_a_warm_start_is_cheap():
    with without_x64():
        scan = pictures.RESTORATIONS["MRI"](40)
        first = scan.start, pictures.differences(0 * scan.start)
        right = pictures.bare_steps(scan)(first, 5000, 0.3)[0]

        def solve(weight, earlier=None):
            options = {"composite": jar.total_variation(weight), "warm_start": earlier}
            return jar.minimize(scan.misfit, scan.start, args=(scan.mask, scan.seen), **options)

        cold = solve(1.001 * scan.weight)
        warm = solve(scan.weight, cold)
    assert warm.success and relative_error(warm.x, right) <= 1e-3
    assert cold.success and warm.num_evals <= cold.num_evals / 2 <= 400


@pytest.mark.slow
def test_gradients_of_a_batch_of_rising_fits_in_the_accelerators_program():
    def loss(seen):
        sol = jar.minimize(misfit, seen, args=(seen,), composite=RISING)
        return sol.x @ SEEN, sol.x

    batch = np.stack([SEEN, 1e3 * SEEN + 300 * np.random.default_rng(1).normal(size=SIZE)])
    with as_accelerator():
        slopes, fits = jax.vmap(jax.grad(loss, has_aux=True))(batch)
    for seen, slope, x in zip(batch, slopes, fits, strict=True):
        right = scipy.optimize.isotonic_regression(seen)
        means = np.add.reduceat(SEEN, right.blocks[:-1]) / right.weights
        assert relative_error(x, right.x) <= 1e-6
        assert_allclose(slope, np.repeat(means, np.diff(right.blocks)), atol=1e-3)


@pytest.mark.slow
def test_the_solver_takes_over_when_the_curvature_grows():
    """The steps that suit the start are far too long at the answer, the log of a rising fit."""
    counts = 1.0 * np.random.default_rng(2).poisson(np.linspace(100, 3000, SIZE))

    def loss(x):
        return jnp.sum(jnp.exp(x) - counts * x)

    sol = jar.minimize(loss, np.zeros(SIZE), composite=RISING, history=50)
    right = np.log(scipy.optimize.isotonic_regression(counts).x)
    assert sol.success and relative_error(sol.x, right) <= 1e-6
    assert np.all(np.diff(sol.history.num_evals) > 0)


@pytest.mark.slow
def test_no_minimum_is_no_success():
    solve = jax.jit(lambda c: jar.minimize(jnp.vdot, 0 * c, args=(c,), composite=RISING))
    assert solve(-np.sort(SEEN)).status == jar.Status.DIVERGED
    assert solve(SEEN * np.nan).status == jar.Status.NONFINITE
