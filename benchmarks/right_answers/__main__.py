"""Count wrong successes: `python -m benchmarks.right_answers`."""

import argparse
import collections
import itertools
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks import page
from benchmarks.right_answers import planted, tables
from benchmarks.right_answers.regression import WRONG, Outcome, fit

DTYPES = {"float64": np.float64, "float32": np.float32}
# A term with one step for all entries can need far more. The sweep would then take a day.
BUDGET = 5000


def table_block(dtypes: list[str]) -> str:
    cells = collections.defaultdict(list)
    for dtype in map(DTYPES.get, dtypes):
        for name, model, problem in tables.regressions(dtype):
            status, evals, error, _ = fit(problem, dtype)
            failure = "" if status == "CONVERGED" else f" ({status})"
            cells[name, model] += [f"{evals}{failure}", f"{error:.0e}"]
    header = [f"{dtype} {what}" for dtype in dtypes for what in ("evaluations", "error")]
    rows = ([*key, *row] for key, row in cells.items())
    return page.table(["table", "model", *header], rows, text_columns=2)


def sweep(dtype: Any, seeds: range, is_linear_model: bool) -> Iterator[Outcome]:
    """Each seed is one problem. The shape and the term take turns."""
    terms = [term for term in planted.TERMS if not (is_linear_model and term == "own")]
    kinds = list(itertools.product(planted.SHAPES, terms))
    for seed in seeds:
        shape, term = kinds[seed % len(kinds)]
        problem = planted.regression(seed // len(kinds), dtype, shape, term)
        outcome = fit(problem, dtype, is_linear_model, max_evals=BUDGET)
        if is_false_success(outcome, dtype):
            print("false success:", seed, shape, term, outcome[:3], file=sys.stderr, flush=True)
        yield outcome


def is_false_success(outcome: Outcome, dtype: Any) -> bool:
    return outcome.status == "CONVERGED" and not outcome.error <= WRONG[dtype]


def sweep_row(name: str, seeds: range, is_linear_model: bool) -> list[str]:
    outcomes = list(sweep(DTYPES[name], seeds, is_linear_model))
    successes = [outcome for outcome in outcomes if outcome.status == "CONVERGED"]
    failures = collections.Counter(o.status for o in outcomes if o.status != "CONVERGED")
    return [
        name,
        ", ".join(f"{count:,} {status}" for status, count in failures.most_common()),
        f"{len(successes):,}",
        str(sum(is_false_success(outcome, DTYPES[name]) for outcome in successes)),
        f"{max(outcome.error for outcome in successes):.1e}",
        f"{np.median([outcome.evals for outcome in successes]):.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.right_answers")
    parser.add_argument("--count", type=int, default=10_000, help="of planted problems a dtype")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=list(DTYPES))
    parser.add_argument("--linear-model", action="store_true", help="print the sweep in that form")
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    seeds = range(options.first_seed, options.first_seed + options.count)
    header = "dtype", "failures", "successes", "false", "largest error", "median evaluations"
    rows = [sweep_row(name, seeds, options.linear_model) for name in options.dtypes]
    blocks = {"sweep": page.table(header, rows, 2)}
    if not options.linear_model:
        blocks["raw tables"] = table_block(options.dtypes)
    print(*blocks.values(), sep="\n\n")
    if options.publish and not options.linear_model:
        page.rewrite(page.DOCS / "accuracy.md", blocks)


if __name__ == "__main__":
    main()
