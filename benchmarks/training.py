"""A solve inside training, as in dictionary learning: `python -m benchmarks.training`.

Each 8 × 8 patch of a photograph gets a sparse code in a dictionary of 128 atoms, in float32. The
gradient is that of the misfit of the codes, in the dictionary. Its reference shares no code with
either library: scikit-learn finds each support, on which the code solves a linear system.
"""

import argparse
import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.linear_model import lars_path

import jaxadareg as jar
from benchmarks import page, problems, timing
from benchmarks.peers.iterations import jaxopt
from benchmarks.result import Result, time_in_turns
from jaxadareg._jax.platform import as_accelerator

PATCHES, ATOMS, WEIGHT = 2048, 128, 0.02
SHORT_BUDGET = 40
BUDGETS = [round(10 * 2 ** (k / 2)) for k in range(15)]
ACCURACIES = 0.1, 0.01

Encode = Callable[[Array, Array], Array]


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
    for patch in np.asarray(patches, float):
        path = lars_path(D, patch, alpha_min=WEIGHT / len(patch), method="lasso")[2]
        support = np.abs(path[:, -1]) > 1e-12
        atoms, code = D[:, support], path[support, -1]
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

    run, _ = timing.compiled(step, 0, *inputs)
    return lambda budget: functools.partial(run, budget)


def jaxopt_step(method: str, stepsize: float, budget: int) -> Encode:
    linear = functools.partial(getattr(jaxopt.linear_solve, f"solve_{method}"), maxiter=budget)
    settings = {"stepsize": stepsize, "maxiter": budget, "tol": 1e-6, "implicit_diff_solve": linear}
    solver = jaxopt.ProximalGradient(misfit, jaxopt.prox.prox_lasso, **settings)
    return gradient_of(lambda D, patch: solver.run(jnp.zeros(ATOMS), WEIGHT, D, patch).params)


def race_report() -> str:
    inputs = data(PATCHES)
    right = reference_gradient(*inputs)

    def cheapest(steps: Callable[[int], Encode]) -> dict[float, Result]:
        """For each accuracy, the step with the least budget that reaches it."""
        found: dict[float, Result] = {}
        for budget in BUDGETS:
            run = functools.partial(steps(budget), *inputs)
            error = np.linalg.norm(run() - right) / np.linalg.norm(right)
            found = {a: Result(run, True, budget) for a in ACCURACIES if error <= a} | found
            if len(found) == len(ACCURACIES):
                break
        return found

    with as_accelerator():
        ours = our_steps(inputs)
    entrants = {"jaxadareg, in turn": our_steps(inputs), "jaxadareg, side by side": ours}
    fixed_step = float(np.linalg.norm(inputs[0], 2)) ** -2
    for method, step in itertools.product(("normal_cg", "bicgstab"), (0.0, fixed_step)):
        name = f"JAXopt, {'step 1/L' if step else 'line search'}, {method}"
        entrants[name] = functools.partial(jaxopt_step, method, step)
    results = {name: cheapest(steps) for name, steps in entrants.items()}
    time_in_turns(result for found in results.values() for result in found.values())

    def cell(result: Result | None) -> str:
        return f"{1e3 * result.seconds:,.0f} ({result.evals})" if result else "not reached"

    rows = [[name, *(cell(found.get(a)) for a in ACCURACIES)] for name, found in results.items()]
    other = data(PATCHES, "flower")
    cosines = (
        _cosine(ours(SHORT_BUDGET)(*given), exact)
        for given, exact in ((inputs, right), (other, reference_gradient(*other)))
    )
    return (
        page.table(["solver", *(f"to {a:.0%}: ms (budget)" for a in ACCURACIES)], rows)
        + f"\n\nSide by side at `max_evals={SHORT_BUDGET}`, the cosine with the reference is "
        + "{:.3f}, and {:.3f} on another photograph.".format(*cosines)
    )


def _cosine(a: Array, b: np.ndarray) -> float:
    return float(np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.training")
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()
    blocks = {"training": race_report()}
    print(*blocks.values(), sep="\n\n")
    if options.publish:
        page.rewrite(page.DOCS / "benchmarks.md", blocks)


if __name__ == "__main__":
    main()
