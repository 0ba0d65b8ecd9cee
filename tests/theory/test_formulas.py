"""`bounds.py` against the formulas as the paper prints them.

The bounds on N are loose, so a run that obeys one says little about whether it was copied rightly.
"""

import itertools
from math import exp, inf, isfinite, log, sqrt

import pytest

import jaxadareg as jar
from jaxadareg._solvers.paper.bounds import Bounds, largest_sigma, rate_exponent, round_steps

# No two are alike and none is 1, so that a symbol in the wrong place shows.
INC, DEC, REG, BETA, THETA, L_F, L_MIN = 1.7, 1.3, 3.0, 0.6, 0.4, 11.0, 2.5
G_0, DELTA_0, DIST = 5.0, 7.0, 2.3
SETTINGS = {"gamma_inc": INC, "gamma_dec": DEC, "gamma_reg": REG, "beta": BETA, "theta": THETA}
BOUNDS = Bounds(jar.RAdaAPG(lipschitz_min=L_MIN, **SETTINGS), L_F)
SIGMAS, EPSILONS = [1e-13, 1e-5, 1e-3, 4.0], [1e-12, 1e-4, 0.3]


def same(value):
    return pytest.approx(value, rel=1e-11, abs=0)


def lemma_4_1(sigma):
    return 2 + (sqrt(2 * INC * L_F / sigma) + 1) * log((INC * L_F + sigma) / (BETA * sigma))


def theorem_4_2(sigma_0, eps):
    safe = eps / ((1 + sqrt(2) * BETA) * DIST)
    if sigma_0 <= safe:
        return lemma_4_1(sigma_0)
    logarithm = log(REG * INC * L_F / (BETA * safe) + 1 / BETA)
    bracket = REG * sqrt(1 / safe) - sqrt(1 / sigma_0)
    first = sqrt(2 * INC * L_F) / (sqrt(REG) - 1) * bracket * logarithm
    return first + (2 + log(sigma_0 / safe, REG)) * (2 + logarithm)


def theorem_4_4(sigma_0, eps, kappa, rho):
    ratio, front = L_F / L_MIN + 1, THETA / (1 + sqrt(2) * BETA)
    if rho >= 2:
        front *= kappa ** (1 / (rho - 1)) * ratio ** (-1 / (rho - 1))
        bar = front * eps ** ((rho - 2) / (rho - 1))
    else:
        bar = front * kappa ** (2 / rho) / ratio * DELTA_0 ** (-(2 - rho) / rho)
    star = sigma_0 if sigma_0 <= bar else bar / REG

    def N(eps, C):
        if eps >= G_0:
            return 0
        logarithm = log((INC * L_F + star) / (BETA * star))
        bracket = sqrt(1 / star) - sqrt(1 / sigma_0)
        return (
            (1 + log(G_0 / eps, 1 / THETA) + log(sigma_0 / star, REG)) * (2 + logarithm)
            + sqrt(2 * INC * L_F) / (sqrt(REG) - 1) * bracket * logarithm
            + C * sqrt(2 * INC * L_F) * logarithm
        )

    def plain_N(eps):
        return N(eps, sqrt(1 / star) * (1 + log(G_0 / eps, 1 / THETA)))

    if rho == 2 or (rho > 2 and sigma_0 < bar):
        return plain_N(eps)
    if rho > 2:
        star_0 = front * G_0 ** ((rho - 2) / (rho - 1))
        stages = (rho - 1) / (rho - 2) * log(star_0 / min(star_0, sigma_0), 1 / THETA)
        root = sqrt(THETA) ** ((rho - 2) / (rho - 1))
        late = sqrt(REG) / (1 - root) * (sqrt(1 / bar) - root * sqrt(1 / sigma_0))
        return N(eps, sqrt(1 / sigma_0) * (1 + stages) + late)
    if rho == 1:
        return 1 + plain_N(max(eps, kappa / ratio))
    power = (rho - 1) / (2 - rho)
    eps_star = ((1 + sqrt(2)) / THETA * (INC * L_F + sigma_0)) ** -power
    eps_star *= kappa ** (1 / (2 - rho)) * ratio ** (-1 / (2 - rho))
    bracket = log(log(eps_star / (THETA**power * min(eps, eps_star)))) - log(log(1 / THETA**power))
    return 1 + plain_N(max(eps, eps_star)) + bracket / log(1 / (rho - 1))


def test_proposition_3_6_and_corollary_4_3():
    assert BOUNDS.largest_estimate == same(INC * L_F)
    trials = (1 + log(DEC) / log(INC)) * 9 + log(8.0 / 3.0) / log(INC)
    assert BOUNDS.trials(9, 3.0, 8.0) == same(trials)
    weight = 2 / (INC * L_F) * (1 + sqrt(0.2 / (2 * INC * L_F))) ** (2 * 8)
    assert BOUNDS.least_weight(9, 0.2) == same(weight)
    assert largest_sigma(3.0, BETA) == same(6 / (1 + sqrt(2) * BETA))


@pytest.mark.parametrize("sigma", SIGMAS)
def test_lemma_4_1_and_theorem_4_2(sigma):
    assert float(round_steps(INC * L_F, sigma, BETA)) == same(lemma_4_1(sigma))
    for eps in EPSILONS:
        bound = BOUNDS.adaapg_steps(sigma, DIST, eps)
        assert bound == same(theorem_4_2(sigma, eps))
        # The theorem sums the lemma over the rounds that can occur.
        rounds = [sigma]
        while rounds[-1] > BOUNDS.safe_sigma(DIST, eps):
            rounds.append(rounds[-1] / REG)
        assert sum(map(lemma_4_1, rounds)) <= bound * (1 + 1e-12)


@pytest.mark.parametrize("rho", [1, 1.2, 1.7, 2, 2.5, 6])
def test_theorem_4_4(rho):
    for sigma, eps, kappa in itertools.product(SIGMAS, EPSILONS, [0.02, 3.0, 900.0]):
        bound = BOUNDS.radaapg_steps(sigma, G_0, eps, kappa=kappa, rho=rho, gap=DELTA_0)
        assert bound == same(theorem_4_4(sigma, eps, kappa, rho))


def test_a_start_at_a_solution():
    assert BOUNDS.safe_sigma(0.0, 0.1) == inf
    assert BOUNDS.adaapg_steps(4.0, 0.0, 0.1) == same(lemma_4_1(4.0))
    assert BOUNDS.radaapg_steps(4.0, 0.0, 0.1, kappa=1.0, rho=1.5, gap=0.0) == 0


def test_theorem_4_4_as_rho_nears_2():
    def steps(kappa, rho):
        return BOUNDS.radaapg_steps(4.0, G_0, 1e-6, kappa=kappa, rho=rho, gap=DELTA_0)

    assert exp(BOUNDS.log_turning_point(4.0, kappa=0.02, rho=1.9999)) == 0
    assert steps(0.02, 1.9999) == pytest.approx(1 + steps(0.02, 2), rel=1e-3)
    assert isfinite(steps(1e6, 1.9999))


def test_theorem_4_4_needs_the_lower_limit():
    with pytest.raises(ValueError, match="lipschitz_min"):
        Bounds(jar.RAdaAPG(), L_F).radaapg_steps(4.0, G_0, 0.1, kappa=1.0, rho=2, gap=DELTA_0)


def test_rate_exponents():
    exponents = [rate_exponent(rho) for rho in (1, 2, 3, 4, 6, inf)]
    assert exponents == pytest.approx([0, 0, 1 / 4, 1 / 3, 2 / 5, 1 / 2])
