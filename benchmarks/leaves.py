"""The first call when x or Kx has many leaves: `python -m benchmarks.leaves`.

Each figure is the CPU time of one call in a fresh process, tracing included, in float32.
"""

import argparse
import functools
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxadareg as jar
from benchmarks import page, timing
from benchmarks.peers.iterations import jaxopt
from benchmarks.problems import least_squares

WEIGHT = 0.1
Call = Callable[[], Any]


def _data(rows: int, columns: int) -> tuple[Array, Array]:
    A = np.random.default_rng(0).normal(size=(rows, columns)).astype(np.float32)
    return jax.device_put((A, A[:, :5].sum(axis=1)))


def _solve(library: str, fun: Callable[..., Array], x0: Any, weight: Any, *args: Array) -> Any:
    if library == "jaxadareg":
        return jar.minimize(fun, x0, jar.prox.L1(weight), args=args).x
    return jaxopt.ProximalGradient(fun, jaxopt.prox.prox_lasso).run(x0, weight, *args).params


def lasso(leaves: int, library: str) -> Call:
    def loss(x: list[Array], A: Array, b: Array) -> Array:
        return least_squares(jnp.concatenate(x), A, b)

    x0 = jax.device_put(np.split(np.zeros(1000, np.float32), leaves))
    return functools.partial(_solve, library, loss, x0, WEIGHT, *_data(500, 1000))


def side_by_side_layers() -> tuple[Callable[..., Array], list[eqx.nn.Linear], tuple[Array, Array]]:
    """The loss, the model and the data. Each layer has its own features, so the loss is convex."""
    keys = jax.random.split(jax.random.key(0), 10)
    layers, (A, b) = [eqx.nn.Linear(20, "scalar", key=key) for key in keys], _data(500, 200)

    def loss(layers: list[eqx.nn.Linear], A: Array, b: Array) -> Array:
        parts = zip(layers, jnp.split(A, len(layers), axis=1), strict=True)
        return jnp.mean((sum(jax.vmap(layer)(part) for layer, part in parts) - b) ** 2) / 2

    return loss, layers, (A, b)


def model(is_differentiated: bool, library: str) -> Call:
    loss, layers, (A, b) = side_by_side_layers()

    def misfit(weight: Any) -> Array:
        return loss(_solve(library, loss, layers, weight, A, b), A, b)

    return functools.partial(jax.jit(jax.grad(misfit) if is_differentiated else misfit), WEIGHT)


def composites(count: int, library: str) -> Call:
    A, b = _data(500, 100)
    rows = [jar.Composite(jar.prox.Box(-1.0, 1.0), K) for K in np.split(np.asarray(A[:40]), count)]
    x0 = jnp.zeros(100)
    return lambda: jar.minimize(least_squares, x0, args=(A, b), composite=rows).x


CASES: dict[str, Callable[[str], Call]] = {
    "lasso, 1 leaf": functools.partial(lasso, 1),
    "lasso, 20 leaves": functools.partial(lasso, 20),
    "lasso, 200 leaves": functools.partial(lasso, 200),
    "Equinox model, 20 leaves": functools.partial(model, False),
    "its gradient": functools.partial(model, True),
    "1 Composite": functools.partial(composites, 1),
    "20 Composites": functools.partial(composites, 20),
}


def in_fresh_process(case: str, library: str) -> float:
    command = [sys.executable, "-m", "benchmarks.leaves", "--one", case, library]
    return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def row(case: str, repeats: int) -> list[str]:
    libraries = ["jaxadareg"] if "Composite" in case else ["jaxadareg", "JAXopt"]
    turns = [[in_fresh_process(case, library) for library in libraries] for _ in range(repeats)]
    return [case, *(f"{seconds:.1f}" for seconds in np.min(turns, axis=0)), ""][:3]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.leaves")
    parser.add_argument("--one", nargs=2, metavar=("CASE", "LIBRARY"))
    parser.add_argument("--repeats", type=int, default=2, help="of which the least is reported")
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()
    warnings.simplefilter("ignore", DeprecationWarning)
    if options.one:
        print(timing.first_seconds(CASES[options.one[0]](options.one[1]))[0])
        return
    rows = [row(case, options.repeats) for case in CASES]
    print(block := page.table(["problem", "jaxadareg (s)", "JAXopt (s)"], rows))
    if options.publish:
        page.rewrite(page.DOCS / "benchmarks.md", {"leaves": block})


if __name__ == "__main__":
    main()
