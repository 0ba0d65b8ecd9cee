"""The least factor at which a penalty holds all that it can, where a path starts.

One solve with an overwhelming factor fits what is left free, such as an intercept. The factor is
then the dual norm of the slope there. With terms on Kx that slope depends on multipliers which are
not unique, so it only bounds the factor. Further solves then probe for it from below, and take the
place of the prox in Dinkelbach's method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._diff.implicit import Context, solution_of
from jaxadareg._diff.optimality_map import AnyObjective
from jaxadareg._jax import tree
from jaxadareg._jax.packing import unpack
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.dual_norm import holding_factor, lower_bound, steepest_direction
from jaxadareg._problem.factor import with_factor
from jaxadareg._problem.objective import Objective, TracedTerm
from jaxadareg.prox._numerics import polished

PROBES = 12
# Until a probe has moved x, each is this many times lower than the last.
_DESCENT = 3


class Witness(NamedTuple):
    """A solve from which the factor is read."""

    x: PyTree
    duals: PyTree
    factor: Array
    context: Context


class FactorSearch(NamedTuple):
    held: Witness
    probe: Witness  # the best, or `held` if none has moved x
    direction: PyTree  # in which x leaves `held`, unpacked
    largest: Array  # from the best probe, or else the bound from above
    has_moved: Array
    next_factor: Array


def begun(objective: AnyObjective, norm: TracedTerm, held: Witness) -> FactorSearch:
    """After the solve with the overwhelming factor."""
    pull = _pull(objective, held.x, held.duals)
    direction = steepest_direction(norm, pull)
    bound = lower_bound(norm, pull, direction)
    # Constraints that keep the penalty from 0 have multipliers as large as the factor.
    is_held = (bound < holding_factor(pull) ** 0.75) & jnp.isfinite(tree.norm(pull))
    bound = jnp.where(norm.is_valid & is_held, bound, jnp.nan)
    held = held._replace(factor=2 * bound)  # It holds x as well, and magnifies no rounding.
    return FactorSearch(held, held, direction, bound, jnp.bool_(False), bound / _DESCENT)


def probed(
    objective: AnyObjective, norm: TracedTerm, search: FactorSearch, probe: Witness
) -> FactorSearch:
    """A probe stays a little below the best bound, so that x moves by more than its error."""
    margin = max(1e-4, 30 * tree.epsilon(probe.x) ** 0.5)
    direction = unpack(tree.sub(probe.x, search.held.x))
    bound = lower_bound(norm, _pull(objective, search.held.x, probe.duals), direction)
    bound = jnp.minimum(bound, search.held.factor / 2)
    has_moved = probe.context.is_solved & (bound > (1 + margin / 2) * probe.factor)
    better = FactorSearch(search.held, probe, direction, bound, has_moved, (1 - margin) * bound)
    lower = jnp.where(search.has_moved, probe.factor, probe.factor / _DESCENT)
    return tree.where(has_moved, better, search._replace(next_factor=lower))


def differentiable_factor(objective: AnyObjective, norm: TracedTerm, search: FactorSearch) -> Array:
    """`search.largest`, with its derivatives. At a maximum, the direction's own do not count."""

    def point_of(witness: Witness) -> tuple[PyTree, PyTree]:
        own = with_factor(objective, witness.factor, False)
        if isinstance(own, Objective):
            return solution_of(own, witness.x, witness.context), ()
        return solution_of(own, witness[:2], witness.context)

    (held, duals), direction = point_of(search.held), search.direction
    if not isinstance(objective, Objective):  # The terms on Kx bend the direction.
        x, duals = point_of(search.probe)
        move = unpack(tree.sub(x, held))
        direction = tree.add(direction, tree.sub(move, lax.stop_gradient(move)))
    return polished(lower_bound(norm, _pull(objective, held, duals), direction), search.largest)


def _pull(objective: AnyObjective, x: PyTree, duals: PyTree) -> PyTree:
    """The force that the penalty must withstand, unpacked."""
    slope = objective.smooth(x)[2]
    if not isinstance(objective, Objective):
        slope = tree.add(slope, objective.coupling.adjoint(x, duals))
    return unpack(tree.scale(-1, slope))
