"""The rows of the table: what each method is told, what it guarantees, and how it is counted."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

import jaxadareg as jar
from benchmarks.baselines import (
    fercoq_qu,
    fista_g,
    lin_xiao,
    liu_yang,
    nesterov_2013,
    ogm_g,
    proximal_gradient,
    regularization,
    renegar_grimmer,
    restarted_fista,
    roulet_daspremont,
    rpf_sfista,
)
from benchmarks.baselines.oracle import Oracle
from benchmarks.table1.solvers import run_solver
from benchmarks.table1.tasks import Task

Run = Callable[..., tuple[Oracle, Array]]


@dataclasses.dataclass(frozen=True)
class Method:
    label: str
    told: str
    guarantee: str
    measure: Callable[[Task], np.ndarray]  # the calls to reach each level, or infinity
    is_checked: bool = True  # against the text of its paper

    @property
    def marked_label(self) -> str:
        return self.label if self.is_checked else f"{self.label} †"


def solver_calls(solver: Any, task: Task) -> np.ndarray:
    return np.asarray(run_solver(task.oracle(), task.x0, solver=solver)[0].hits)


def _one_run(run: Run, *told: str) -> Callable[[Task], np.ndarray]:
    """A method that does not depend on ε, so that one run serves every level."""

    def measure(task: Task) -> np.ndarray:
        oracle = task.oracle()
        if "estimate" in told:  # The secant costs one call beside the one at x0.
            oracle = dataclasses.replace(oracle, count=oracle.count + 1)
        constants = {name: getattr(task, name) for name in told}
        return np.asarray(run(oracle, task.x0, **constants)[0].hits)

    return measure


def _run_for_each(run: Run, *told: str) -> Callable[[Task], np.ndarray]:
    """A method that is told ε, and so starts afresh for each level."""

    def measure(task: Task) -> np.ndarray:
        calls = np.full(len(task.levels), np.inf)
        constants = {name: getattr(task, name) for name in told}
        for index, level in enumerate(task.levels):
            epsilon = float(level * task.first_norm)
            calls[index] = run(task.oracle(level), task.x0, epsilon=epsilon, **constants)[0].hits[0]
            if np.isinf(calls[index]):
                break
        return calls

    return measure


def _small_gradient(task: Task) -> np.ndarray:
    module = ogm_g if isinstance(task.problem.prox, jar.prox.Zero) else fista_g
    return _run_for_each(module.run, "lipschitz", "distance")(task)


def _best_grid(task: Task) -> np.ndarray:
    """The whole grid for the least N = 2, 4, 8, ... that reaches each level."""
    calls = np.full(len(task.levels), np.inf)
    for steps in (2**power for power in itertools.count(1)):
        if roulet_daspremont.grid_calls(steps) > task.budget or np.isfinite(calls).all():
            break
        run = roulet_daspremont.run(task.oracle(), task.x0, lipschitz=task.lipschitz, steps=steps)
        calls = np.minimum(calls, run[0].hits)
    return calls


NOTHING = "nothing"
_ANY_GROWTH = "near-optimal ‖g‖ for any ρ and κ"
_STRONG = "near-optimal ‖g‖ if φ is strongly convex"

OURS = {
    "adareg": Method(
        "`AdaReg`",
        NOTHING,
        "that of `RAdaAPG` up to a factor, for ρ ≥ 2",
        functools.partial(solver_calls, jar.AdaReg()),
    ),
    "radaapg": Method(
        "`RAdaAPG`", NOTHING, _ANY_GROWTH, functools.partial(solver_calls, jar.RAdaAPG())
    ),
    "adaapg": Method(
        "`AdaAPG`",
        NOTHING,
        "near-optimal ‖g‖ with no growth",
        functools.partial(solver_calls, jar.AdaAPG()),
    ),
}
BASELINES = {
    "nesterov-2013": Method(
        "Nesterov 2013", NOTHING, _STRONG, _one_run(nesterov_2013.run, "estimate")
    ),
    "lin-xiao": Method("Lin–Xiao", NOTHING, _STRONG, _one_run(lin_xiao.run, "estimate")),
    "fercoq-qu": Method(
        "Fercoq–Qu",
        "L",
        "near-optimal ‖g‖ for ρ = 2",
        _one_run(fercoq_qu.run, "lipschitz"),
        is_checked=False,
    ),
    "liu-yang": Method(
        "Liu–Yang",
        "L, ρ; φ(x0) − φ* if ρ < 2",
        "near-optimal ‖g‖ for that ρ",
        _one_run(liu_yang.run, "lipschitz", "rho", "gap"),
        is_checked=False,
    ),
    "roulet": Method(
        "Roulet–d'Aspremont", "L, N", "near-optimal φ − φ* for any ρ and κ, at that N", _best_grid
    ),
    "renegar-grimmer": Method(
        "Renegar–Grimmer",
        "L, ε",
        "near-optimal φ − φ* for any ρ and κ, at that ε",
        _run_for_each(renegar_grimmer.run, "lipschitz"),
        is_checked=False,
    ),
    "regularization": Method(
        "Regularization",
        "L, D, ε",
        "near-optimal ‖g‖ with no growth, at that ε",
        _run_for_each(regularization.run, "lipschitz", "distance"),
    ),
    "ogm-g": Method(
        "OGM-G / FISTA-G", "L, D, ε", "optimal ‖g‖ with no growth, at that ε", _small_gradient
    ),
    "rpf-sfista": Method("RPF-SFISTA", NOTHING, _STRONG, _one_run(rpf_sfista.run)),
    "proximal-gradient": Method(
        "Proximal gradient",
        NOTHING,
        "any ρ and κ, at the square of the optimal cost",
        _one_run(proximal_gradient.run, "estimate"),
    ),
    "restarted-fista": Method(
        "Restarted FISTA", NOTHING, "none", _one_run(restarted_fista.run, "estimate")
    ),
}
METHODS = OURS | BASELINES
