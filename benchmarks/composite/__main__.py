"""Solve problems with terms on Kx, and print the tables of docs/composite.md."""

import argparse
import collections
import functools
import warnings

import jax
import numpy as np

import jaxadareg as jar
from benchmarks import page
from benchmarks.composite import models, sweep
from benchmarks.result import Result

DTYPES = np.float64, np.float32
SEEDS = range(10_000, 13_000)


def answers() -> str:
    builders = models.MODELS | {
        name.partition("/")[2]: functools.partial(models.maros_meszaros, name)
        for name in models.QPS
    }
    rows = []
    for name, build in builders.items():
        model, row = build(), [name]
        for dtype in DTYPES:
            sol = model.solve(dtype)
            status = "" if sol.success else f", `{jar.Status(int(sol.status)).name}`"
            row += [f"{int(sol.num_evals):,}{status}", *(f"{e:.0e}" for e in model.errors(sol.x))]
        rows.append(row)
        jax.clear_caches()
    columns = "evaluations", "objective", "constraints"
    return page.table(
        ["problem", f"float64 {columns[0]}", *columns[1:], f"float32 {columns[0]}", *columns[1:]],
        rows,
    )


def statuses() -> str:
    rows = []
    for dtype in DTYPES:
        counts = sweep.tally(SEEDS, dtype)
        groups = {"solvable": sweep.KINDS[:-2]} | {kind: [kind] for kind in sweep.KINDS[-2:]}
        for name, kinds in groups.items():
            total = sum((counts[kind] for kind in kinds), collections.Counter())
            false = sum(count for verdict, count in total.items() if "false" in verdict)
            undecided = total["MAX_EVALS"] + total["PRECISION_LIMIT"]
            figures = total.total(), total.total() - false - undecided, undecided, false
            rows.append([name, dtype.__name__, *(f"{figure:,}" for figure in figures)])
    return page.table(["problems", "dtype", "count", "right status", "undecided", "false"], rows, 2)


def _milliseconds(result: Result) -> str:
    return f"{'' if result.is_reached else '> '}{1e3 * result.seconds:,.0f}"


def image_times() -> str:
    with warnings.catch_warnings(action="ignore"):  # SCICO does not know the newest JAX.
        from benchmarks.composite import images

    rows = []
    for size, errors in ((256, (1e-3, 1e-4)), (810, (1e-3,))):
        with jax.enable_x64(False):
            races = images.race(size, errors)
        for error, results in races.items():
            (_, ours), (_, compiled) = results.pop("jaxadareg"), results.pop("PDHG in one jit")
            method, (setting, best) = min(results.items(), key=lambda item: item[1][1].seconds)
            times = (f"{_milliseconds(r)} / {r.evals}" for r in (ours, best, compiled))
            ratio = f"{best.seconds / ours.seconds:.2f}"
            rows.append([f"{size} × {size}", f"{error:.0e}", f"{method}, {setting}", *times, ratio])
    header = "pixels", "error", "SCICO's best", "jaxadareg", "SCICO", "its PDHG in one `jit`"
    return page.table([*header, "speed-up on SCICO"], rows, 3)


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


PARTS = {"answers": answers, "statuses": statuses, "images": image_times, "qps": qp_times}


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
