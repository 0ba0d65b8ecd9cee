"""Proposition 3.6 at every iterate of Nesterov's method, and Lemma 4.1 on every round."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pytest
from numpy.linalg import norm

import jaxadareg as jar
from jaxadareg._solvers.paper.apg_iter import apg_iter, descends_by_value, evals_per_trial
from jaxadareg._solvers.paper.bounds import Bounds, round_steps
from tests.theory.known import KNOWN, SETTINGS, Known, solver_for
from tests.theory.runs import states

STEPS = 150
# φ and x are of order 1, so an inequality that is tight in the limit holds only up to this.
ROUNDING = 1e-13


class Run(NamedTuple):
    """Entry k holds x_{k+1}, A_{k+1}, L_{k+1}, M_k and the trials of step k."""

    known: Known
    bounds: Bounds
    sigma: float
    x: np.ndarray
    A: np.ndarray
    L: np.ndarray
    M: np.ndarray
    trials: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Nesterov(jar.AdaAPG):
    """One round that never ends."""

    third_test = None

    def method(self, objective, x):
        endless = apg_iter(self, lambda setup, state, step: state, self.third_test)
        method = super().method(objective, x)
        return method._replace(
            phases=[endless if p.code == endless.code else p for p in method.phases]
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class DescendingNesterov(Nesterov):
    third_test = staticmethod(descends_by_value)


def runs(names):
    for name in names:
        for settings, sigma, test_descent in [
            ("plain", 1e-4, False),
            ("plain", 0.03, True),
            ("odd", 1e-3, True),
            ("odd", 1.0, False),
        ]:
            known = KNOWN[name]
            kind = DescendingNesterov if test_descent else Nesterov
            solver = solver_for(known, kind, settings, sigma, lowest=0.01)
            first, steps = states(solver, known.problem, known.x0, STEPS)
            x, A, L = steps.round.x, steps.round.weight / sigma, steps.round.lipschitz
            evals = np.diff(steps.num_evals, prepend=first.num_evals)
            trials = evals // evals_per_trial(test_descent)  # An exact solution takes one more.
            yield Run(
                known, Bounds(solver, known.lipschitz), sigma, x, A, L, steps.lipschitz, trials
            )


each_problem = pytest.mark.parametrize("name", KNOWN)


@each_problem
def test_proposition_3_6_i_estimates_and_trials(name):
    for run in runs([name]):
        solver = run.bounds.solver
        before = np.append(solver.lipschitz_init, run.L[:-1])
        assert np.all((solver.lipschitz_min <= before) & (before <= run.M))
        assert np.all(run.bounds.largest_estimate >= run.M)
        most = [run.bounds.trials(k + 1, before[0], L) for k, L in enumerate(run.L)]
        # It is an equality while L_min does not bind.
        assert np.all(np.cumsum(run.trials) <= np.array(most) + 1e-9)
        assert run.trials.max() > 1


@each_problem
def test_proposition_3_6_ii_growth_of_the_weights(name):
    for run in runs([name]):
        least = [run.bounds.least_weight(k, run.sigma) for k in range(1, STEPS + 1)]
        assert np.all(least <= run.A)


@pytest.mark.parametrize("name", ["singular", "lasso", "chain"])
def test_proposition_3_6_iii_regularized_gap(name):
    for known, _, sigma, x, A, *_ in runs([name]):
        best = known.regularized_solution(sigma)
        assert known.mapping_norm(best, 1.0, sigma) < ROUNDING
        reach = norm(best - known.x0)
        values = known.phi(x) + sigma / 2 * norm(x - known.x0, axis=1) ** 2
        gaps = values - known.phi(best) - sigma / 2 * reach**2
        assert np.all(gaps <= reach**2 / (2 * A) + ROUNDING)


@each_problem
def test_proposition_3_6_iv_first_level_set(name):
    for run in runs([name]):
        assert np.all(run.known.phi(run.x) <= run.known.phi(run.known.x0))


@each_problem
def test_proposition_3_6_v_distance_and_gradient_mapping(name):
    for known, _, sigma, x, A, _, M, _ in runs([name]):
        distance, moved = known.distance(known.x0), norm(x - known.x0, axis=1)
        assert np.all(moved <= (1 + 1 / np.sqrt(sigma * A)) * distance + ROUNDING)
        middle = known.mapping_norm(x, M + sigma, sigma) + sigma * moved
        assert np.all(known.mapping_norm(x, M) <= middle + ROUNDING)
        assert np.all(middle <= (2 * np.sqrt((M + sigma) / A) + sigma) * distance + ROUNDING)


@each_problem
@pytest.mark.parametrize("settings", SETTINGS)
def test_lemma_4_1_on_every_completed_round(name, settings):
    known = KNOWN[name]
    solver = solver_for(known, jar.AdaAPG, settings, 10.0)
    _, run = states(solver, known.problem, known.x0, 2000)
    sigmas = np.append(solver.sigma_init, run.sigma)
    ends = np.flatnonzero(np.diff(sigmas))
    assert len(ends) >= 5
    x, M, sigma, beta = run.x[ends], run.lipschitz[ends], sigmas[ends], solver.beta

    distance = known.distance(known.x0)
    assert np.all(norm(x - known.x0, axis=1) <= (1 + beta / np.sqrt(2)) * distance)
    assert np.all(known.mapping_norm(x, M) <= (1 + np.sqrt(2) * beta) * sigma * distance)
    top = Bounds(solver, known.lipschitz).largest_estimate
    assert np.all(np.diff(ends, prepend=-1) <= round_steps(top, sigma, beta))
