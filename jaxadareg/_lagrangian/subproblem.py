"""The augmented Lagrangian, which makes h(Kx) smooth through the prox of h."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import decided
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian.scaling import Scaling
from jaxadareg._problem.coupling import CompositeObjective, Rows
from jaxadareg._problem.metric import divided
from jaxadareg._problem.objective import Objective, TracedTerm
from jaxadareg._problem.point import pull_of
from jaxadareg._problem.staging import stage


class Split(NamedTuple):
    """The argument of a term, the z that stands in for it, and multipliers in ∂term(z)."""

    image: PyTree
    target: PyTree
    duals: PyTree

    @property
    def violation(self) -> PyTree:
        return tree.sub(self.image, self.target)


class Envelope(NamedTuple):
    """v ↦ min_z term(z) + ⟨duals, v − z⟩ + penalty·‖rows·(v − z)‖²/2."""

    term: TracedTerm
    duals: PyTree
    rows: PyTree
    penalty: Array

    def _prox_inputs(self, image: PyTree) -> tuple[PyTree, Array, PyTree | None]:
        weights = jax.tree.map(lambda row: 1 / (row * row), self.rows)
        source = tree.add_scaled(image, 1 / self.penalty, tree.times(weights, self.duals))
        return source, 1 / self.penalty, weights if self.term.takes_weights else None

    def _force(self, stretch: PyTree) -> PyTree:
        return tree.times(tree.scale(self.penalty, tree.squares(self.rows)), stretch)

    def split(self, image: PyTree) -> Split:
        """Its multipliers are the gradient."""
        source, *steps = self._prox_inputs(image)
        source = decided(source)
        target = self.term.prox(source, *steps)  # type: ignore[arg-type]
        return Split(image, target, self._force(tree.sub(source, target)))

    def linearized(self, image: PyTree) -> tuple[Split, Callable[[PyTree], PyTree]]:
        """`split` with all the digits of its multipliers, and the product with the Hessian."""
        source, step, weights = self._prox_inputs(image)
        target, linear = self.term.linearized(source, step, weights)

        def bend(change: PyTree) -> PyTree:
            return self._force(tree.sub(change, linear(change, jnp.zeros_like(step))))

        return Split(image, target, self._force(pull_of(source, target, step, linear))), bend

    def moved(self, image: PyTree, change: PyTree, softer: Array) -> Split:
        """`split` at `image` + `change`, for a change that may lie below the image's rounding.

        A prox with the `softer` penalty, which rounds less, makes the multipliers a subgradient.
        """
        parts, bend = self.linearized(image)
        force = bend(change)
        stretch = divided(force, tree.scale(self.penalty, tree.squares(self.rows)))
        soft = self._replace(duals=tree.add(parts.duals, force), penalty=softer)
        return soft.linearized(tree.add(parts.target, tree.sub(change, stretch)))[0]


class Subproblem(NamedTuple):
    """minₓ f(x) + Ψ(x) + (the envelope of h)(Kx) + damping·‖(x − centre)/D‖²/2."""

    centre: PyTree
    duals: Rows  # y
    scaling: Scaling
    penalty: Array  # ρ
    damping: Array

    def envelope(self, problem: CompositeObjective) -> Envelope:
        return Envelope(problem.coupling.term, self.duals, self.scaling.rows, self.penalty)

    def own_envelope(self, problem: CompositeObjective, subgrad: PyTree) -> Envelope:
        """That of Ψ, with `subgrad` as its multipliers."""
        term, columns = problem.plain.term, self.scaling.columns
        units = term.pooled(columns) if term.takes_weights else tree.real_ones_like(columns)
        return Envelope(term, subgrad, jax.tree.map(jnp.reciprocal, units), self.penalty)


class Outcome(NamedTuple):
    """Where a cycle has ended."""

    x: PyTree  # an output of the prox of Ψ
    anchor: PyTree  # where the multipliers balance, which Newton's steps leave outside Ψ's domain
    target: Rows
    duals: Rows
    # The cycle knows a ξ in ∂Ψ(x) that is within `slack` of `subgrad`: plainly, and scaled.
    subgrad: PyTree
    slack: tuple[Array, Array]
    next_step: Array  # the scaled length of Newton's, or ∞
    has_arrived: Array
    num_evals: Array
    num_steps: Array


def as_objective(problem: CompositeObjective, subproblem: Subproblem) -> Objective:
    coupling, (centre, duals, scaling, _, damping) = problem.coupling, subproblem

    def smooth(x: PyTree) -> tuple[Array, None, PyTree]:
        value, grad = problem.plain.value_and_grad(x)
        parts = subproblem.envelope(problem).split(coupling.forward(x))
        move = tree.sub(x, centre)
        pull = tree.scale(damping, divided(move, tree.squares(scaling.columns)))
        grad = tree.add(tree.add(grad, pull), coupling.adjoint(x, parts.duals))
        if not coupling.term.has_value:
            # Differences of so large a value are all rounding, so the steps go by gradients alone.
            return 0 * value + jnp.finfo(value.dtype).max ** 0.75, None, grad
        work = tree.dot(tree.add(duals, parts.duals), parts.violation) + tree.dot(pull, move)
        return value + coupling.value(parts.target) + work / 2, None, grad

    return Objective(stage(smooth, centre), problem.plain.term, False)
