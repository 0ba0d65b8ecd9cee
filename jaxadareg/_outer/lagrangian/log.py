"""The counts, the history and the progress bar, which run on from one round to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._core.objective import Objective
from jaxadareg._driver import history, progress_bar
from jaxadareg._driver.history import History
from jaxadareg._driver.loop import Options
from jaxadareg._jax.control import NEVER


class Log(NamedTuple):
    num_evals: Array  # before this round
    num_steps: Array
    history: History | None
    schedule: progress_bar.Schedule | None

    @classmethod
    def begin(cls, zero: Array, options: Options) -> "Log":
        none = jnp.int32(0)
        blank = History(zero + jnp.inf, zero, zero, zero, none, none)
        rows = history.begin(blank, options.history) if options.history else None
        return cls(none, none, rows, progress_bar.begin() if options.progress else None)

    def spent(self, evals: Any, steps: Any = 0) -> "Log":
        return self._replace(num_evals=self.num_evals + evals, num_steps=self.num_steps + steps)

    def with_row(self, row: History, is_new: Array | bool = True) -> "Log":
        if self.history is None:
            return self
        return self._replace(history=history.write(self.history, row, is_new))

    def with_step(self, objective: Objective, state: Any, is_new: Array | bool = True) -> "Log":
        if self.history is None:
            return self
        counts = self.spent(state.num_evals, state.num_steps)[:2]
        value = objective.total(state.point.x, state.point.value)
        row = History(state.residual, value, state.lipschitz, state.sigma, *counts)
        return self.with_row(row, is_new)

    @property
    def pause(self) -> Array | int:
        """The step of this round at which the bar is due."""
        return NEVER if self.schedule is None else self.schedule.next_step - self.num_steps

    def reported(self, reading: progress_bar.Reading) -> "Log":
        """`reading` counts from the start of this round."""
        if self.schedule is None:
            return self
        evals, steps = self.spent(reading.num_evals, reading.num_steps)[:2]
        reading = reading._replace(num_evals=evals, num_steps=steps)
        return self._replace(schedule=progress_bar.report(self.schedule, reading))
