"""A few solves that between them hold every term, and every way to solve. None is ever run."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxadareg as jar
from benchmarks.problems import least_squares
from jaxadareg import prox
from tests.prox.catalogue import Entry

# These have code of their own for a step that differs between entries, which only a leaf of a
# `Separable` reaches. The rest share one leaf, since each leaf adds much to the compiling.
_OWN_LEAF = "Simplex-axis", "BoxHyperplane", "SparseGroup"


class Solve(NamedTuple):
    run: Callable[[Any], jar.Solution]
    inputs: Any  # all of them get batched and differentiated


class OnSlices(prox.Term):
    """Each term on its own slice of a vector."""

    def __init__(self, terms: list[prox.Term], shapes: tuple[tuple[int, ...], ...]) -> None:
        self.terms, self.shapes = terms, shapes

    def _parts(self, x: Array) -> list[tuple[prox.Term, Array]]:
        slices = jnp.split(x, np.cumsum([np.prod(shape) for shape in self.shapes])[:-1])
        return list(zip(self.terms, map(jnp.reshape, slices, self.shapes), strict=True))

    def prox(self, x: Array, step: Any) -> Array:
        return jnp.concatenate([term.prox(part, step).ravel() for term, part in self._parts(x)])

    def __call__(self, x: Array) -> Array:
        return sum(term(part) for term, part in self._parts(x) if term.has_value)


def _ones(*shape: int) -> np.ndarray:
    return np.ones(shape, np.float32)


def _misfit(x: list[Array], A: Array, b: Array) -> Array:
    return least_squares(jnp.concatenate([leaf.ravel() for leaf in x]), A, b)


def with_terms(entries: Sequence[Entry]) -> Solve:
    apart = [entry for entry in entries if entry.name in _OWN_LEAF]
    joined = [entry for entry in entries if entry.name not in _OWN_LEAF]

    def run(inputs: Any) -> jar.Solution:
        A, b, parameters = inputs
        built = {entry.name: entry.build(*parameters[entry.name]) for entry in entries}
        terms, x0 = [built[e.name] for e in apart], [jnp.zeros(e.shape) for e in apart]
        if joined:
            terms.append(OnSlices([built[e.name] for e in joined], tuple(e.shape for e in joined)))
            x0.append(jnp.zeros(sum(np.prod(e.shape) for e in joined)))
        # The default may hold a further copy of each prox. The other solves have its steps.
        solver = jar.AdaReg(shortcut="momentum")
        return jar.minimize(_misfit, x0, prox.Separable(terms), args=(A, b), solver=solver)

    size = sum(np.prod(entry.shape) for entry in entries)
    parameters = jax.tree.map(np.float32, {entry.name: entry.parameters for entry in entries})
    return Solve(run, (_ones(8, size), _ones(8), parameters))


def lasso() -> Solve:
    def run(args: Any) -> jar.Solution:
        return jar.minimize(least_squares, jnp.zeros(8), prox.L1(0.1), args=args)

    return Solve(run, (_ones(4, 8), _ones(4)))


def linear_model() -> Solve:
    """Wide enough for a working set, and tall enough for its Gram matrix."""
    model = jar.LinearModel(lambda z, y: jnp.mean(jax.nn.softplus(-y * z)), intercept=True)

    def run(args: Any) -> jar.Solution:
        return jar.minimize(model, (jnp.zeros(1024), 0.0), prox.L1((0.1, 0.0)), args=args)

    return Solve(run, (_ones(1024, 1024), _ones(1024)))


def quadratic_program() -> Solve:
    def run(inputs: Any) -> jar.Solution:
        *args, K, upper = inputs
        rows = jar.Composite(prox.Box(-jnp.inf, upper), K)
        x0, term = jnp.zeros(16), prox.NonNegative()
        return jar.minimize(least_squares, x0, term, args=tuple(args), composite=rows)

    return Solve(run, (_ones(32, 16), _ones(32), _ones(8, 16), _ones(8)))


def denoising() -> Solve:
    """Too large for the dense linear algebra that the quadratic program gets."""

    def run(inputs: Any) -> jar.Solution:
        noisy, weight = inputs
        edges = jar.total_variation(weight)
        return jar.minimize(lambda x: jnp.sum((x - noisy) ** 2), noisy, composite=edges)

    return Solve(run, (_ones(64, 64), _ones()))


OTHERS = {"LinearModel": linear_model, "QP": quadratic_program, "total variation": denoising}
