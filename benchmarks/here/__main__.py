"""Check the answers on this device, and time them beside JAXopt's: `python -m benchmarks.here`."""

import argparse
import functools
import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import page, timing
from benchmarks.here import answers, entrants
from benchmarks.here.entrants import Solve
from benchmarks.problems import Case
from benchmarks.result import Result, time_in_turns

WRONG = 1e-3
# JAXopt must match our error, but not below this, where rounding would decide.
CLOSE_ENOUGH = 1e-5
_TOLERANCES = np.float32(0.5 ** np.arange(30))


class Contest(NamedTuple):
    problem: Callable[[], tuple[Case, np.ndarray]]
    ours: Callable[[Case], Solve] = entrants.ours
    theirs: Callable[[Case], dict[str, Solve]] = entrants.proximal_gradients
    transform: Callable[[Solve], Solve] = lambda solve: solve


CONTESTS = {
    "lasso": Contest(answers.lasso),
    "simplex": Contest(answers.simplex),
    "LinearModel": Contest(answers.tumours, entrants.ours_as_linear_model),
    "Kx ≤ u": Contest(answers.inequalities, entrants.ours_with_rows, entrants.box_osqps),
    "vmap": Contest(answers.batch, transform=entrants.batched),
    "grad": Contest(answers.gradient, transform=entrants.differentiated),
}


class Entry(NamedTuple):
    error: float
    first_seconds: float
    result: Result


def _ours(solve: Solve, args: Any, right: np.ndarray) -> Entry:
    program, compile_seconds = timing.with_seconds(timing.compiled, solve, args)
    run = functools.partial(program, args)
    first_seconds = compile_seconds + timing.seconds(run)
    found, success = run()
    error = answers.distance(found, right)
    return Entry(error, first_seconds, Result(run, bool(np.all(success)) and error <= WRONG))


def _theirs(solve: Solve, args: Any, right: np.ndarray, target: float, patience: float) -> Entry:
    """At the loosest tolerance that reaches `target`, or else at the most accurate one.

    The search ends once a run takes more than `patience` seconds.
    """
    # By default an accelerator rounds the factors of a product too coarsely to get there.
    # A CPU does not, and asking would make its products ten times slower.
    with jax.default_matmul_precision(None if jax.default_backend() == "cpu" else "highest"):
        program, compile_seconds = timing.with_seconds(timing.compiled, solve, args, _TOLERANCES[0])
    entries = []
    for tolerance in _TOLERANCES:
        run = functools.partial(program, args, jnp.asarray(tolerance))
        (found, has_converged), seconds = timing.with_seconds(run)
        error = answers.distance(found, right)
        result = Result(run, error <= target, seconds=seconds)
        entries.append(Entry(error, compile_seconds + seconds, result))
        if result.is_reached or not np.all(has_converged) or seconds > patience:
            break
    return min(entries, key=lambda entry: entry.error)


def measure(contest: Contest) -> tuple[bool, list[str]]:
    """Whether our answer is right, and its row of the table."""
    case, right = contest.problem()
    case = case.astype(np.float32)
    ours = _ours(contest.transform(contest.ours(case)), case.args, right)
    target = float(np.clip(ours.error, CLOSE_ENOUGH, WRONG))
    peers, patience = {}, np.inf
    for settings, solve in contest.theirs(case).items():
        peers[settings] = peer = _theirs(
            contest.transform(solve), case.args, right, target, patience
        )
        if peer.result.is_reached:  # Settings that are clearly slower need not be followed up.
            patience = min(patience, 0.05 + 2 * peer.result.seconds)
    closest = min(peers, key=lambda key: peers[key].error)
    finalists = [key for key in peers if peers[key].result.is_reached] or [closest]
    time_in_turns([ours.result, *(peers[key].result for key in finalists)])
    settings = min(finalists, key=lambda key: peers[key].result.seconds)
    theirs = peers[settings]
    bound = "" if theirs.result.is_reached else "> "
    return ours.result.is_reached, [
        "right" if ours.result.is_reached else "WRONG",
        settings,
        f"{ours.error:.0e} / {theirs.error:.0e}",
        f"{ours.first_seconds:.1f} / {theirs.first_seconds:.1f}",
        f"{1e3 * ours.result.seconds:,.1f} / {bound}{1e3 * theirs.result.seconds:,.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.here")
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()
    # A notebook may be using the same GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", False)
    jax.block_until_ready(jnp.ones(3) + 1)  # Starting the back end is in neither's first call.

    print(heading := f"{page.machine()} Each pair is jaxadareg / JAXopt.", flush=True)
    rows, wrong = [], []
    for name, contest in CONTESTS.items():
        print(f"{name} ...", file=sys.stderr, flush=True)
        is_right, cells = measure(contest)
        rows.append([name, *cells])
        wrong += [] if is_right else [name]
    header = "problem", "answer", "JAXopt's best", "error", "first call (s)", "later calls (ms)"
    print(table := page.table(header, rows, 3))
    if wrong:
        sys.exit(f"Wrong or not converged: {', '.join(wrong)}")
    if options.publish:
        page.rewrite(page.DOCS / "benchmarks.md", {"here": f"{heading}\n\n{table}"})


if __name__ == "__main__":
    main()
