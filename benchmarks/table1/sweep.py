"""Vary one setting of AdaAPG and RAdaAPG at a time, and rewrite that table of docs/table1.md."""

import argparse
import dataclasses
import functools
from typing import Any

import numpy as np

import jaxadareg as jar
from benchmarks import page
from benchmarks.table1 import theory
from benchmarks.table1.methods import solver_calls
from benchmarks.table1.results import measure
from benchmarks.table1.tasks import KNOWN, REAL_BUDGET, TASKS, configure

VALUES = {
    "gamma_inc": (1.5, 4),
    "gamma_dec": (1, 1.05, 2),
    "gamma_reg": (2, 8, 256, 4096),
    "beta": (0.5,),
    "theta": (0.25, 0.75),
}
# The other real problems take no part in the choice.
PROBLEMS = [*KNOWN, "lasso-easy", "l4", "logistic", "simplex"]
# The upper bounds are those of Theorem 4.2 on the first of these, and Theorem 4.4 on the second.
BOUNDED = {jar.AdaAPG: "rho=inf", jar.RAdaAPG: "rho=4"}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.table1.sweep", description=__doc__)
    for name in VALUES:
        parser.add_argument(f"--{name}", type=float, help="centre here, and leave the page alone")
    moved = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}
    centre = {name: getattr(jar.RAdaAPG(**moved), name) for name in VALUES}

    configure()
    tasks = {name: dataclasses.replace(TASKS[name](), budget=REAL_BUDGET) for name in PROBLEMS}

    @functools.cache
    def log_calls(solver: Any) -> np.ndarray:
        """For each problem, the mean over its levels. A capped run enters at the cap."""
        counts = (np.minimum(solver_calls(solver, task), task.budget) for task in tasks.values())
        return np.array([np.log(calls).mean() for calls in counts])

    def log_bound(solver: Any) -> float:
        name = BOUNDED[type(solver)]
        return np.log(theory.upper_bound(name, measure(tasks[name], ()), solver)).mean()

    def cells(kind: Any, changes: dict[str, float]) -> list[str]:
        names = {field.name for field in dataclasses.fields(kind)} & VALUES.keys()
        if not changes.keys() <= names:
            return ["", "", ""]
        usual = kind(**{name: centre[name] for name in names})
        solver = dataclasses.replace(usual, **changes)
        rise = log_calls(solver) - log_calls(usual)
        logs = (rise.mean(), rise.max(), log_bound(solver) - log_bound(usual))
        return [f"{np.exp(log):.2f}" for log in logs]

    rows = []
    for name, values in VALUES.items():
        for value in values:
            figures = (cell for kind in BOUNDED for cell in cells(kind, {name: value}))
            rows.append([f"`{name}={value:g}`", *figures])
            print(*rows[-1], sep="\t", flush=True)
    header = ["setting"]
    for kind in BOUNDED:
        header += [f"`{kind.__name__}`: mean", "worst", "bound"]
    if not moved:
        page.rewrite(page.DOCS / "table1.md", {"sweep": page.table(header, rows)})


if __name__ == "__main__":
    main()
