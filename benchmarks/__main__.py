"""Race jaxadareg against its peers, on whichever device JAX has, and print the tables."""

import argparse
import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks import batches, headline, page, problems, race, report, scaling, timing
from benchmarks.result import Result

CASES = problems.SMALL | problems.LARGE
PARTS = "problems", "jobs", "batches", "scaling"


def logged(label: str, measure: Callable[..., Any], *inputs: Any) -> Any:
    results, seconds = timing.with_seconds(measure, *inputs)
    print(f"{label} ({seconds:.0f} s): {results}", file=sys.stderr, flush=True)
    return results


def raced(label: str, run: Callable[..., dict[str, Result]], *inputs: Any) -> dict[str, Result]:
    """The results without their programs.

    Each kernel holds memory maps, and Linux allows a process too few for all the races.
    """
    results = logged(label, run, *inputs)
    jax.clear_caches()
    return {name: dataclasses.replace(result, run=None) for name, result in results.items()}


def race_problems(names: list[str], dtype: str) -> report.Races:
    races = {}
    for name in names:
        try:
            case = CASES[name]().astype(np.dtype(dtype))
        except FileNotFoundError:
            print(f"{name} is skipped: its data is absent (docs/development.md)", file=sys.stderr)
            continue
        races[name] = raced(f"{name}, {dtype}", race.race, case)
    return races


def race_batches(dtypes: list[str]) -> dict[tuple[str, str], dict[str, Result]]:
    races = {}
    for name, build in batches.BATCHES.items():
        case, axis = build()
        for dtype in dtypes:
            batch = case.astype(np.dtype(dtype))
            races[name, dtype] = raced(f"{name}, {dtype}", batches.race_batch, batch, axis)
    return races


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    dtypes = ["float64", "float32"]
    parser.add_argument("--dtypes", nargs="+", choices=dtypes, default=dtypes)
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)  # for the judge

    blocks, races = {"machine": page.machine()}, {}
    if "problems" in options.parts:
        races = {dtype: race_problems(options.problems, dtype) for dtype in options.dtypes}
        blocks |= report.problem_blocks(races)
    if "jobs" in options.parts:
        from benchmarks import jobs

        of_jobs = {name: raced(name, jobs.race, name) for name in jobs.JOBS}
        blocks["jobs"] = report.jobs(of_jobs)
        if "float32" in races:
            blocks["whole set"] = report.whole_set(races, of_jobs)
    if "batches" in options.parts:
        blocks["batches"] = report.batches(race_batches(options.dtypes))
    if "scaling" in options.parts:
        runs = [(name, size) for name in ("momentum", "quasi-newton") for size in scaling.SIZES]
        blocks["scaling"] = report.scaling(
            {run: logged(str(run), scaling.measure, *run) for run in runs}
        )

    print(*(f"{name}\n\n{block}" for name, block in blocks.items()), sep="\n\n")
    if options.publish:
        page.rewrite(page.DOCS / "benchmarks.md", blocks)
        if races:
            headline.draw(races, page.DOCS / "images" / "speed.png")


if __name__ == "__main__":
    main()
