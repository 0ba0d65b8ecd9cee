"""Time for a step, and memory, as x grows tenfold."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxadareg as jar
from benchmarks import timing

SIZES = 10**5, 10**6, 10**7
_BUDGETS = 20, 50


def smoothing(x: Array, signal: Array) -> Array:
    return jnp.sum((x - signal) ** 2) / 2 + 100 * jnp.sum(jnp.diff(x) ** 2)


def _solve(shortcut: str, signal: Array, max_evals: Array) -> tuple[Array, Array]:
    solver, start = jar.AdaReg(shortcut=shortcut), jnp.zeros_like(signal)
    sol = jar.minimize(
        smoothing,
        start,
        jar.prox.L1(0.01),
        args=(signal,),
        solver=solver,
        rtol=0.0,
        max_evals=max_evals,
    )
    return sol.x, sol.num_steps


def measure(shortcut: str, size: int) -> dict[str, Any]:
    """Two budgets give the time for a step without the start. XLA reports the memory."""
    signal = jax.random.normal(jax.random.key(0), (size,), jnp.float32)
    run = timing.compiled(functools.partial(_solve, shortcut), signal, jnp.int32(0))
    few, many = (functools.partial(run, signal, jnp.int32(budget)) for budget in _BUDGETS)
    steps = int(many()[1] - few()[1])
    return {
        "step_seconds": (timing.best_seconds(many) - timing.best_seconds(few)) / steps,
        "vectors": run.memory_analysis().temp_size_in_bytes / signal.nbytes,
    }
