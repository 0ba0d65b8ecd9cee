"""What one solver did on one problem."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

from benchmarks import timing

_ROUNDS = 5
_SECONDS_FOR_A_RESULT = 3
# One timing is too noisy to rank by, so a finished run gets a few, unless it is very long.
_FEWEST_ROUNDS, _LONG_SECONDS = 3, 5


@dataclasses.dataclass
class Result:
    run: Callable[[], Any] | None = dataclasses.field(repr=False)
    is_reached: bool  # if not, the run ended at a cap or stalled, and its figures are lower bounds
    evals: int | None = None  # or steps, for a peer
    compile_seconds: float | None = None
    seconds: float = float("inf")
    steps: int | None = None


def time_in_turns(results: Iterable[Result]) -> None:
    """Keep each one's best time. They take turns, so that a slow spell of the machine hits all."""
    results = list(results)
    for turn in range(_ROUNDS):
        for result in results:
            is_owed = turn < _FEWEST_ROUNDS and result.is_reached and result.seconds < _LONG_SECONDS
            if turn == 0 or is_owed or turn * result.seconds < _SECONDS_FOR_A_RESULT:
                result.seconds = min(result.seconds, timing.best_seconds(result.run, 0.1))
