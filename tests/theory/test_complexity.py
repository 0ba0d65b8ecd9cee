"""The bounds on N of Theorems 4.2 and 4.4, and the four regimes of Corollary 4.5.

ε appears only in the stopping test, so one run with ε = 0 gives N for every ε.
"""

import functools
from typing import NamedTuple

import numpy as np
import pytest

import jaxadareg as jar
from jaxadareg._solvers.paper.bounds import Bounds, rate_exponent
from tests.theory.known import KNOWN, SETTINGS, solver_for
from tests.theory.runs import states

THETA = {"plain": 0.5, "odd": 0.3}
# Where the solution is not 0, gradient mappings below this are rounding.
FLOOR = 1e-12

each_problem = pytest.mark.parametrize("name", KNOWN)
each_setting = pytest.mark.parametrize("settings", SETTINGS)


class Stages(NamedTuple):
    """Entry t is for the start of stage t of Algorithm 4."""

    bounds: Bounds
    steps: np.ndarray  # N so far
    norm: np.ndarray  # ‖g_M(x⁽ᵗ⁾)‖
    sigma: np.ndarray
    x_plus: np.ndarray

    def reaching(self, epsilon):
        """The t at which Algorithm 4 stops."""
        return np.flatnonzero(self.norm <= epsilon)[0]

    def steps_to(self, epsilon):
        return self.steps[self.reaching(epsilon)]


@functools.cache
def stages(name, settings, sigma=None):
    """A run of `RAdaAPG`, cut into stages by norms that are computed outside it."""
    known = KNOWN[name]
    solver = solver_for(known, jar.RAdaAPG, settings, sigma, theta=THETA[settings])
    first, run = states(solver, known.problem, known.x0, 12_000 if known.rho > 2 else 1500)
    rows = [(0, known.mapping_norm(known.x0, first.lipschitz), first.sigma, first.x)]
    for k, norm in enumerate(known.mapping_norm(run.x, run.lipschitz)):
        if rows[-1][1] > (FLOOR if known.rho == 2 else 0) and norm <= solver.theta * rows[-1][1]:
            rows.append((k + 1, norm, run.sigma[k], run.point.x[k]))
    return Stages(Bounds(solver, known.lipschitz), *map(np.array, zip(*rows, strict=True)))


@each_problem
@each_setting
@pytest.mark.parametrize("sigma", [1e-5, 10.0])
def test_theorem_4_2(name, settings, sigma):
    known = KNOWN[name]
    solver = solver_for(known, jar.AdaAPG, settings, sigma)
    bounds, distance = Bounds(solver, known.lipschitz), known.distance(known.x0)
    _, run = states(solver, known.problem, known.x0, 3000)
    norms, sigmas = known.mapping_norm(run.x, run.lipschitz), np.append(sigma, run.sigma)
    for epsilon in np.geomspace(1, 2e-3, 10):
        k = np.flatnonzero(norms <= epsilon)[0]
        safe = bounds.safe_sigma(distance, epsilon)
        assert sigmas[k] == sigma or sigmas[k] >= safe / solver.gamma_reg
        assert k + 1 <= bounds.adaapg_steps(sigma, distance, epsilon)


@each_problem
@each_setting
@pytest.mark.parametrize("sigma", [None, 1e-7], ids=["Corollary 4.5", "small"])
def test_theorem_4_4(name, settings, sigma):
    known, run = KNOWN[name], stages(name, settings, sigma)
    growth = {"kappa": known.kappa, "rho": known.rho, "gap": known.gap(known.x0)}
    for epsilon in np.geomspace(0.01, 1e-10 if known.rho <= 2 else 1e-6, 9):
        t = run.reaching(epsilon)
        assert run.steps[t] <= run.bounds.radaapg_steps(
            run.sigma[0], run.norm[0], epsilon, **growth
        )
        # The proof rests on σ ≥ σ*, which is much tighter than the bound on N.
        bar = run.bounds.critical_sigma(epsilon, **growth)
        least = run.sigma[0] if run.sigma[0] <= bar else bar / run.bounds.solver.gamma_reg
        assert run.sigma[t] >= least
    assert np.all(np.diff(known.phi(np.vstack([known.x0, run.x_plus]))) <= 1e-15)


@each_setting
def test_rho_1_ends_at_the_exact_solution(settings):
    known, run = KNOWN["sharp"], stages("sharp", settings)
    turn = np.exp(run.bounds.log_turning_point(run.sigma[0], kappa=known.kappa, rho=1))
    t = run.reaching(0.999 * turn)
    assert t >= 3
    assert np.array_equal(run.x_plus[t], known.solution)
    assert run.steps_to(0.0) <= run.steps[t] + 1


@each_setting
def test_rho_between_1_and_2_is_superlinear(settings):
    """Below ε* a stage is one step, and takes ‖g‖/ε* to at most θ·(‖g‖/ε*)^(1/(ρ − 1))."""
    known, run = KNOWN["power 1.5"], stages("power 1.5", settings)
    turn = np.exp(run.bounds.log_turning_point(run.sigma[0], kappa=known.kappa, rho=known.rho))
    t = run.reaching(turn)
    ratios = run.norm[t:] / turn
    assert np.count_nonzero(ratios) >= 2
    assert np.all(np.diff(run.steps[t:]) == 1)
    assert np.all(ratios[1:] <= run.bounds.solver.theta * ratios[:-1] ** (1 / (known.rho - 1)))


@each_setting
@pytest.mark.parametrize("name", ["singular", "lasso", "chain"])
def test_rho_2_is_linear(name, settings):
    """Four more digits cost the same, early or late. At any rate ε^(−1/10) or worse, 2.5 times."""
    early, late = np.diff([stages(name, settings).steps_to(eps) for eps in (1e-3, 1e-7, 1e-11)])
    assert 2 / 3 <= late / early <= 3 / 2


@each_setting
@pytest.mark.parametrize("name", ["power 3", "power 4", "power 6"])
def test_rho_above_2_has_the_stated_rate(name, settings):
    """N/log(1/ε) grows like ε⁻ᵖ. The three exponents lie 0.067 or more apart, and 0.1 below ½."""
    run = stages(name, settings)
    is_late = run.steps >= 100
    steps, digits = run.steps[is_late], np.log(run.norm[0] / run.norm[is_late])
    assert np.ptp(digits) >= np.log(1e3)
    slope = np.polyfit(digits, np.log(steps / digits), 1)[0]
    assert slope == pytest.approx(rate_exponent(KNOWN[name].rho), abs=0.05)
