"""Batches whose members run side by side: `python -m benchmarks.side_by_side`.

All is in float32, and jaxadareg has its default settings. A peer takes just the steps that bring
every member within an error, and pays for no stopping test.
"""

import argparse
import functools
import itertools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from sklearn.datasets import load_breast_cancer

import jaxadareg as jar
from benchmarks import batches, exact, page, problems, timing, training
from benchmarks.peers import iterations
from benchmarks.peers.iterations import Iteration, Smooth
from benchmarks.result import Result, time_in_turns
from jaxadareg._jax.platform import as_accelerator

# The default promises the first. A peer need not match an error of ours that is below the second.
PROMISED, LEAST_ERROR = 1e-3, 1e-5
_CHUNK, _PATIENCE_RATIO = 10, 2.5


class Batch(NamedTuple):
    """ℓ1 models. `A` and `b` have a leading axis of members unless all share them."""

    fun: Callable[..., Array]
    A: Any
    b: Any
    weights: Any

    @property
    def axes(self) -> tuple[int | None, int | None, int]:
        return 0 if self.A.ndim == 3 else None, 0 if self.b.ndim == 2 else None, 0


def sparse_codes(count: int) -> Batch:
    dictionary, patches = training.data(count)
    weights = np.full(count, training.WEIGHT / len(dictionary))
    return Batch(problems.least_squares, dictionary, patches, weights)


def of_case(build: Callable[[int], Any], count: int) -> Batch:
    case, _ = build(count)
    return Batch(case.fun, *case.args, case.term.weight)


def logistic_regressions(count: int) -> Batch:
    """Breast cancer, centred but in its own units. Each member has 5% of the labels turned."""
    rng, data = np.random.default_rng(0), load_breast_cancer()
    turned = rng.random((count, len(data.target))) < 0.05
    signs = np.where(turned ^ (data.target == 1), 1.0, -1.0)
    features = data.data - data.data.mean(axis=0)
    return Batch(problems.logistic, features, signs, 10 ** rng.uniform(-4, -2, count))


BATCHES = {
    "sparse codes": (sparse_codes, training.PATCHES),
    "path": (functools.partial(of_case, batches.penalty_path), batches.PENALTIES),
    "small": (functools.partial(of_case, batches.small_problems), batches.SMALL_PROBLEMS),
    "logistic": (logistic_regressions, 256),
}


def members(batch: Batch) -> Any:
    arrays = (np.asarray(v, float) for v in batch[1:])
    pairs = zip(arrays, batch.axes, strict=True)
    return zip(*(itertools.repeat(v) if axis is None else v for v, axis in pairs), strict=False)


def ours(batch: Batch) -> list[Any]:
    """An accelerator's program, that of a CPU with two devices, and one member after another."""

    def one(A: Array, b: Array, weight: Array) -> tuple[Array, Array]:
        sol = jar.minimize(batch.fun, jnp.zeros(A.shape[1]), jar.prox.L1(weight), args=(A, b))
        return sol.x, sol.success

    def in_turn(*arrays: Array) -> Any:
        def member(at: Array) -> Any:
            pairs = zip(arrays, batch.axes, strict=True)
            return one(*(v if axis is None else v[at] for v, axis in pairs))

        return lax.map(member, jnp.arange(len(batch.weights)))

    with as_accelerator():
        first = timing.compiled(jax.vmap(one, batch.axes), *batch[1:])
    others = jax.vmap(one, batch.axes), in_turn
    return [first, *(timing.compiled(function, *batch[1:]) for function in others)]


def peer(
    batch: Batch, method: Callable[[Array], Iteration], passes: Callable[..., Any], patience: float
) -> list[Result]:
    """A run for each row of what `passes` gives. `method` is told each member's L."""
    share = 1 / 4 if batch.fun is problems.logistic else 1
    lipschitz = share * np.linalg.norm(batch.A, 2, (-2, -1)) ** 2 / batch.A.shape[-2]
    inputs = *batch[1:], jnp.broadcast_to(lipschitz, batch.weights.shape)

    def advance(steps: Array, state: Any, A: Array, b: Array, weight: Array, L: Array) -> Any:
        iteration, f, term = method(L), Smooth(batch.fun, (A, b)), jar.prox.L1(weight)
        state = iteration.init(f, term, jnp.zeros(A.shape[1])) if state is None else state
        return lax.fori_loop(0, steps, lambda _, state: iteration.step(f, term, state), state)

    run = jax.jit(jax.vmap(advance, (None, 0, *batch.axes, 0)))
    state, steps, spent = run(0, None, *inputs), 0, 0.0
    has_passed, needed = passes(run(0, state, *inputs)[0]), 0
    while not has_passed.all() and spent < patience:
        began, more = time.perf_counter(), max(_CHUNK, steps // 50)
        state, steps = jax.block_until_ready(run(more, state, *inputs)), steps + more
        spent += time.perf_counter() - began
        needed = np.where(has_passed.all(axis=1), needed, steps)
        has_passed |= passes(state[0])
    runs = (functools.partial(run, int(count), None, *inputs) for count in np.ravel(needed))
    return list(map(Result, runs, has_passed.all(axis=1)))


def row(name: str, count: int) -> list[str]:
    fun, *arrays = BATCHES[name][0](count)
    batch = Batch(fun, *(jnp.asarray(v, jnp.float32) for v in arrays))
    programs = ours(batch)
    x = np.asarray(programs[0](*batch[1:])[0])
    pairs = zip(members(batch), x, strict=False)
    solved = functools.partial(exact.from_guess, fun is problems.logistic)
    right = np.stack([solved(*member, guess) for member, guess in pairs])
    spreads = np.linalg.norm(batch.A, axis=-2)

    def error(x: Any) -> Any:
        misses, sizes = (
            np.linalg.norm(spreads * v, axis=1) for v in (np.asarray(x) - right, right)
        )
        return misses / np.where(sizes > 0, sizes, 1)

    own = [Result(functools.partial(run, *batch[1:]), True) for run in programs]
    answers = [result.run() for result in own]
    worst = max(error(answer[0]).max() for answer in answers)
    goals = np.array([[PROMISED], [max(worst, LEAST_ERROR)]])
    patience = _PATIENCE_RATIO * timing.seconds(own[0].run)
    methods = iterations.fista_told, lambda _: iterations.JAXOPT, iterations.jaxopt_told
    fista, *of_jaxopt = (peer(batch, m, lambda x: error(x) <= goals, patience) for m in methods)
    time_in_turns(r for r in itertools.chain(own, fista, *of_jaxopt) if r.is_reached)
    jaxopt = [min(runs, key=lambda r: r.seconds) for runs in zip(*of_jaxopt, strict=True)]

    def shown(result: Result) -> str:
        return f"{1e3 * result.seconds:,.0f}" if result.is_reached else f"> {1e3 * patience:,.0f}"

    cells = [
        f"{name}, {count:,}",
        str(sum(np.sum(~answer[1]) for answer in answers)),
        f"{worst:.0e}",
        f"{programs[0].memory_analysis().temp_size_in_bytes / x.nbytes:.0f}",
        *map(shown, own),
        *(" / ".join(map(shown, runs)) for runs in (fista, jaxopt)),
    ]
    print(*cells, sep=" | ", file=sys.stderr, flush=True)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.side_by_side")
    parser.add_argument("--batches", nargs="+", choices=BATCHES, default=list(BATCHES))
    parser.add_argument("--factors", nargs="+", type=int, default=[1, 10], help="on their sizes")
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 2)
    rows = [row(name, k * BATCHES[name][1]) for name in options.batches for k in options.factors]
    header = "batch", "unsolved", "worst error", "arrays", "an accelerator's", "two CPU devices"
    print(block := page.table([*header, "`lax.map`", "FISTA", "JAXopt"], rows))
    if options.publish:
        page.rewrite(page.DOCS / "benchmarks.md", {"side by side": block})


if __name__ == "__main__":
    main()
