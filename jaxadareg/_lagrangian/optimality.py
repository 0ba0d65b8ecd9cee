"""How well x and its multipliers y meet the optimality conditions, measured afresh.

A round's y lies in ∂h by construction only in exact arithmetic. So both conditions are tested
again, each by a prox whose step is as long as x, which rounding cannot turn into the identity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree, varying
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian.subproblem import Envelope, Outcome, Subproblem
from jaxadareg._linalg.scales import geometric_mean, mean_square
from jaxadareg._problem.coupling import CompositeObjective, Rows, onto_domain
from jaxadareg._problem.metric import divided, metric_of
from jaxadareg._problem.point import in_range, prox_step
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


class Estimate(NamedTuple):
    """A candidate for the answer. Its figures are in the user's units."""

    x: PyTree
    duals: Rows
    smooth_value: Array
    residual: Array
    violation: Array
    force: Array  # the norm of the terms that `residual` is what is left of

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.residual + self.violation)


class Errors(NamedTuple):
    """Each is relative, and has its own rounding added. The scales are in the scaled units."""

    primal: Array
    gap: Array  # that, or what it is worth in φ
    dual: Array
    length: Array  # what `primal` is relative to
    force: Array  # what `dual` is, on the whole

    @property
    def worst(self) -> Array:
        return jnp.maximum(self.gap, self.dual)


class Measures(NamedTuple):
    """Plain norms in the scaled units, by which the rounds are steered."""

    residual: Array
    violation: Array
    length: Array  # of x
    force: Array  # of ∇f or y
    travel: Array  # of x in the round
    dual_travel: Array  # of y
    next_step: Array  # as in `Outcome`
    num_evals: Array


class _Slopes(NamedTuple):
    value: Array
    grad: PyTree
    bent: PyTree  # what H·x counts for, scaled
    num_evals: Array


def ratio(part: Array, whole: Array) -> Array:
    return jnp.where(part == 0, 0, part / tree.as_unit(whole))


def assess(
    problem: CompositeObjective, subproblem: Subproblem, outcome: Outcome, longest: Array
) -> tuple[Estimate, Errors, Measures]:
    """Judge where a round has ended, at the cost of one evaluation or two."""
    coupling, x, (columns, rows, curvature) = problem.coupling, outcome.x, subproblem.scaling
    length, travel = tree.norms(*(divided(v, columns) for v in (x, tree.sub(x, subproblem.centre))))
    multiplier = tree.norm(divided(outcome.duals, rows))
    # An answer of 0 has no scale but the lengths that x has had.
    least_length = tree.epsilon(x) ** 0.5 * longest
    is_zero, length = length < least_length, jnp.maximum(length, least_length)
    value, grad, bent, num_evals = _slopes(problem, subproblem, x, length, multiplier)
    bent = jax.tree.map(lambda v: v + is_zero * least_share(x) * curvature * least_length, bent)
    values = problem.own_value(x), coupling.value(outcome.target)
    energy = tree.dot(*tree.moduli((grad, x))) + jnp.abs(values[0]) + jnp.abs(values[1])

    # Where there is nothing to minimise, the multipliers tend to 0 and never balance.
    is_idle = (energy == 0) & (multiplier < allowed_error(x) * subproblem.penalty * length)
    duals = tree.where(is_idle, tree.zeros_like(outcome.duals), outcome.duals)
    slope = tree.add(grad, coupling.adjoint(x, duals))
    forces, force = _forces(problem, subproblem, x, duals, grad, bent)
    stiffness = in_range(jnp.maximum(curvature, ratio(force, length)))
    stiffness = jnp.where(length > 0, stiffness, subproblem.penalty)
    dual = _dual_error(problem, subproblem, x, slope, forces, stiffness, length)

    image = coupling.forward(x)
    miss = _beyond_rounding(image, outcome.target)
    again = Envelope(coupling.term, duals, rows, stiffness).split(image).target
    violation, scaled_violation, fresh_violation = tree.norms(
        tree.sub(image, outcome.target),
        *(tree.times(rows, v) for v in (miss, _beyond_rounding(image, again))),
    )
    # An offset inflates x, but not the way that the forces can move it.
    reach = jnp.clip(3 * force / tree.as_unit(curvature), least_share(x) * length, length)
    reach = jnp.where(force > 0, reach, length)
    primal = ratio(jnp.maximum(scaled_violation, fresh_violation) + tree.epsilon(x) * length, reach)

    # Large multipliers that cancel make a small violation a large error in φ.
    at_image = coupling.value(onto_domain(coupling.term, image, None))
    gap = tree.dot(*tree.moduli((duals, miss))) + jnp.abs(at_image - values[1])
    worth = jnp.clip(10 * jnp.abs(value + sum(values)), 10 * least_share(x) * energy, energy)
    worth = jnp.maximum(worth, jnp.where(is_zero, 1, least_share(x)) * force * reach)
    gap = jnp.maximum(primal, jnp.where(energy > 0, ratio(gap, worth), 0))

    left = tree.add(slope, outcome.subgrad)
    residual, scaled_residual, gradient, plain_force = tree.norms(
        left, tree.times(columns, left), tree.times(columns, grad), divided(forces, columns)
    )
    residual = jnp.where(is_idle & (dual == 0), 0, residual + outcome.slack[0])
    residual = jnp.where(jnp.isfinite(value), residual, jnp.inf)
    strongest = jnp.maximum(jnp.maximum(gradient, multiplier), force)
    norms = scaled_residual + outcome.slack[1], scaled_violation, length
    return (
        Estimate(x, duals, value, residual, violation, plain_force),
        Errors(primal, gap, dual, reach, force),
        Measures(*norms, strongest, travel, subproblem.penalty * scaled_violation, outcome.next_step, num_evals),
    )


def _beyond_rounding(image: Rows, target: Rows) -> Rows:
    """Kx − z. A row that lies far beyond x's size and moves freely leaves only its rounding."""
    rounding = 2 * tree.epsilon(image)
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.abs(a - b) <= rounding * jnp.abs(b), 0, a - b), image, target
    )


def _slopes(
    problem: CompositeObjective, subproblem: Subproblem, x: PyTree, length: Array, multiplier: Array
) -> _Slopes:
    """Where nothing binds ∇f vanishes, and H·x shows its terms. An x that runs away has none."""
    (columns, _, curvature), share = subproblem.scaling, least_share(x)

    def evaluate(now: _Slopes) -> _Slopes:
        is_first = now.num_evals == 0
        value, grad = problem.plain.value_and_grad(
            tree.scale(jnp.where(is_first, 1, 1 - _SHRINK), x)
        )
        bent = tree.moduli(tree.times(columns, tree.sub(now.grad, grad)))
        bent = jax.tree.map(lambda v: jnp.where(v < jnp.inf, v * (share / _SHRINK), 0), bent)
        found = tree.where(is_first, (value, grad, now.bent), (now.value, now.grad, bent))
        return _Slopes(*found, now.num_evals + 1)  # type: ignore[call-arg]

    most = jnp.where(share * curvature * length > multiplier, 2, 1)
    first = _Slopes(jnp.zeros_like(length), x, tree.zeros_like(columns), jnp.int32(0))
    found = varying.while_loop(lambda now: now.num_evals < most, evaluate, first)
    # Beside a large misfit, the rounding of an x near 0 is no error.
    misfit = jnp.sqrt(jnp.abs(found.value)) * jnp.sqrt(curvature / tree.size(x))
    least = ON_FLOOR * tree.epsilon(x) * misfit / targets_for(x).error
    return found._replace(bent=jax.tree.map(lambda v: v + least, found.bent))


def _forces(
    problem: CompositeObjective,
    subproblem: Subproblem,
    x: PyTree,
    duals: Rows,
    grad: PyTree,
    bent: PyTree,
) -> tuple[PyTree, Array]:
    """The size of the terms that balance in each entry, and their norm without the outliers."""
    columns, rows, curvature = subproblem.scaling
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
    forces = jax.tree.map(lambda c, p: jnp.maximum(c, unit * jnp.sqrt(p)), costs, pushes)
    # A gradient that curvature can cancel is no cost, and must not make the others look huge.
    cancelled = least_share(x) * curvature * tree.norm(divided(x, columns)) / root
    most = _OUTLIER * geometric_mean(jax.tree.map(lambda c: c + cancelled, costs), jnp.inf)
    force = tree.norm(jax.tree.map(lambda c, v: jnp.where(c > most, most, v), costs, forces))
    return jax.tree.map(lambda v: jnp.maximum(v, force / root), forces), force


def _dual_error(
    problem: CompositeObjective,
    subproblem: Subproblem,
    x: PyTree,
    slope: PyTree,
    forces: PyTree,
    stiffness: Array,
    length: Array,
) -> Array:
    """The gradient mapping of the Lagrangian, entry by entry beside the `forces`."""
    (columns, _, curvature), root = subproblem.scaling, tree.size(x) ** 0.5
    metric = metric_of(problem.plain.term, columns)
    mapping = prox_step(problem.plain.term, metric, x, slope, stiffness).mapping
    left = tree.moduli(tree.times(columns, metric.slope(stiffness, mapping)))
    rounding = tree.epsilon(x) * curvature * length / (2 * root)
    return tree.norm(jax.tree.map(lambda r, f: ratio(r + rounding, f), left, forces)) / root
