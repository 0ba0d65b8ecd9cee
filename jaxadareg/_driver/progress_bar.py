"""A live progress bar, for a terminal or a notebook.

The host redraws the bar and answers with the step at which to call it next, about a tenth of a
second ahead. So the loop over steps holds no callback, however short its steps are.
"""

import sys
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_INTERVAL_MS = 100
_WIDTH = 24
_CLOCK_PERIOD = 2**30


class Schedule(NamedTuple):
    last_step: Array
    last_ms: Array
    next_step: Array


class Reading(NamedTuple):
    is_running: Array
    first_residual: Array
    residual: Array
    tolerance: Array
    num_evals: Array
    num_steps: Array


def begin() -> Schedule:
    return Schedule(jnp.int32(0), jnp.int32(0), jnp.int32(0))


def report(schedule: Schedule, reading: Reading) -> Schedule:
    # Unlike `io_callback`, this one is given a whole batch at once. Its answer keeps it alive.
    return jax.pure_callback(_draw, begin(), schedule, reading, vmap_method="broadcast_all")


def _milliseconds() -> int:
    return time.monotonic_ns() // 10**6


def _draw(schedule: Schedule, reading: Reading) -> Schedule:
    schedule, reading = jax.tree.map(np.asarray, (schedule, reading))
    with np.errstate(all="ignore"):
        fallen = np.log(reading.first_residual / reading.residual)
        share = fallen / np.log(reading.first_residual / reading.tolerance)
    share = np.where(reading.residual <= reading.tolerance, 1, np.nan_to_num(share))
    done = float(np.clip(share.min(), 0, 1))
    bar = ("#" * int(done * _WIDTH)).ljust(_WIDTH, "-")
    sys.stderr.write(
        f"\r[{bar}] {int(100 * done):3d}%  residual {reading.residual.max():.1e}  "
        f"{reading.num_evals.max()} evaluations" + ("" if reading.is_running.any() else "\n")
    )
    sys.stderr.flush()

    now, step = _milliseconds() % _CLOCK_PERIOD, int(reading.num_steps.max())
    elapsed = (now - int(schedule.last_ms.max())) % _CLOCK_PERIOD
    ahead = (step - int(schedule.last_step.max())) * _INTERVAL_MS // (elapsed + 1)
    answer = step, now, min(step + max(ahead, 1), _CLOCK_PERIOD)
    return Schedule._make(np.full_like(reading.num_steps, entry) for entry in answer)
