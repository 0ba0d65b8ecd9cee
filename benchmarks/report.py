"""The tables of docs/benchmarks.md."""

import statistics
from collections.abc import Callable, Sequence
from typing import Any

from benchmarks.page import table
from benchmarks.result import Result

Races = dict[str, dict[str, Result]]  # by problem, then by entrant

PRINTED = "RAdaAPG", "AdaAPG"
PEERS = "JAXopt", "FISTA", "optax.lbfgs", "L-BFGS-B", "skglm", "scikit-learn"
_BEST = "the best on each problem"
_DEAR_GRADIENT_SECONDS = 50e-6


def problem_blocks(races: dict[str, Races]) -> dict[str, str]:
    blocks = {"summary": _summary(races)}
    for dtype, by_problem in races.items():
        blocks[dtype] = _times(by_problem)
    if "float64" in races:
        blocks["counts"] = _counts(races["float64"])
    return blocks | {"steps": _steps(races)}


def _figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:#.3g}"


def _marked(result: Result, figure: str) -> str:
    return figure if result.is_reached else f"> {figure}"


def _milliseconds(result: Result) -> str:
    return _marked(result, _figure(1e3 * result.seconds))


def speed_ups(races: Races, peer: str) -> dict[str, float]:
    """The peer's time over the default's, on each problem that the peer takes."""
    return {
        name: results[peer].seconds / results["AdaReg"].seconds
        for name, results in races.items()
        if peer in results and results["AdaReg"].is_reached
    }


def _with_best_peer(results: dict[str, Result]) -> dict[str, Result]:
    peers = (results[peer] for peer in PEERS if peer in results)
    return results | {_BEST: min(peers, key=lambda peer: (not peer.is_reached, peer.seconds))}


def _summary(races: dict[str, Races]) -> str:
    rows = []
    for peer in (_BEST, *PEERS):
        for dtype, raced in races.items():
            by_problem = {name: _with_best_peer(results) for name, results in raced.items()}
            ratios = speed_ups(by_problem, peer)
            solved = {name: r for name, r in ratios.items() if by_problem[name][peer].is_reached}
            if not solved:
                continue
            least = min(ratios, key=ratios.__getitem__)
            bound = "" if len(solved) == len(ratios) else "> "
            mean, overall = (statistics.geometric_mean(r.values()) for r in (solved, ratios))
            counts = f"{len(solved)} of {len(ratios)}"
            worst = _marked(by_problem[least][peer], f"{ratios[least]:.2f} ({least})")
            typical = f"{mean:.1f}", f"{statistics.median(solved.values()):.1f}"
            rows.append([peer, dtype, counts, *typical, f"{bound}{overall:.1f}", worst])
    header = "peer", "dtype", "it solved", "speed-up on those", "median"
    return table([*header, "with its unfinished runs", "least"], rows, 2)


def _cells(
    results: dict[str, Result], names: Sequence[str], show: Callable[[Result], str]
) -> list[str]:
    return [show(results[name]) if name in results else "" for name in names]


def _times(races: Races) -> str:
    rows = []
    for name, results in races.items():
        entrants = [results[key] for key in ("AdaReg", *PEERS) if key in results]
        finished = [result for result in entrants if result.is_reached]
        best = min(finished, key=lambda result: result.seconds, default=None)
        cells = _cells(
            results,
            ["AdaReg", "AdaReg floor", *PEERS],
            lambda r, best=best: f"**{_milliseconds(r)}**" if r is best else _milliseconds(r),
        )
        rows.append([name, *cells])
    return table(["problem", "`AdaReg`", "bare gradients", *PEERS], rows)


def _counts(races: Races) -> str:
    def show(result: Result) -> str:
        evals = "cap" if result.evals is None else _marked(result, f"{result.evals:,}")
        return f"{evals} / {_milliseconds(result)} / {result.compile_seconds:.1f}"

    names = "AdaReg", *PRINTED, "JAXopt", "FISTA"
    rows = [[name, *_cells(results, names, show)] for name, results in races.items()]
    return table(["problem", *names], rows)


def _steps(races: dict[str, Races]) -> str:
    rows = []
    for dtype, by_problem in races.items():
        for name, results in by_problem.items():
            bare, solve = results["momentum floor"], results["momentum"]
            if (gradient := bare.seconds / bare.evals) >= _DEAR_GRADIENT_SECONDS:
                ratio = solve.seconds / bare.seconds
                rows.append([name, dtype, f"{1e6 * gradient:,.0f}", f"{ratio:.2f}"])
    return table(["problem", "dtype", "bare gradient (µs)", "momentum step ÷ that"], rows, 2)


def batches(races: dict[tuple[str, str], dict[str, Any]]) -> str:
    rows = []
    for (name, dtype), results in races.items():
        ours = results["vmap"]
        others = [results[key] for key in ("map", "JAXopt")]
        ratios = [_marked(other, f"{other.seconds / ours.seconds:.1f}") for other in others]
        overhead = f"{ours.seconds / results['floor'].seconds:.2f}"
        memory = f"{results['bytes'] / 1e6:.0f}"
        compiling = f"{ours.compile_seconds:.1f}"
        rows.append([name, dtype, _milliseconds(ours), overhead, *ratios, memory, compiling])
    header = "batch", "dtype", "`vmap` (ms)", "÷ bare gradients", "speed-up on `lax.map`"
    return table([*header, "on JAXopt", "memory (MB)", "compile (s)"], rows, 2)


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
