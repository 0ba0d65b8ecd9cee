"""What a pool of slots could gain on the patches at best: `python -m benchmarks.lockstep`.

Only fast steps are timed, and every member takes as many. So none waits, and nothing is masked.
"""

import argparse
import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax

import jaxadareg as jar
from benchmarks import page, timing, training
from benchmarks.result import Result, time_in_turns
from jaxadareg._api.solvers import first_state
from jaxadareg._problem.objective import Objective, objective_of
from jaxadareg._problem.point import Point
from jaxadareg._solvers.phases import Setup
from jaxadareg._solvers.state import Limits, cold_start

STEPS = 40
WIDTHS = None, 8, 32, 256


def row(shortcut: str) -> list[str]:
    solver, (dictionary, patches) = jar.AdaReg(shortcut=shortcut), training.data(training.PATCHES)
    x0 = jnp.zeros(training.ATOMS)

    def objective(patch: Array) -> Objective:
        problem = jar.Problem(training.misfit, jar.prox.L1(training.WEIGHT), (dictionary, patch))
        return objective_of(problem, x0)

    def steps(count: Array, member: tuple[Array, Point, Array]) -> Array:
        patch, point, lipschitz = member
        own = objective(patch)
        method = solver.method(own, x0)
        blank = method.blank_state(x0, cold_start(x0, solver.keeps_pairs))
        state = dataclasses.replace(blank, point=point, lipschitz=lipschitz)
        setup, (step,) = Setup(own, method.metric(state), Limits(), None), method.fast_steps
        return lax.fori_loop(0, count, lambda _, now: step.advance(setup, now), state).x

    def every(width: int | None, count: Array, members: object) -> Array:
        return lax.map(functools.partial(steps, count), members, batch_size=width)

    first = lax.map(lambda patch: first_state(solver, objective(patch), x0), patches)
    inputs = STEPS, (patches, first.point, first.lipschitz)
    runs = (timing.compiled(functools.partial(every, width), *inputs)[0] for width in WIDTHS)
    results = [Result(functools.partial(run, *inputs), True) for run in runs]
    time_in_turns(results)
    return [shortcut, *(f"{1e6 * r.seconds / STEPS / len(patches):.1f}" for r in results)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.lockstep")
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()
    header = ["µs for each member's step", "alone", *(f"{k} side by side" for k in WIDTHS[1:])]
    print(block := page.table(header, [row("momentum"), row("quasi-newton")]))
    if options.publish:
        page.rewrite(page.DOCS / "benchmarks.md", {"lockstep": block})


if __name__ == "__main__":
    main()
