"""What one step costs on each device, beside JAXopt's."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxadareg as jar
from benchmarks import page
from benchmarks.devices import compilers, listing
from benchmarks.peers.iterations import jaxopt
from benchmarks.problems import least_squares

_WEIGHT = 0.1
_loss = jax.named_call(least_squares, name=listing.SCOPE)

Solve = Callable[[Array, Array], Array]


def ours(shortcut: str, A: Array, b: Array) -> Array:
    start, solver = jnp.zeros(A.shape[1]), jar.AdaReg(shortcut=shortcut)
    return jar.minimize(_loss, start, jar.prox.L1(_WEIGHT), args=(A, b), solver=solver).x


def theirs(stepsize: float, A: Array, b: Array) -> Array:
    solver = jaxopt.ProximalGradient(_loss, jaxopt.prox.prox_lasso, stepsize=stepsize)
    return solver.run(jnp.zeros(A.shape[1]), _WEIGHT, A, b).params


def _zeros(*shape: int) -> np.ndarray:
    return np.zeros(shape, np.float32)


SOLVERS: dict[str, Solve] = {
    "quasi-Newton": functools.partial(ours, "quasi-newton"),
    "momentum": functools.partial(ours, "momentum"),
    "JAXopt, one trial": functools.partial(theirs, 0.0),
    "JAXopt, fixed step": functools.partial(theirs, 0.1),
}
PROBLEMS: dict[str, Callable[[Solve], tuple[Any, ...]]] = {
    "the README's lasso": lambda solve: (solve, _zeros(100, 500), _zeros(100)),
    # These fill one group, so a step of ours moves as many members as one of JAXopt's.
    "256 lassos": lambda solve: (jax.vmap(solve, (None, 0)), _zeros(64, 128), _zeros(256, 64)),
}


def row(problem: str, solver: str) -> list[str]:
    call = PROBLEMS[problem](SOLVERS[solver])
    programs = [compilers.compiled(device, *call) for device in (compilers.GPU, compilers.TPU)]
    gpu, tpu = (listing.step(program.as_text()) for program in programs)
    memory = [f"{program.memory_analysis().temp_size_in_bytes / 1e6:,.2f}" for program in programs]
    return [problem, solver, str(gpu.launches), f"{tpu.cycles:,}", *memory]


def report() -> str:
    header = "problem", "step", "T4 launches", "TPU cycles", "T4 memory (MB)", "TPU memory (MB)"
    rows = [row(problem, solver) for problem in PROBLEMS for solver in SOLVERS]
    return f"{page.table(header, rows, 2)}\n\nCompiled by JAX {jax.__version__}."
