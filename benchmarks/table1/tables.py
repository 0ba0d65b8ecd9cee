"""The page's tables, from the measured counts."""

import math
import statistics

import numpy as np

from benchmarks.page import table
from benchmarks.table1 import theory
from benchmarks.table1.methods import BASELINES, METHODS, NOTHING
from benchmarks.table1.results import Results
from benchmarks.table1.tasks import KNOWN, REAL, title

LOOSE, TIGHT = 1e-3, 1e-6
# A baseline is listed as a win over AdaReg when it takes this many times fewer calls.
MARGIN = 1.5


def blocks(results: Results) -> dict[str, str]:
    return {
        "summary": summary(results),
        "slopes": slopes(results),
        "real": counts(results),
        "losses": losses(results),
    }


def summary(results: Results) -> str:
    def mean(method: str, level: float) -> str:
        calls = [(results[name].at(method, level), results[name].budget) for name in REAL]
        is_capped = any(math.isinf(count) for count, _ in calls)
        return f"{'> ' * is_capped}{statistics.geometric_mean(map(min, calls)):,.0f}"

    def solved(method: str) -> str:
        return f"{sum(math.isfinite(results[name].at(method, TIGHT)) for name in REAL)}/{len(REAL)}"

    header = ["method", "told", "guarantee"]
    header += [f"calls to {_power(LOOSE)}", f"calls to {_power(TIGHT)}", "solved"]
    rows = [
        [m.marked_label, m.told, m.guarantee, mean(key, LOOSE), mean(key, TIGHT), solved(key)]
        for key, m in METHODS.items()
    ]
    return table(header, rows, text_columns=3)


def counts(results: Results) -> str:
    def cell(name: str, method: str) -> str:
        calls = results[name].at(method, TIGHT)
        if math.isinf(calls):
            return "–"
        is_best = calls == min(results[name].at(other, TIGHT) for other in METHODS)
        return f"**{calls:,.0f}**" if is_best else f"{calls:,.0f}"

    rows = [[m.marked_label, *(cell(name, key) for name in REAL)] for key, m in METHODS.items()]
    return table(["method", *map(title, REAL)], rows)


def slopes(results: Results) -> str:
    def row(label: str, curves: list[np.ndarray]) -> list[str]:
        fits = (
            theory.fitted_slope(results[name].levels, calls, theory.window(name))
            for name, calls in zip(KNOWN, curves, strict=True)
        )
        return [label, *("–" if math.isnan(fit) else f"{fit:z.2f}" for fit in fits)]

    rows = [
        ["*predicted, as ε → 0*", *(f"{theory.predicted_slope(name):.2f}" for name in KNOWN)],
        row("*lower bound, fitted*", [theory.lower_bound(name, results[name]) for name in KNOWN]),
        row("*upper bound, fitted*", [theory.upper_bound(name, results[name]) for name in KNOWN]),
    ]
    for key, method in METHODS.items():
        if key not in BASELINES or key == "lin-xiao":  # The plots show the others.
            rows.append(row(method.marked_label, [results[name].calls[key] for name in KNOWN]))
    return table(["slope", *map(title, KNOWN)], rows)


def losses(results: Results) -> str:
    """For each problem and baseline, the level at which AdaReg is furthest behind."""
    rows = []
    for name, result in results.items():
        ours = np.minimum(result.calls["adareg"], result.budget)
        for key, method in BASELINES.items():
            ratios = ours / result.calls[key]
            worst = int(np.argmax(ratios))
            if ratios[worst] > MARGIN:
                place = [title(name), method.marked_label, method.told]
                level, theirs = _power(result.levels[worst]), result.calls[key][worst]
                is_capped = np.isinf(result.calls["adareg"][worst])
                rows.append(
                    [*place, level, f"{theirs:,.0f}", f"{'> ' * int(is_capped)}{ours[worst]:,.0f}"]
                )
    rows.sort(key=lambda row: row[2] != NOTHING)
    header = ["problem", "baseline", "told", "ε", "its calls", "`AdaReg`'s"]
    return table(header, rows, text_columns=3) if rows else "There is no such case."


def _power(level: float) -> str:
    return f"{level:.0e}".replace("e-0", "e-")
