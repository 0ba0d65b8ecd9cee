"""The wait for the first call, beside JAXopt's: `python -m benchmarks.first_call`.

Each pair is the CPU time and the clock's time of one call in a fresh process, in float32.
"""

import argparse
import itertools
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxadareg as jar
from benchmarks import page, timing

WEIGHT = 0.1
Solve = Callable[[Array], Array]


def lasso() -> tuple[Callable[..., Array], np.ndarray, tuple[Any, ...]]:
    """The README's."""
    A = np.random.default_rng(0).normal(size=(100, 500)).astype(np.float32)
    b = A[:, :3] @ np.float32([3, -2, 1])
    return (lambda x, A, b: jnp.mean((A @ x - b) ** 2) / 2), np.zeros(500, np.float32), (A, b)


def network() -> tuple[Callable[..., Array], np.ndarray, tuple[Any, ...]]:
    """An image whose features in six convolutional layers match given ones."""
    rng = np.random.default_rng(0)
    shapes = [(8, 1 if layer == 0 else 8, 3, 3) for layer in range(6)]
    kernels = [rng.normal(size=shape).astype(np.float32) / 8 for shape in shapes]

    def misfit(image: Array, kernels: list[Array], target: Array) -> Array:
        for kernel in kernels:
            image = jax.nn.softplus(lax.conv(image, kernel, (1, 1), "SAME"))
            image = jax.nn.standardize(image, axis=1, epsilon=1.0)
        return jnp.sum((image - target) ** 2)

    target = rng.normal(size=(1, 8, 8, 8)).astype(np.float32)
    return misfit, np.zeros((1, 1, 8, 8), np.float32), (kernels, target)


PROBLEMS = {"lasso": lasso, "network": network}
CALLS: dict[str, Callable[[Solve], Solve]] = {
    "direct": lambda solve: solve,
    "jit": jax.jit,
    "jit(vmap(grad))": lambda solve: jax.jit(jax.vmap(jax.grad(lambda w: jnp.sum(solve(w) ** 2)))),
}

# What is left out of our program, and how. Each leaves out one more part than the one before.
LEFT_OUT: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the correction (`rtol=1e-5`)": {"rtol": 1e-5},
    'quasi-Newton steps too (`shortcut="momentum"`)': {
        "rtol": 1e-5,
        "solver": jar.AdaReg(shortcut="momentum"),
    },
}


def solver(library: str, problem: str) -> Solve:
    fun, *arrays = PROBLEMS[problem]()
    x0, args = jax.device_put(arrays)
    if library != "JAXopt":
        options = LEFT_OUT.get(library, {})
        return lambda weight: jar.minimize(fun, x0, jar.prox.L1(weight), args=args, **options).x
    import jaxopt

    peer = jaxopt.ProximalGradient(fun, jaxopt.prox.prox_lasso)
    return lambda weight: peer.run(x0, weight, *args).params


def first_call_seconds(library: str, problem: str, call: str) -> tuple[float, float]:
    """Of the CPU, and on the clock."""
    run = CALLS[call](solver(library, problem))
    weight = np.full(4, WEIGHT, np.float32) if "vmap" in call else WEIGHT
    return timing.first_seconds(lambda: run(weight))


def in_fresh_process(*case: str) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.first_call", "--one", *case]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return list(map(float, printed.split()))


def kernels(library: str) -> int:
    text = jax.jit(solver(library, "lasso")).lower(WEIGHT).compile().as_text()
    return len(re.findall(r" fusion\(", text))


def stages() -> str:
    program: Any = jax.jit(solver("jaxadareg", "lasso"))
    marks = [time.process_time()]
    for stage in (lambda p: p.trace(WEIGHT), lambda p: p.lower(), lambda p: p.compile()):
        program = stage(program)
        marks.append(time.process_time())
    return "Tracing takes {:.0%} of its CPU time, lowering {:.0%} and compiling {:.0%}.".format(
        *np.diff(marks) / (marks[-1] - marks[0])
    )


def parts(repeats: int) -> str:
    names = [*LEFT_OUT, "JAXopt"]
    turns = [[in_fresh_process(name, "lasso", "jit")[0] for name in names] for _ in range(repeats)]
    seconds = np.min(turns, axis=0)
    rows = [
        [name, str(kernels(name)), f"{own / seconds[-1]:.1f}"]
        for name, own in zip(LEFT_OUT, seconds, strict=False)
    ]
    return page.table(["left out", "kernels", "CPU time ÷ JAXopt's"], rows)


def report(repeats: int) -> str:
    rows, shares = [], stages()
    for case in itertools.product(PROBLEMS, CALLS):
        turns = [
            [in_fresh_process(library, *case) for library in ("jaxadareg", "JAXopt")]
            for _ in range(repeats)
        ]
        ours, theirs = np.min(turns, axis=0)
        rows.append([*case, *("{:.1f} / {:.1f}".format(*v) for v in (ours, theirs, ours / theirs))])
    runs = [CALLS[call](solver("jaxadareg", "lasso")) for call in ("direct", "jit")]
    jax.block_until_ready([run(WEIGHT) for run in runs])
    direct, jitted = (timing.best_seconds(lambda run=run: run(WEIGHT)) for run in runs)
    return (
        page.table(["fun", "call", "jaxadareg (s)", "JAXopt (s)", "ratio"], rows, 2)
        + f"\n\nA repeated call of the lasso takes {1000 * jitted:.1f} ms under `jit`, and "
        f"{1000 * (direct - jitted):.1f} ms more outside it, where `fun` is traced again. The rest "
        f"is for its first call under `jit`, for which JAXopt has {kernels('JAXopt')} kernels. "
        f"{shares}\n\n{parts(repeats)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_call")
    parser.add_argument("--one", nargs=3, metavar=("LIBRARY", "PROBLEM", "CALL"))
    parser.add_argument("--repeats", type=int, default=3, help="of which the least is reported")
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()
    warnings.simplefilter("ignore", DeprecationWarning)
    if options.one:
        print(*first_call_seconds(*options.one))
        return
    print(block := report(options.repeats))
    if options.publish:
        page.rewrite(page.DOCS / "benchmarks.md", {"first call": block})


if __name__ == "__main__":
    main()
