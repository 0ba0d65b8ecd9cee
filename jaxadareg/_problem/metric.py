"""A diagonal metric, in which f curves about equally along every entry of x."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.objective import TracedTerm


class Metric(NamedTuple):
    """Lengths are ‖x/units‖, and slopes ‖units·∇f‖.

    All entries are powers of two from 1 up, so that a change of units is exact.
    """

    scales: PyTree  # as measured, for judging x
    units: PyTree | None  # as the prox can take them, for stepping; None is Euclidean

    @property
    def weights(self) -> PyTree | None:
        """The factor on each entry's step."""
        return None if self.units is None else tree.squares(self.units)

    def step(self, length: Array, grad: PyTree) -> PyTree:
        """The move that a gradient step of this length makes, with the sign of `grad`."""
        return tree.scale(length, tree.times(self.weights, grad))

    def slope(self, stiffness: Array, move: PyTree) -> PyTree:
        """The inverse of `step`, for a length of 1/`stiffness`."""
        return tree.scale(stiffness, self.from_x(self.from_x(move)))

    def from_x(self, move: PyTree) -> PyTree:
        """`move` in the coordinates where the metric is Euclidean."""
        return move if self.units is None else divided(move, self.units)

    def to_x(self, move: PyTree) -> PyTree:
        return tree.times(self.units, move)

    def products(self, unit: Array, *pairs: tuple[PyTree, PyTree]) -> Sequence[PyTree]:
        """The terms of ⟨a, b⟩/unit² for each pair. A unit near their size keeps them in range."""
        # A vector that is in several pairs is scaled once.
        vectors = {id(v): v for pair in pairs for v in pair}
        scaled = {key: tree.scale(1 / unit, self.from_x(v)) for key, v in vectors.items()}
        return [tree.products(scaled[id(a)], scaled[id(b)]) for a, b in pairs]


def metric_of(term: TracedTerm, scales: PyTree) -> Metric:
    return Metric(scales, term.pooled(scales) if term.takes_weights else None)


def divided(x: PyTree, factors: PyTree) -> PyTree:
    return tree.times(jax.tree.map(jnp.reciprocal, factors), x)
