"""How the time of one prox grows with the length of x: `python -m benchmarks.prox_scaling`."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import page
from benchmarks.timing import best_seconds
from jaxadareg import prox

SIZES = (100_000, 1_000_000)


def vector_terms(n: int) -> dict[str, prox.Term]:
    rng = np.random.default_rng(0)
    signs = np.sign(rng.normal(size=n))
    return {
        "L1": prox.L1(),
        "ElasticNet": prox.ElasticNet(),
        "SquaredL2": prox.SquaredL2(),
        "Huber": prox.Huber(),
        "Hinge": prox.Hinge(labels=signs),
        "LogBarrier": prox.LogBarrier(),
        "L2Norm": prox.L2Norm(),
        "LInf": prox.LInf(n / 100),
        "GroupL2": prox.GroupL2(groups=np.arange(n) // 10),
        "SparseGroup": prox.SparseGroup(groups=np.arange(n) // 10),
        "SortedL1": prox.SortedL1(np.linspace(2, 0, n)),
        "TV1D": prox.TV1D(),
        "Box": prox.Box(0, 1),
        "Simplex": prox.Simplex(n / 100),
        "L1Ball": prox.L1Ball(n / 100),
        "L2Ball": prox.L2Ball(),
        "Hyperplane": prox.Hyperplane(signs, 1),
        "Halfspace": prox.Halfspace(signs, -n),
        "BoxHyperplane": prox.BoxHyperplane(0, 1, signs, n / 10),
        "SecondOrderCone": prox.SecondOrderCone(),
        "Isotonic": prox.Isotonic(),
    }


def signals(n: int) -> list[jax.Array]:
    """Noise, and a growing zigzag, on which methods that split at the worst point are quadratic."""
    noise = np.random.default_rng(1).normal(size=n)
    zigzag = (-1.0) ** np.arange(n) * np.linspace(1, 3, n)
    return [jnp.asarray(signal, jnp.float32) for signal in (noise, zigzag)]


@jax.jit
def apply(term: prox.Term, x: jax.Array) -> jax.Array:
    return term.prox(x, 1.0)


def slowest_seconds(term: prox.Term, n: int) -> float:
    term = jax.device_put(term)
    inputs = signals(n)
    apply(term, inputs[0])
    return max(best_seconds(functools.partial(apply, term, x), 0.25) for x in inputs)


def main() -> None:
    terms = {n: vector_terms(n) for n in SIZES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--terms", nargs="+", choices=terms[SIZES[0]], default=terms[SIZES[0]])
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args()

    cells = []
    for name in options.terms:
        before, after = (1e3 * slowest_seconds(terms[n][name], n) for n in SIZES)
        cells.append(f"`{name}` {after:.3g} ({after / before:.0f}×)")
    print(block := f"{page.machine()}\n\n{', '.join(cells)}.")
    if options.publish:
        page.rewrite(page.DOCS / "prox.md", {"scaling": block})


if __name__ == "__main__":
    main()
