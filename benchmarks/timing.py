"""How everything is timed."""

import time
from collections.abc import Callable
from typing import Any

import jax


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def first_seconds(run: Callable[[], Any]) -> tuple[float, float]:
    """The CPU time of a first call in a fresh process, and its time on the clock."""
    jax.block_until_ready(jax.numpy.ones(3) + 1)  # The back end starts once, whoever calls it.
    began = time.process_time()
    on_clock = seconds(run)
    return time.process_time() - began, on_clock


def best_seconds(run: Callable[[], Any], budget: float = 0.5) -> float:
    """The best of as many runs as fit in `budget` seconds, and of three if they are short.

    The first call of a jitted function must come before.
    """
    times = [seconds(run)]
    while sum(times) < budget or (len(times) < 3 and sum(times) < 8 * budget):
        times.append(seconds(run))
    return min(times)


def compiled(function: Callable[..., Any], *inputs: Any) -> tuple[Callable[..., Any], float]:
    """`function` compiled for `inputs`, and the seconds that tracing and compiling took."""
    start = time.perf_counter()
    program = jax.jit(function).lower(*inputs).compile()
    return program, time.perf_counter() - start
