"""The two maps of which a solution is a fixed point: w = prox(w − t·field(w)).

For a plain problem w is x, and the field is ∇f. With terms on Kx, w is (x, y). The field is then
the gradient of the Lagrangian f(x) + ⟨y, Kx⟩ with the sign of its y part turned, and the prox on y
is that of the conjugate of h.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.coupling import CompositeObjective
from jaxadareg._problem.metric import divided
from jaxadareg._problem.objective import Objective, twice_differentiable

AnyObjective = Objective | CompositeObjective


def gradient(objective: AnyObjective, w: PyTree) -> PyTree:
    """Its derivative is symmetric."""
    if isinstance(objective, Objective):
        return twice_differentiable(objective.smooth)(w)[2]
    (x, y), coupling = w, objective.coupling
    return tree.add(gradient(objective.plain, x), coupling.adjoint(x, y)), coupling.forward(x)


def prox(objective: AnyObjective, u: PyTree, step: Array, weights: PyTree | None) -> PyTree:
    if isinstance(objective, Objective):
        return objective.term.prox(u, step, weights if objective.term.takes_weights else None)
    assert weights is not None
    target = _target(objective, u[1], step, weights[1])
    y = tree.add_scaled(u[1], -step, tree.times(weights[1], target))  # Moreau's identity
    return prox(objective.plain, u[0], step, weights[0]), y


def smoothed(objective: AnyObjective, u: PyTree, output: PyTree, share: Array) -> PyTree:
    """The `output` of `prox` at `u`, with each term's prox moved by `share` towards the identity.

    Its derivative J becomes (1 − share)·J + share·I. By Moreau's identity, y then moves towards 0.
    """
    if isinstance(objective, Objective):
        return tree.add_scaled(tree.scale(1 - share, output), share, u)
    return smoothed(objective.plain, u[0], output[0], share), tree.scale(1 - share, output[1])


def _target(objective: CompositeObjective, u: PyTree, step: Array, weights: PyTree) -> PyTree:
    source = tree.scale(1 / step, divided(u, weights))
    return objective.coupling.term.prox(source, 1 / step, jax.tree.map(jnp.reciprocal, weights))


def lagrangian(
    objective: AnyObjective, w: PyTree, grad: PyTree, u: PyTree, step: Array, weights: PyTree | None
) -> Array:
    """A function that, with all but `objective` fixed, changes as the optimal value does.

    A set that moves has no derivative of its own, but it carries the prox's output along.
    """
    if isinstance(objective, Objective):
        moved = prox(objective, u, step, weights)
        return objective.value_and_grad(w)[0] + objective.term.value(moved) + tree.dot(grad, moved)
    assert weights is not None
    (x, y), target = w, _target(objective, u[1], step, weights[1])
    plain = lagrangian(objective.plain, x, grad[0], u[0], step, weights[0])
    miss = tree.sub(objective.coupling.forward(x), target)
    return plain + objective.coupling.term.value(target) + tree.dot(y, miss)
