"""The tables of docs/benchmarks.md."""

import itertools
import statistics
from collections.abc import Sequence

from benchmarks.page import table
from benchmarks.result import Result
from jaxadareg._solvers.safeguard import FIRST_CREDIT

Races = dict[str, dict[str, Result]]  # by problem, then by entrant

# A library or a method is shown by the best of its entrants.
FAMILIES = {
    "JAXopt": ("JAXopt", "JAXopt LBFGS", "JAXopt LBFGSB", "JAXopt BCD"),
    "FISTA": ("FISTA", "FISTA told L"),
    **{name: (name,) for name in ("optax.lbfgs", "L-BFGS-B", "skglm", "celer", "scikit-learn")},
}
_IN_JAX = *FAMILIES["JAXopt"], *FAMILIES["FISTA"], "optax.lbfgs"
_ALL = tuple(name for family in FAMILIES.values() for name in family)
OURS = "LinearModel", "AdaReg"
_OWN = *OURS, "default", "momentum", "momentum floor", "quasi-newton"
_WAYS = {
    "at equal accuracy, as a `LinearModel` where it is one": OURS,
    "at equal accuracy, as a plain function": OURS[1:],
    "with default settings, as a plain function": ("default",),
}
_DEAR_GRADIENT_SECONDS = 50e-6


def problem_blocks(races: dict[str, Races]) -> dict[str, str]:
    blocks = {"times": _times(races)}
    for name, ratios_of in ("steps", _steps), ("choice", _choice):
        ratios = {dtype: ratios_of(by_problem) for dtype, by_problem in races.items()}
        blocks[name] = _excesses({dtype: found for dtype, found in ratios.items() if found})
    return blocks | {"summary": f"{_summary(races)}\n\n{_within_credit(races)}"}


def _within_credit(races: dict[str, Races]) -> str:
    steps = [results["default"].steps for by_name in races.values() for results in by_name.values()]
    return (
        f"{sum(count <= FIRST_CREDIT for count in steps)} of the {len(steps)} solves with default "
        f"settings end within {FIRST_CREDIT:,} steps, before the paper's method could take over."
    )


def _peers(results: dict[str, Result]) -> list[str]:
    return [name for name in results if name not in _OWN]


def jobs(races: Races) -> str:
    rows = []
    for name, results in races.items():
        best = best_of(results, _peers(results))
        times = (_milliseconds(results[key]) for key in ("AdaReg", "default", best))
        rows.append(
            [name, best, *times, f"{results[best].seconds / results['AdaReg'].seconds:.2f}"]
        )
    header = "job", "best peer", "jaxadareg", "with default settings", "the peer", "speed-up"
    return table(header, rows, 2)


def whole_set(races: dict[str, Races], of_jobs: Races) -> str:
    """Every problem in float32 and every job, each against its best peer."""
    rows, every = [], races["float32"] | of_jobs
    for label, ours in _WAYS.items():
        ratios = [
            ratio
            for name, results in every.items()
            for ratio, _ in speed_ups({name: results}, _peers(results), ours).values()
        ]
        figures = statistics.geometric_mean(ratios), statistics.median(ratios), min(ratios)
        counts = f"{len(ratios)} of {len(every)}", str(sum(ratio > 1 for ratio in ratios))
        rows.append([label, *counts, *(f"{figure:.2f}" for figure in figures)])
    return table(["jaxadareg", "solved", "ahead on", "speed-up", "median", "least"], rows)


def _figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:#.3g}"


def _marked(result: Result, figure: str) -> str:
    return figure if result.is_reached else f">{figure}"


def _milliseconds(result: Result) -> str:
    return _marked(result, _figure(1e3 * result.seconds))


def best_of(results: dict[str, Result], names: Sequence[str]) -> str | None:
    """The fastest of those that finished, if any did."""
    present = (name for name in names if name in results)
    return min(present, key=lambda n: (not results[n].is_reached, results[n].seconds), default=None)


def speed_ups(
    races: Races, peers: Sequence[str], ours: Sequence[str] = OURS
) -> dict[str, tuple[float, bool]]:
    """The best peer's time over that of the first of `ours` that applies, and if it finished."""
    found = {}
    for name, results in races.items():
        own = next(results[key] for key in ours if key in results)
        if (peer := best_of(results, peers)) and own.is_reached:
            found[name] = results[peer].seconds / own.seconds, results[peer].is_reached
    return found


def _summary(races: dict[str, Races]) -> str:
    contests = {
        "the best peer": (_ALL, OURS),
        "the best peer, plain function": (_ALL, OURS[1:]),
        "the best peer in JAX": (_IN_JAX, OURS),
        "JAXopt's `ProximalGradient`": (("JAXopt",), OURS),
        "the same, plain function": (("JAXopt",), OURS[1:]),
        "the best of JAXopt": (FAMILIES["JAXopt"], OURS),
    }
    rows = []
    for (label, contest), (dtype, by_problem) in itertools.product(contests.items(), races.items()):
        ratios = speed_ups(by_problem, *contest)
        solved = {name: ratio for name, (ratio, is_reached) in ratios.items() if is_reached}
        if solved:
            least = min(solved, key=solved.__getitem__)
            mean, median = (
                f(solved.values()) for f in (statistics.geometric_mean, statistics.median)
            )
            figures = f"{mean:.1f}", f"{median:.1f}", f"{solved[least]:.2f} ({least})"
            rows.append([label, dtype, f"{len(solved)} of {len(ratios)}", *figures])
    return table(["against", "dtype", "it solved", "speed-up on those", "median", "least"], rows, 2)


def _times(races: dict[str, Races]) -> str:
    """Each cell has an entry for each dtype."""
    columns = ("AdaReg",), ("default",), ("LinearModel",), FAMILIES["JAXopt"], _ALL

    def cell(each: list[dict[str, Result]], family: Sequence[str]) -> str:
        return "/".join(_milliseconds(one[key]) for one in each if (key := best_of(one, family)))

    rows = []
    for name in next(iter(races.values())):
        each = [by_problem[name] for by_problem in races.values()]
        best = dict.fromkeys(str(best_of(one, _ALL)).removesuffix(" told L") for one in each)
        rows.append([name, *(cell(each, family) for family in columns), "/".join(best)])
    header = "problem", "plain function", "with default settings", "`LinearModel`", "JAXopt"
    return table([*header, "best peer", "which is"], rows)


def _excesses(ratios: dict[str, dict[str, float]]) -> str:
    """Of ratios by dtype and problem, which would ideally be 1."""
    rows = []
    for dtype, by_problem in ratios.items():
        beyond = [f"{name} {ratio:.2f}" for name, ratio in by_problem.items() if ratio > 1.25]
        mean = statistics.geometric_mean(by_problem.values())
        rows.append([dtype, ", ".join(beyond) or "none", f"{mean:.2f}"])
    return table(["dtype", "above 1.25", "geometric mean"], rows, 2)


def _choice(races: Races) -> dict[str, float]:
    shares = speed_ups(races, ("momentum", "quasi-newton"), OURS[1:])
    return {name: 1 / share for name, (share, _) in shares.items()}


def _steps(races: Races) -> dict[str, float]:
    return {
        name: results["momentum"].seconds / bare.seconds
        for name, results in races.items()
        if (bare := results["momentum floor"]).seconds >= _DEAR_GRADIENT_SECONDS * bare.evals
    }


def batches(races: dict[tuple[str, str], dict[str, Result]]) -> str:
    rows = []
    for (name, dtype), results in races.items():
        ours = results["vmap"]
        others = [results[key] for key in ("map", "JAXopt")]
        ratios = [_marked(other, f"{other.seconds / ours.seconds:.1f}") for other in others]
        overhead = f"{ours.seconds / results['floor'].seconds:.2f}"
        rows.append([name, dtype, _milliseconds(ours), overhead, *ratios])
    header = "batch", "dtype", "`vmap` (ms)", "÷ bare gradients", "speed-up on `lax.map`"
    return table([*header, "on JAXopt"], rows, 2)


def scaling(runs: dict[tuple[str, int], dict[str, float]]) -> str:
    rows = [
        [
            shortcut,
            f"{size:,}",
            _figure(1e3 * run["step_seconds"]),
            f"{1e9 * run['step_seconds'] / size:.1f}",
            f"{run['vectors']:.1f}",
        ]
        for (shortcut, size), run in runs.items()
    ]
    return table(
        ["shortcut", "n", "a step (ms)", "for each entry (ns)", "vectors of x's size"], rows
    )
