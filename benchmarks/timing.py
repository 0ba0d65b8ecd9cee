"""How everything is timed."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def seconds(run: Callable[[], Any]) -> float:
    return with_seconds(run)[1]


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


def compiled(function: Callable[..., Any], *inputs: Any) -> Callable[..., Any]:
    return jax.jit(function).lower(*inputs).compile()


def with_seconds(make: Callable[..., T], *inputs: Any) -> tuple[T, float]:
    """What `make(*inputs)` returns, once it is ready, and how long that took."""
    start = time.perf_counter()
    made = jax.block_until_ready(make(*inputs))
    return made, time.perf_counter() - start
