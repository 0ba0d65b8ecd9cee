"""The paper's bounds on the problems with known growth, and the slopes to compare with them."""

import dataclasses
import math
from typing import Any

import numpy as np

import jaxadareg as jar
from benchmarks.table1.families import family, worst_function_floor
from benchmarks.table1.results import Result
from benchmarks.table1.tasks import FAMILIES, WORST, WORST_SIZE
from jaxadareg._solvers.paper.apg_iter import evals_per_trial
from jaxadareg._solvers.paper.bounds import Bounds, largest_sigma, rate_exponent

# Fewer levels could all lie on one tread of AdaAPG's staircase.
_LEAST_POINTS = 4


def lower_bound(name: str, result: Result) -> np.ndarray:
    """Section 2.2's bound with its hidden constant set to 1, or NaN where there is none.

    For Nesterov's function it is the exact floor instead.
    """
    if name == WORST:
        calls = np.arange(1.0, WORST_SIZE + 1)
        floor = worst_function_floor(calls)
        return np.array([next(iter(calls[floor <= level]), np.nan) for level in result.levels])
    rho, epsilon = FAMILIES[name], result.levels * result.first_norm
    L, kappa = result.lipschitz, family(rho).kappa
    if math.isinf(rho):
        return np.sqrt(L * result.distance / epsilon)
    if rho > 2:
        return np.sqrt(L / kappa ** (1 / (rho - 1))) / epsilon ** rate_exponent(rho)
    log = np.log(kappa * result.distance / epsilon)
    return np.where((rho == 2) & (log > 0), math.sqrt(L / kappa) * log, np.nan)


def upper_bound(name: str, result: Result, solver: Any = None) -> np.ndarray:
    """Theorem 4.4, or Theorem 4.2 where there is no growth, in calls, for L_min = L."""
    L, rho = result.lipschitz, FAMILIES.get(name, math.inf)
    has_growth = math.isfinite(rho)
    solver = solver or (jar.RAdaAPG() if has_growth else jar.AdaAPG())
    solver = dataclasses.replace(solver, lipschitz_min=L)
    bounds, sigma, member = Bounds(solver, L), largest_sigma(L, solver.beta), family(rho)

    def calls(epsilon: float) -> float:
        if has_growth:
            steps = bounds.radaapg_steps(
                sigma, result.first_norm, epsilon, kappa=member.kappa, rho=rho, gap=member.gap
            )
        else:
            steps = bounds.adaapg_steps(sigma, result.distance, epsilon)
        return evals_per_trial(has_growth) * bounds.trials(steps, L, bounds.largest_estimate)

    return np.array([calls(level * result.first_norm) for level in result.levels])


def predicted_slope(name: str) -> float:
    """The limit of the lower bound's slope. For ρ < 2 it is that of Corollary 4.5."""
    return 2 / 3 if name == WORST else rate_exponent(FAMILIES[name])


def window(name: str) -> tuple[float, float]:
    """The levels to fit: where the growth has taken over, and the dimension has not."""
    if name == WORST:
        return 1e-1, 3e-4
    return (1e-6, 1e-9) if FAMILIES[name] <= 2 else (1e-2, 1e-7)


def fitted_slope(levels: np.ndarray, calls: np.ndarray, within: tuple[float, float]) -> float:
    """p in calls ∝ ε⁻ᵖ, by least squares on the levels that were reached; NaN if too few were."""
    is_used = (levels <= 1.01 * within[0]) & (levels >= 0.99 * within[1]) & np.isfinite(calls)
    if is_used.sum() < _LEAST_POINTS:
        return math.nan
    return float(np.polyfit(-np.log(levels[is_used]), np.log(calls[is_used]), 1)[0])
