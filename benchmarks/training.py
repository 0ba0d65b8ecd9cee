"""A solve inside training, as in dictionary learning: `python -m benchmarks.training`.

Each 8 × 8 patch of a photograph gets a sparse code in a dictionary of 128 atoms, in float32. The
gradient is that of the misfit of the codes, in the dictionary. Its reference is a closed form in
float64, on supports that have passed the optimality conditions.
"""

import argparse
import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.feature_extraction.image import extract_patches_2d

import jaxadareg as jar
from benchmarks import exact, page, problems, timing
from benchmarks.peers.iterations import jaxopt
from benchmarks.result import Result, time_in_turns
from jaxadareg._jax.platform import as_accelerator

PATCHES, ATOMS, WEIGHT = 2048, 128, 0.02
SHORT_BUDGET = 40
BUDGETS = [round(10 * 2 ** (k / 2)) for k in range(15)]
ACCURACIES = 0.1, 0.01

Encode = Callable[[Array, Array], Array]
Cheapest = dict[float, Result]  # For each accuracy, the step with the least budget that reaches it.


def data(count: int, name: str = "china") -> tuple[Array, Array]:
    """A random dictionary with atoms of length 1, and `count` centred patches."""
    image = problems.photograph(256, name)
    patches = extract_patches_2d(image, (8, 8), max_patches=count, random_state=0).reshape(-1, 64)
    atoms = np.random.default_rng(0).normal(size=(64, ATOMS))
    arrays = atoms / np.linalg.norm(atoms, axis=0), patches - patches.mean(axis=1, keepdims=True)
    return jax.device_put(jax.tree.map(np.float32, arrays))


def misfit(code: Array, dictionary: Array, patch: Array) -> Array:
    return jnp.sum((dictionary @ code - patch) ** 2) / 2


def solve(dictionary: Array, patch: Array, **options: object) -> jar.Solution:
    start = jnp.zeros(ATOMS, dictionary.dtype)
    return jar.minimize(misfit, start, jar.prox.L1(WEIGHT), args=(dictionary, patch), **options)


def reference_gradient(dictionary: Array, patches: Array) -> np.ndarray:
    D, total = np.asarray(dictionary, float), np.zeros(dictionary.shape)
    guesses = jax.jit(jax.vmap(lambda *inputs: solve(*inputs).x, (None, 0)))(dictionary, patches)
    for patch, guess in zip(np.asarray(patches, float), np.asarray(guesses), strict=True):
        code = exact.from_guess(False, D, patch, WEIGHT / len(patch), guess)
        support = code != 0
        atoms, code = D[:, support], code[support]
        residual = atoms @ code - patch
        adjoint = np.linalg.solve(atoms.T @ atoms, atoms.T @ residual)
        total[:, support] += np.outer(residual, code - adjoint) - np.outer(atoms @ adjoint, code)
    return total


def gradient_of(encode: Encode) -> Encode:
    def loss(dictionary: Array, patch: Array) -> Array:
        return misfit(encode(dictionary, patch), dictionary, patch)

    return jax.jit(jax.grad(lambda D, Y: jnp.sum(jax.vmap(loss, (None, 0))(D, Y))))


def our_steps(inputs: tuple[Array, Array]) -> Callable[[int], Encode]:
    def step(budget: Array, dictionary: Array, patches: Array) -> Array:
        options = {"max_evals": budget, "derivative": "approximate"}
        return gradient_of(lambda *inputs: solve(*inputs, **options).x)(dictionary, patches)

    run = timing.compiled(step, 0, *inputs)
    return lambda budget: functools.partial(run, budget)


def jaxopt_step(method: str, stepsize: float, budget: int) -> Encode:
    linear = functools.partial(getattr(jaxopt.linear_solve, f"solve_{method}"), maxiter=budget)
    settings = {"stepsize": stepsize, "maxiter": budget, "tol": 1e-6, "implicit_diff_solve": linear}
    solver = jaxopt.ProximalGradient(misfit, jaxopt.prox.prox_lasso, **settings)
    return gradient_of(lambda D, patch: solver.run(jnp.zeros(ATOMS), WEIGHT, D, patch).params)


def _cheapest(steps: Callable[[int], Encode], inputs: Any, right: np.ndarray) -> Cheapest:
    found: Cheapest = {}
    for budget in BUDGETS:
        run = functools.partial(steps(budget), *inputs)
        error = np.linalg.norm(run() - right) / np.linalg.norm(right)
        found = {a: Result(run, True, budget) for a in ACCURACIES if error <= a} | found
        print(f"budget {budget}: error {error:.3f}", file=sys.stderr, flush=True)
        if len(found) == len(ACCURACIES):
            break
    return found


def rows(count: int) -> list[list[str]]:
    """For each accuracy, our two programs and the fastest of JAXopt's settings."""
    inputs = data(count)
    with as_accelerator():
        side_by_side = our_steps(inputs)
    entrants = [our_steps(inputs), side_by_side]
    # At ten times the size, a line search would take minutes to lose again.
    steps = [float(np.linalg.norm(inputs[0], 2)) ** -2] + [0.0] * (count <= PATCHES)
    settings = list(itertools.product(("normal_cg", "bicgstab"), steps))
    entrants += [functools.partial(jaxopt_step, *chosen) for chosen in settings]
    right = reference_gradient(*inputs)
    results = [_cheapest(entrant, inputs, right) for entrant in entrants]
    time_in_turns(result for found in results for result in found.values())

    def cell(result: Result | None) -> str:
        return f"{1e3 * result.seconds:,.0f} ({result.evals:,})" if result else "not reached"

    def best_of_jaxopt(accuracy: float) -> str:
        named = zip(settings, results[2:], strict=True)
        reached = {key: found[accuracy] for key, found in named if accuracy in found}
        if not reached:
            return f"not reached by {BUDGETS[-1]:,}"
        method, step = best = min(reached, key=lambda key: reached[key].seconds)
        return f"{cell(reached[best])}, `{method}`{'' if step else ', line search'}"

    return [
        [f"{count:,}", f"{a:.0%}", *(cell(own.get(a)) for own in results[:2]), best_of_jaxopt(a)]
        for a in ACCURACIES
    ]


def cosines() -> str:
    photographs = [data(PATCHES, name) for name in ("china", "flower")]
    with as_accelerator():
        step = our_steps(photographs[0])(SHORT_BUDGET)
    found = (_cosine(step(*inputs), reference_gradient(*inputs)) for inputs in photographs)
    return (
        f"Side by side at `max_evals={SHORT_BUDGET}`, the cosine with the reference is "
        + "{:.3f}, and {:.3f} on another photograph.".format(*found)
    )


def _cosine(a: Array, b: np.ndarray) -> float:
    return float(np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.training")
    parser.add_argument("--factors", nargs="+", type=int, default=[1, 10], help="on the batch")
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()
    found = [row for factor in options.factors for row in rows(factor * PATCHES)]
    table = page.table(["codes", "error", "in turn", "side by side", "JAXopt"], found)
    print(block := f"{table}\n\n{cosines()}")
    if options.publish:
        page.rewrite(page.DOCS / "benchmarks.md", {"training": block})


if __name__ == "__main__":
    main()
