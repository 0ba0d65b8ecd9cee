"""Solve problems with terms on Kx, and print the tables of docs/composite.md."""

import argparse
import functools
import statistics
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxadareg as jar
from benchmarks import page
from benchmarks.composite import families, large, models, pictures
from benchmarks.data import DATA_FOLDER
from benchmarks.result import Result

DTYPES = np.float64, np.float32
# Lower seeds served to design the rules. The planted QPs come in six kinds, and get more.
FIRST_SEED, COUNT, PLANTED_COUNT, LARGE_COUNT = 30_000, 450, 1400, 24
PUBLIC_BUDGET = 30_000
QP_BATCHES = [
    (128, 10, 20, "float32"),
    (128, 50, 100, "float32"),
    (128, 50, 100, "float64"),
    (1280, 50, 100, "float32"),
]


class Answer(NamedTuple):
    status: str
    evals: int
    objective: float  # its error
    constraints: float


def _answers(build: Callable[[], models.Model], name: str, **options: Any) -> list[Answer]:
    """One for each dtype."""
    model, found = build(), []
    for dtype in DTYPES:
        sol = model.solve(dtype, **options)
        status = jar.Status(int(sol.status)).name
        found.append(Answer(status, int(sol.num_evals), *model.errors(sol.x)))
    print(name, *found, file=sys.stderr, flush=True)
    jax.clear_caches()
    return found


def examples() -> str:
    def cell(answer: Answer) -> str:
        status = "" if answer.status == "CONVERGED" else f", `{answer.status}`"
        return f"{answer.objective:.0e}, {answer.constraints:.0e} ({answer.evals:,}{status})"

    rows = [[name, *map(cell, _answers(build, name))] for name, build in models.MODELS.items()]
    return page.table(["problem", *(dtype.__name__ for dtype in DTYPES)], rows)


def public() -> str:
    found = {}
    for file in sorted(DATA_FOLDER.glob("*/*.mat"), key=lambda file: file.stem):
        build = functools.partial(models.maros_meszaros, f"{file.parent.name}/{file.stem}")
        found[file.stem] = _answers(build, file.stem, max_evals=PUBLIC_BUDGET)
    rows = []
    for at, dtype in enumerate(DTYPES):
        solved = {name: pair[at] for name, pair in found.items() if pair[at].status == "CONVERGED"}
        off = (f"{name} {a.objective:.0e}" for name, a in solved.items() if a.objective >= 2e-4)
        unsolved = ", ".join(name for name in found if name not in solved)
        evals = statistics.median_low(answer.evals for answer in solved.values())
        counts = f"{len(solved)} of {len(found)}", f"{evals:,}"
        rows.append([dtype.__name__, unsolved, ", ".join(off) or "none", *counts])
    header = "dtype", "undecided", "successes off by 2e-4 or more", "solved", "median evaluations"
    return page.table(header, rows, 3)


def _counts(name: str, family: families.Family, count: int, dtype: Any) -> list[str]:
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    trials = {seed: families.trial(family, seed, dtype) for seed in seeds}
    false = {seed: trial for seed, trial in trials.items() if trial.is_false}
    solved, refused = (
        [trial.evals for trial in trials.values() if trial.status == status]
        for status in ("CONVERGED", "INFEASIBLE")
    )
    undecided = sum(trial.is_undecided for trial in trials.values())
    figures = undecided, len(false), int(np.median(solved)), max(refused, default=None)
    print(name, dtype.__name__, *figures, false, file=sys.stderr, flush=True)
    return ["–" if figure is None else f"{figure:,}" for figure in figures]


def statuses(chosen: dict[str, families.Family], usual_count: int) -> str:
    rows = []
    for name, family in chosen.items():
        count = PLANTED_COUNT if "planted" in name else usual_count
        pairs = zip(*(_counts(name, family, count, dtype) for dtype in DTYPES), strict=True)
        rows.append([name, f"{count:,}", *map("/".join, pairs)])
    header = "count", "undecided", "false", "evaluations, solved", "infeasible"
    return page.table(["problems", *header], rows)


def _milliseconds(result: Result) -> str:
    return f"{'' if result.is_reached else '> '}{1e3 * result.seconds:,.0f}"


def _ours_bare_scico(results: dict[str, Result]) -> tuple[Result, Result, Result]:
    scico = min(results["PDHG"], results["ADMM"], key=lambda result: result.seconds)
    return results["jaxadareg"], results["bare"], scico


def image_times() -> str:
    with warnings.catch_warnings(action="ignore"):  # SCICO does not know the newest JAX.
        from benchmarks.composite import images

    rows, summary = [], []
    for size in (256, 810):
        ratios = []
        for name, build in pictures.RESTORATIONS.items():
            with jax.enable_x64(False):
                default, races = images.race(build(size))
            trios = list(map(_ours_bare_scico, races))
            ratios += [[ours.seconds / peer.seconds for peer in peers] for ours, *peers in trios]
            ours, *peers = trios[-1]
            rows.append([f"{name}, {size}", *map(_milliseconds, (ours, default, *peers))])
            print(*rows[-1], ratios[-2:], file=sys.stderr, flush=True)
            jax.clear_caches()
        means, worst = np.exp(np.log(ratios).mean(axis=0)), np.max(ratios, axis=0)
        summary.append([f"{size} × {size}", *map("{:.2f} ({:.2f})".format, means, worst)])
    header = "ms to 1e-4", "jaxadareg", "with default settings", "bare loop", "SCICO"
    ratios_header = "pixels", "our time over the bare loop's", "over SCICO's"
    return f"{page.table(ratios_header, summary)}\n\n{page.table(header, rows)}"


def qp_times() -> str:
    from benchmarks.composite import qp_batch

    rows = []
    for *shape, dtype in QP_BATCHES:
        results = qp_batch.race(*shape, dtype).values()
        cells = (f"{_milliseconds(result)} / {result.compile_seconds:.1f}" for result in results)
        rows.append(["{:,}, {}, {}".format(*shape), dtype, *cells])
    return page.table(["QPs, unknowns, rows", "dtype", *qp_batch.ENTRANTS], rows, 2)


PARTS = {
    "answers": examples,
    "public": public,
    "statuses": functools.partial(statuses, families.FAMILIES, COUNT),
    "large": functools.partial(statuses, large.FAMILIES, LARGE_COUNT),
    "images": image_times,
    "qps": qp_times,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.composite", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.parts:
        block = PARTS[name]()
        print(block, end="\n\n", flush=True)
        if options.publish:
            page.rewrite(page.DOCS / "composite.md", {name: block})


if __name__ == "__main__":
    main()
