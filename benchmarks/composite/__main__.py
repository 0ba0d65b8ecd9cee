"""Solve problems with terms on Kx, and print the tables of docs/composite.md."""

import argparse
import functools
import itertools
import sys
import warnings
from collections.abc import Callable
from typing import Any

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


def _answers(builders: dict[str, Callable[[], models.Model]], **options: Any) -> str:
    rows = []
    for name, build in builders.items():
        model, row = build(), [name]
        for dtype in DTYPES:
            sol = model.solve(dtype, **options)
            status = "" if sol.success else f", `{jar.Status(int(sol.status)).name}`"
            row += [f"{int(sol.num_evals):,}{status}", *(f"{e:.0e}" for e in model.errors(sol.x))]
        print(*row, sep=" | ", file=sys.stderr, flush=True)
        rows.append(row)
        jax.clear_caches()
    columns = "evaluations", "objective", "constraints"
    return page.table(
        ["problem", f"float64 {columns[0]}", *columns[1:], f"float32 {columns[0]}", *columns[1:]],
        rows,
    )


def public() -> str:
    files = sorted(DATA_FOLDER.glob("*/*.mat"), key=lambda file: file.stem)
    builders = {
        file.stem: functools.partial(models.maros_meszaros, f"{file.parent.name}/{file.stem}")
        for file in files
    }
    return _answers(builders, max_evals=PUBLIC_BUDGET)


def statuses(chosen: dict[str, families.Family], count: int) -> str:
    rows = []
    for dtype, name in itertools.product(DTYPES, chosen):
        seeds = range(FIRST_SEED, FIRST_SEED + (PLANTED_COUNT if "planted" in name else count))
        trials = {seed: families.trial(chosen[name], seed, dtype) for seed in seeds}
        false = {seed: trial for seed, trial in trials.items() if trial.is_false}
        solved, refused = (
            [trial.evals for trial in trials.values() if trial.status == status]
            for status in ("CONVERGED", "INFEASIBLE")
        )
        undecided = sum(trial.is_undecided for trial in trials.values())
        figures = len(trials), undecided, len(false), int(np.median(solved))
        most = f"{max(refused):,}" if refused else ""
        rows.append([name, dtype.__name__, *(f"{figure:,}" for figure in figures), most])
        print(*rows[-1], false, sep=" | ", file=sys.stderr, flush=True)
    header = "count", "undecided", "false", "evaluations, solved", "infeasible"
    return page.table(["problems", "dtype", *header], rows, 2)


def _milliseconds(result: Result) -> str:
    return f"{'' if result.is_reached else '> '}{1e3 * result.seconds:,.0f}"


def image_times() -> str:
    with warnings.catch_warnings(action="ignore"):  # SCICO does not know the newest JAX.
        from benchmarks.composite import images

    rows, summary = [], []
    for size in (256, 810):
        ratios = []
        for name, build in pictures.RESTORATIONS.items():
            with jax.enable_x64(False):
                default, races = images.race(build(size))
            for error, results in zip(images.ERRORS, races, strict=True):
                ours, bare = results["jaxadareg"], results["bare"]
                method = min(("PDHG", "ADMM"), key=lambda method: results[method].seconds)
                times = [f"{_milliseconds(r)} / {r.evals}" for r in (ours, bare, results[method])]
                rows.append([f"{name}, {size}", f"{error:.0e}", *times, method])
                ratios.append([ours.seconds / peer.seconds for peer in (bare, results[method])])
            rows.append(
                [f"{name}, {size}", "default", f"{_milliseconds(default)} / {default.evals}"]
            )
            rows[-1] += [""] * 3
            print(*rows[-3:], sep="\n", file=sys.stderr, flush=True)
            jax.clear_caches()
        means, worst = np.exp(np.log(ratios).mean(axis=0)), np.max(ratios, axis=0)
        summary.append([f"{size} × {size}", *map("{:.2f} ({:.2f})".format, means, worst)])
    header = "problem and side", "error", "jaxadareg", "bare loop", "SCICO", "its method"
    ratios_header = "pixels", "our time over the bare loop's", "over SCICO's"
    return f"{page.table(ratios_header, summary)}\n\n{page.table(header, rows, 2)}"


def qp_times() -> str:
    from benchmarks.composite import qp_batch

    rows = []
    for unknowns, limits, dtype in (
        (10, 20, "float32"),
        (50, 100, "float32"),
        (50, 100, "float64"),
    ):
        results = qp_batch.race(unknowns, limits, dtype).values()
        cells = (f"{_milliseconds(result)} / {result.compile_seconds:.1f}" for result in results)
        rows.append([f"{unknowns} unknowns, {limits} rows", dtype, *cells])
    return page.table(["each QP", "dtype", *qp_batch.ENTRANTS], rows, 2)


PARTS = {
    "answers": functools.partial(_answers, models.MODELS),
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
