"""Count wrong successes: `python -m benchmarks.right_answers`."""

import argparse
import collections
import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks import page
from benchmarks.right_answers import everyday, planted, softmax, tables
from benchmarks.right_answers.regression import BUDGET, WRONG, Outcome, fit

DTYPES = {"float64": np.float64, "float32": np.float32}


def table_block(dtypes: list[str]) -> str:
    """The worst of each table's models."""
    outcomes = collections.defaultdict(list)
    for dtype in dtypes:
        for name, _, problem in tables.regressions(DTYPES[dtype]):
            outcomes[name, dtype].append(fit(problem, DTYPES[dtype]))
    cells = collections.defaultdict(list)
    for (name, _), found in outcomes.items():
        statuses, evals, errors, *_ = zip(*found, strict=True)
        failures = "".join(f" ({status})" for status in statuses if status != "CONVERGED")
        cells[name] += [f"{max(evals)}{failures}", f"{np.max(errors):.0e}"]
    header = [f"{dtype} {what}" for dtype in dtypes for what in ("evaluations", "error")]
    return page.table(["table", *header], ([name, *row] for name, row in cells.items()))


def _planted(is_linear_model: bool, seed: int, dtype: Any) -> tuple[Outcome, None]:
    """The shape and the term take turns."""
    terms = [term for term in planted.TERMS if not (is_linear_model and term == "own")]
    kinds = list(
        itertools.product(planted.SHAPES[1:2] if is_linear_model else planted.SHAPES, terms)
    )
    problem = planted.regression(seed // len(kinds), dtype, *kinds[seed % len(kinds)])
    return fit(problem, dtype, is_linear_model, max_evals=BUDGET), None


def _everyday(form: str, seed: int, dtype: Any) -> tuple[Outcome, float]:
    pairs = list(everyday.PAIRS)
    return everyday.fit(pairs[seed % len(pairs)], seed // len(pairs), form, dtype)


# Each family's share of the problems, and what solves one and gives the error of its gradient.
FAMILIES: dict[str, tuple[float, Callable[[int, Any], tuple[Outcome, float | None]]]] = {
    "planted": (0.6, functools.partial(_planted, False)),
    "planted, LinearModel": (0.08, functools.partial(_planted, True)),
    **{f"everyday, {form}": (0.08, functools.partial(_everyday, form)) for form in everyday.FORMS},
    "softmax": (0.08, lambda seed, dtype: (softmax.fit(seed, dtype), None)),
}
HEADER = (
    "dtype",
    "family",
    "failures",
    "successes",
    "false",
    "error 10× too low",
    "gradients: NaN, wrong",
)


def sweep_row(name: str, family: str, first_seed: int, count: int) -> list[str]:
    (share, solve), dtype = FAMILIES[family], DTYPES[name]
    found = {
        seed: solve(seed, dtype) for seed in range(first_seed, first_seed + round(share * count))
    }
    successes = {seed: one for seed, (one, _) in found.items() if one.status == "CONVERGED"}
    false = {seed: one.error for seed, one in successes.items() if not one.error <= WRONG[dtype]}
    failures = collections.Counter(
        one.status for one, _ in found.values() if one.status != "CONVERGED"
    )
    # Below this, the error is that of the reference.
    low = [one for one in successes.values() if one.error > max(10 * one.estimate, 1e-9)]
    gradients = np.array([error for _, error in found.values() if error is not None])
    wrong = f"{np.isnan(gradients).sum()}, {np.sum(gradients > everyday.WRONG_GRADIENT)}"
    listed = ", ".join(f"{number:,} {status}" for status, number in failures.most_common())
    row = [
        name,
        family,
        listed,
        f"{len(successes):,}",
        str(len(false)),
        str(len(low)),
        wrong if gradients.size else "",
    ]
    diverged = [seed for seed, (one, _) in found.items() if one.status == "DIVERGED"]
    print(*row, f"false: {false}", f"DIVERGED: {diverged}", sep=" | ", file=sys.stderr, flush=True)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.right_answers")
    parser.add_argument("--count", type=int, default=10_000, help="of problems in each dtype")
    parser.add_argument(
        "--first-seed", type=int, default=800_000, help="lower ones served to design the stop"
    )
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=list(DTYPES))
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    cases = itertools.product(options.dtypes, FAMILIES)
    rows = [sweep_row(*case, options.first_seed, options.count) for case in cases]
    blocks = {"sweep": page.table(HEADER, rows, 3), "raw tables": table_block(options.dtypes)}
    print(*blocks.values(), sep="\n\n")
    if options.publish:
        page.rewrite(page.DOCS / "accuracy.md", blocks)


if __name__ == "__main__":
    main()
