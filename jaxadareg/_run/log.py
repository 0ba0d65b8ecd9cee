"""The counts, the history and the progress bar, which go on from one run to the next."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxadareg._jax.control import once_if
from jaxadareg._problem.objective import Objective
from jaxadareg._run import history, progress_bar
from jaxadareg._run.history import History
from jaxadareg._run.progress_bar import Reading
from jaxadareg._solvers.state import State

# The bar is drawn after this many steps, or after this share of all so far. A clock must not
# decide it: each device has its own, and they would leave the loop at different steps.
_REPORT_STEPS, _REPORT_SHARE = 4, 16
_LONGEST_PAUSE = 128  # Ctrl-C waits for the next drawing.


class Log(NamedTuple):
    num_evals: Array = np.int32(0)  # type: ignore[assignment]  # before this run
    num_steps: Array = np.int32(0)  # type: ignore[assignment]
    history: History | None = None
    next_report: Array = None  # type: ignore[assignment]  # the step, if there is a bar

    @classmethod
    def begin(cls, zero: Array, rows: int, has_bar: bool) -> "Log":
        none = jnp.int32(0)
        blank = History(zero + jnp.inf, zero, zero, zero, none, none)
        log = cls(none, none, history.begin(blank, rows) if rows else None)
        return log._replace(next_report=none) if has_bar else log

    @property
    def has_bar(self) -> bool:
        return self.next_report is not None

    def spent(self, evals: ArrayLike, steps: ArrayLike = 0) -> "Log":
        return self._replace(num_evals=self.num_evals + evals, num_steps=self.num_steps + steps)

    def with_row(self, row: History, is_new: Array | bool = True) -> "Log":
        return self._replace(history=self.history and history.write(self.history, row, is_new))

    def with_step(self, objective: Objective, state: State, is_new: Array | bool = True) -> "Log":
        return self if self.history is None else self.with_row(self.row(objective, state), is_new)

    def row(self, objective: Objective, state: State) -> History:
        value = objective.total(state.point.x, state.point.value)
        counts = self.spent(state.num_evals, state.num_steps)[:2]
        return History(state.residual, value, state.lipschitz, state.sigma, *counts)

    def reported(self, reading: Reading, evals: ArrayLike = 0, steps: ArrayLike = 0) -> "Log":
        """Draw the bar if it is due. The counts are those of this run."""
        if not self.has_bar:
            return self
        now = self.spent(evals, steps)

        def draw(_: Array) -> Array:
            progress_bar.draw(reading, now.num_evals, is_last=False, has_begun=self.next_report > 0)
            pause = jnp.clip(now.num_steps // _REPORT_SHARE, _REPORT_STEPS, _LONGEST_PAUSE)
            return now.num_steps + pause

        is_due = now.num_steps >= self.next_report
        return self._replace(next_report=once_if(is_due, draw, self.next_report))

    def finished(self, last: History, rows: int, reading: Reading) -> History | None:
        if self.has_bar:
            progress_bar.draw(reading, last.num_evals, is_last=True)
        return self.history and history.finish(self.history, last, rows)
