"""The terms that balance at a solution, beside which what is left of their sum is measured.

All is in the scaled units. Neither a huge cost nor an x or y that runs away makes them large.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree, varying
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian.scaling import Scaling
from jaxadareg._linalg.scales import geometric_mean, mean_square
from jaxadareg._problem.coupling import CompositeObjective, Rows
from jaxadareg._problem.metric import divided
from jaxadareg._stop.accuracy import ON_FLOOR, targets_for

# x is shrunk by this share to find H·x.
_SHRINK = 1 / 16
# A cost of more than this many times the typical one counts only for its own entry.
_OUTLIER = 100


def allowed_error(x: PyTree) -> float:
    """In the conditions: a tenth of that in x."""
    return targets_for(x).error / 10


def least_share(x: PyTree) -> float:
    """A scale that vanishes at the solution counts for this share of the next larger one."""
    return allowed_error(x) ** 0.5


class Slopes(NamedTuple):
    value: Array
    grad: PyTree
    bent: PyTree  # what H·x counts for, scaled
    num_evals: Array


class Forces(NamedTuple):
    by_entry: PyTree  # the largest term, or a typical one
    total: Array  # their norm, without the outliers


def slopes_at(
    problem: CompositeObjective, scaling: Scaling, x: PyTree, length: Array, multiplier: Array
) -> Slopes:
    """Where nothing binds ∇f vanishes, and H·x shows its terms. An x that runs away has none."""
    (columns, _, curvature), share = scaling, least_share(x)

    def evaluate(now: Slopes) -> Slopes:
        is_first = now.num_evals == 0
        value, grad = problem.plain.value_and_grad(
            tree.scale(jnp.where(is_first, 1, 1 - _SHRINK), x)
        )
        bent = tree.moduli(tree.times(columns, tree.sub(now.grad, grad)))
        bent = jax.tree.map(lambda v: jnp.where(v < jnp.inf, v * (share / _SHRINK), 0), bent)
        found = tree.where(is_first, (value, grad, now.bent), (now.value, now.grad, bent))
        return Slopes(*found, now.num_evals + 1)  # type: ignore[call-arg]

    most = jnp.where(share * curvature * length > multiplier, 2, 1)
    first = Slopes(jnp.zeros_like(length), x, tree.zeros_like(columns), jnp.int32(0))
    found = varying.while_loop(lambda now: now.num_evals < most, evaluate, first)
    # Beside a large misfit, the rounding of an x near 0 is no error.
    misfit = jnp.sqrt(jnp.abs(found.value)) * jnp.sqrt(curvature / tree.size(x))
    least = ON_FLOOR * tree.epsilon(x) * misfit / targets_for(x).error
    return found._replace(bent=jax.tree.map(lambda v: v + least, found.bent))


def forces_at(
    problem: CompositeObjective,
    scaling: Scaling,
    x: PyTree,
    duals: Rows,
    grad: PyTree,
    bent: PyTree,
    of_terms: Array,
) -> Forces:
    """`of_terms` is about the norm of the slopes of Ψ and h, or infinite if that is unknown."""
    columns, rows, curvature = scaling
    unit, root = tree.as_unit(tree.norm(divided(duals, rows))), tree.size(x) ** 0.5
    pushes = mean_square(
        columns,
        lambda y: problem.coupling.adjoint(x, y),
        tree.scale(1 / unit, tree.moduli(duals)),
        duals,
        jnp.int32(0),
    )
    least = tree.norm(bent) / root
    costs = jax.tree.map(lambda g: jnp.maximum(jnp.abs(g), least), tree.times(columns, grad))
    # Multipliers can grow without end along redundant rows, where they only cancel each other.
    strongest = (tree.norm(costs) + of_terms) / (root * least_share(x))
    pushes = jax.tree.map(lambda p: jnp.fmin(unit * jnp.sqrt(p), strongest), pushes)
    forces = jax.tree.map(jnp.maximum, costs, pushes)
    # A gradient that curvature can cancel is no cost, and must not make the others look huge.
    cancelled = least_share(x) * curvature * tree.norm(divided(x, columns)) / root
    most = _OUTLIER * geometric_mean(jax.tree.map(lambda c: c + cancelled, costs), jnp.inf)
    force = tree.norm(jax.tree.map(lambda c, v: jnp.where(c > most, most, v), costs, forces))
    return Forces(jax.tree.map(lambda v: jnp.maximum(v, force / root), forces), force)
