"""The paper's bounds, as formulas. The solvers use Lemma 4.1; tests and benchmarks use them all."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array


def largest_sigma(lipschitz: Any, beta: Any) -> Any:
    """The upper end of Corollary 4.3's interval, which serves for every ε."""
    return 2 * lipschitz / (1 + math.sqrt(2) * beta)


def round_steps(lipschitz: Any, sigma: Any, beta: Any) -> Array:
    """Lemma 4.1: the most steps in one round, if no M exceeds `lipschitz`."""
    ratio = lipschitz / sigma
    return 2 + (jnp.sqrt(2 * ratio) + 1) * jnp.log((ratio + 1) / beta)


@dataclasses.dataclass(frozen=True)
class Bounds:
    """The guarantees of `solver`, an `AdaAPG` or `RAdaAPG`, when ∇f has constant `lipschitz`.

    They assume that L_min is at most that constant, and the first L at most γ_inc times it.
    """

    solver: Any
    lipschitz: float

    @property
    def largest_estimate(self) -> float:
        """Proposition 3.6 (i): no M exceeds this."""
        return self.solver.gamma_inc * self.lipschitz

    def trials(self, steps: int, first: float, last: float) -> float:
        """Proposition 3.6 (i): the most trials in `steps` steps that take L_0 to L_k."""
        log_inc = math.log(self.solver.gamma_inc)
        return (steps * math.log(self.solver.gamma_dec) + math.log(last / first)) / log_inc + steps

    def least_weight(self, k: int, sigma: float) -> float:
        """Proposition 3.6 (ii): a lower bound on A_k."""
        top = self.largest_estimate
        return 2 / top * (1 + math.sqrt(sigma / (2 * top))) ** (2 * (k - 1))

    def safe_sigma(self, distance: float, epsilon: float) -> float:
        """σ(x_0, ε) of Theorem 4.2: a round at this σ or below reaches ε."""
        if distance == 0:
            return math.inf
        return epsilon / ((1 + math.sqrt(2) * self.solver.beta) * distance)

    def adaapg_steps(self, sigma: float, distance: float, epsilon: float) -> float:
        """Theorem 4.2 (iii) and (iv): the most steps that AdaAPG takes from σ_0 = `sigma`."""
        safe, reg = self.safe_sigma(distance, epsilon), self.solver.gamma_reg
        if sigma <= safe:
            return float(round_steps(self.largest_estimate, sigma, self.solver.beta))
        log = self._log_factor(safe / reg)
        lengths = self._root * (reg / math.sqrt(safe) - 1 / math.sqrt(sigma)) / (math.sqrt(reg) - 1)
        return lengths * log + (2 + math.log(sigma / safe, reg)) * (2 + log)

    def critical_sigma(self, epsilon: float, *, kappa: float, rho: float, gap: float) -> float:
        """σ̄ of Theorem 4.4: at this σ or below, no round of rAdaAPG fails before it reaches ε."""
        share = self.solver.theta / (1 + math.sqrt(2) * self.solver.beta)
        if rho < 2:
            return share * kappa ** (2 / rho) / self._spread * gap ** (1 - 2 / rho)
        return share * (kappa / self._spread) ** (1 / (rho - 1)) * epsilon ** (1 - 1 / (rho - 1))

    def log_turning_point(self, sigma: float, *, kappa: float, rho: float) -> float:
        """log ε* of Theorem 4.4, for ρ < 2. As ρ nears 2, ε* itself leaves the range of a float."""
        width = (1 + math.sqrt(2)) / self.solver.theta * (self.largest_estimate + sigma)
        return (math.log(kappa / self._spread) - (rho - 1) * math.log(width)) / (2 - rho)

    def radaapg_steps(
        self, sigma: float, first: float, epsilon: float, *, kappa: float, rho: float, gap: float
    ) -> float:
        """Theorem 4.4: the most steps that rAdaAPG takes from σ⁽⁰⁾ = `sigma`.

        `first` is ‖g_M(x0)‖, `gap` is φ(x0) − φ*, and φ − φ* ≥ κ·dist^ρ on the first level set.
        """
        if first <= epsilon:
            return 0
        theta, reg = self.solver.theta, self.solver.gamma_reg
        bar = self.critical_sigma(epsilon, kappa=kappa, rho=rho, gap=gap)
        least = sigma if sigma <= bar else bar / reg

        def total(accuracy: float, constant: float | None = None) -> float:
            """N(ε, σ*, C), by default with the C of a constant σ."""
            stages = 1 + math.log(first / accuracy, 1 / theta)
            constant = stages / math.sqrt(least) if constant is None else constant
            failures = (1 / math.sqrt(least) - 1 / math.sqrt(sigma)) / (math.sqrt(reg) - 1)
            log = self._log_factor(least)
            rounds = stages + math.log(sigma / least, reg)
            return rounds * (2 + log) + (failures + constant) * self._root * log

        if rho < 2:
            log_turn = self.log_turning_point(sigma, kappa=kappa, rho=rho)
            linear = 0 if log_turn >= math.log(first) else total(max(epsilon, math.exp(log_turn)))
            if rho == 1:
                return 1 + linear
            head = (rho - 1) / (2 - rho) * math.log(1 / theta)
            tail = math.log1p(max(log_turn - math.log(epsilon), 0) / head)
            return 1 + linear + tail / math.log(1 / (rho - 1))
        if rho == 2 or sigma < bar:
            return total(epsilon)
        power = (rho - 2) / (rho - 1)
        rate = math.sqrt(theta) ** power
        first_bar = self.critical_sigma(first, kappa=kappa, rho=rho, gap=gap)
        early = 1 + math.log(max(first_bar / sigma, 1), 1 / theta) / power
        late = math.sqrt(reg) / (1 - rate) * (1 / math.sqrt(bar) - rate / math.sqrt(sigma))
        return total(epsilon, early / math.sqrt(sigma) + late)

    @property
    def _spread(self) -> float:
        if self.solver.lipschitz_min is None:
            raise ValueError("Theorem 4.4 needs a solver with lipschitz_min")
        return self.lipschitz / self.solver.lipschitz_min + 1

    @property
    def _root(self) -> float:
        return math.sqrt(2 * self.largest_estimate)

    def _log_factor(self, sigma: float) -> float:
        return math.log((self.largest_estimate + sigma) / (self.solver.beta * sigma))


def rate_exponent(rho: float) -> float:
    """p in the lower bound Ω(ε⁻ᵖ) of Section 2.2, which Corollary 4.5 meets up to a logarithm.

    With no growth condition, ρ is infinite.
    """
    return 0.0 if rho <= 2 else (1 - 1 / (rho - 1)) / 2
