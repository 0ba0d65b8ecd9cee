"""The error of x, measured by Newton's correction, which also polishes x.

Conjugate gradients work on the correction and not on x, so they see below x's rounding. The rules
are those of iterative refinement in LAPACK: a correction that fails to shrink ends it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import NEVER, once_if
from jaxadareg._jax.tree import PyTree
from jaxadareg._linalg.conjugate_gradient import Goal, Linear, assumed_curvature
from jaxadareg._linalg.newton_system import NewtonSystem
from jaxadareg._linalg.scales import geometric_mean
from jaxadareg._problem.metric import Metric, divided
from jaxadareg._problem.objective import Objective
from jaxadareg._problem.point import Evaluation, Point, certify, linearized_prox, value_noise
from jaxadareg._stop.accuracy import MANY, ON_FLOOR, Flattest, Survey, targets_for

# An entry counts for no less than this share of the largest, or those that tend to 0 would rule.
_LEAST_ENTRY = 1e-5
# In rounded arithmetic, conjugate gradients can take this many products for each free direction.
_PRODUCTS = 20


class Inquiry(NamedTuple):
    """What stays the same while x is refined."""

    objective: Objective
    metric: Metric
    seen: Survey
    tolerance: Array
    spent: Array  # evaluations
    max_evals: Array | int


class Linearized(NamedTuple):
    """A proximal gradient step from x, to first order."""

    x: PyTree
    source: PyTree  # x − ∇f(x)/L
    mapping: PyTree  # x − prox(source)
    free: Linear  # J, the derivative of the prox
    hessian: Linear


class Correction(NamedTuple):
    source: PyTree  # whose prox is the corrected x
    error: Array
    size: Array  # of the correction: 0 if it has failed to shrink, ∞ if it must not be followed
    is_solved: Array
    is_cut_short: Array
    least: Flattest
    products: Array


class Refinement(NamedTuple):
    point: Point  # the lowest so far
    last: Correction
    free: PyTree  # J times a noise, which shows the face of Ψ that x is on
    small_count: Array  # of corrections in a row, where one that is ten times smaller counts twice
    is_right: Array
    goes_on: Array
    num_evals: Array


def refined(inquiry: Inquiry, point: Point, least: Flattest, is_due: Array) -> Refinement:
    """`point` after as many corrections as show it to be right, or as do it any good."""
    unknown, no = jnp.full_like(least.curvature, jnp.inf), jnp.bool_(False)
    source = tree.sub(point.x, inquiry.metric.step(1 / inquiry.seen.stiffness, point.grad))
    blank = Correction(source, unknown, unknown, no, no, least, jnp.int32(0))
    first = Refinement(
        point, blank, tree.zeros_like(point.x), jnp.int32(0), no, is_due, inquiry.spent
    )
    return varying.while_loop(lambda now: now.goes_on, functools.partial(_refine, inquiry), first)


def _refine(inquiry: Inquiry, now: Refinement) -> Refinement:
    """Evaluate f where the last correction leads, and find the next one there if it is needed."""
    _, metric, seen, tolerance, spent, max_evals = inquiry
    L, last, is_first = seen.stiffness, now.last, now.num_evals == spent
    reached, step = _linearized(inquiry, now, is_first)
    x, (trial, is_lower) = reached.x, _compared(reached, metric, L, now.point)
    free = metric.from_x(step.free(metric.to_x(tree.noise_like(x))))
    has_moved = tree.maxima(tree.moduli(tree.sub(free, now.free)))[0] > 0.25

    # On another face, or on the rounding floor, one correction can be small by chance.
    is_right = is_lower & (now.small_count >= jnp.where(has_moved, 3, 2))
    is_right &= trial.residual <= tolerance
    # Until the corrections are small, the steps find the right face for less.
    goes_on = is_first | (is_lower & ((now.small_count > 0) | ~has_moved))
    goes_on &= ~is_right & (last.size > 0) & ((budget := max_evals - now.num_evals - 4) > 0)
    # A face is searched for hidden directions once.
    known, is_searched = last.least.on_face(free, has_moved), last.is_solved & ~has_moved
    least = known.curvature
    assumed = jnp.where(is_searched, least / 10, jnp.minimum(least, assumed_curvature(x)))

    def corrected(_: Correction) -> Correction:
        return _correction(inquiry, step, free, budget, known, assumed)

    new = once_if(goes_on, corrected, last._replace(products=jnp.int32(0)))
    is_small, is_tiny = (new.error <= share * targets_for(x).error for share in (1, 0.1))
    has_shrunk = (new.size < last.size / 2) | (is_small & (now.small_count < 3))
    return Refinement(
        point=tree.where(is_lower & ~is_first, trial, now.point),
        last=new._replace(size=jnp.where(has_shrunk, new.size + jnp.finfo(L.dtype).tiny, 0)),
        free=free,
        small_count=jnp.where(is_small, now.small_count + 1 + is_tiny.astype(jnp.int32), 0),
        is_right=is_right,
        goes_on=goes_on & (has_shrunk | is_small),
        num_evals=now.num_evals + 1 + new.products,
    )


def _linearized(
    inquiry: Inquiry, now: Refinement, is_first: Array
) -> tuple[Evaluation, Linearized]:
    """J is taken where the last correction leads, as in Newton's method on Robinson's normal map.

    A step from x would feel the rounding of x, and could hold again an entry that has been freed.
    """
    objective, metric, L = inquiry.objective, inquiry.metric, inquiry.seen.stiffness
    corrected, pull, free = linearized_prox(objective.term, metric, now.last.source, L)
    x = tree.where(is_first, now.point.x, corrected)
    value, grad, hessian = objective.linearized(x, metric.scales)
    slope = metric.step(1 / L, grad)
    normal = tree.add(slope, pull)
    # The first source is itself the step from x.
    mapping = tree.where(is_first, normal, free(normal))
    reached = Evaluation(x, value, grad, metric.slope(L, tree.sub(now.last.source, x)))
    return reached, Linearized(x, tree.sub(x, slope), mapping, free, hessian)


def _compared(reached: Evaluation, metric: Metric, L: Array, old: Point) -> tuple[Point, Array]:
    """The point, and whether convexity shows φ to be no higher there than at `old`."""
    unit, pull = tree.as_unit(old.size), metric.step(1 / L, reached.subgrad)
    terms = metric.products(unit, (pull, tree.sub(reached.x, old.x)))
    trial, (rise_of_psi,), _ = certify(reached, metric, L, unit, *terms)
    rise = trial.value - old.value + L * unit * rise_of_psi * unit
    return trial, trial.is_finite & (rise <= value_noise(old, L))


def _correction(
    inquiry: Inquiry, step: Linearized, free: PyTree, budget: Array, known: Flattest, assumed: Array
) -> Correction:
    x, metric, seen, allowed = step.x, inquiry.metric, inquiry.seen, targets_for(step.x).error
    entries = tree.moduli(divided(x, metric.scales))
    typical, count, directions = _typical(entries, free)
    # Beside a large misfit, the rounding of an x near 0 is no error. On a ramp the slope sets it.
    misfit = seen.misfit * jnp.sqrt(seen.curvature / seen.stiffness)
    typical += ON_FLOOR * tree.epsilon(x) * misfit / allowed / jnp.sqrt(count)
    most = jnp.where(
        directions > MANY, jnp.maximum(2 * inquiry.spent, MANY), _PRODUCTS * (directions + 5)
    )
    goal = Goal(
        residual=jnp.inf,
        error=allowed * typical * jnp.sqrt(count),
        # Beyond this the error is too large, whichever entries the correction lies in.
        large=allowed * (tree.maxima(entries)[0] + typical) * jnp.sqrt(count),
        rounding=ON_FLOOR * tree.epsilon(x) * (seen.length + misfit),
        stray=ON_FLOOR * tree.epsilon(x) * misfit,
        budget=jnp.minimum(most, budget),
        assumed=assumed,
    )
    system = NewtonSystem(
        free=lambda v: metric.from_x(step.free(metric.to_x(v))),
        hessian=lambda v: metric.to_x(step.hessian(metric.to_x(v))),
        step=1 / seen.stiffness,
        scales=metric.from_x(metric.scales),
    )
    found, change = system.correction(tree.scale(-1, metric.from_x(step.mapping)), goal)

    moves, unit = tree.moduli(divided(metric.to_x(found.x), metric.scales)), tree.as_unit(typical)
    shares = jax.tree.map(lambda m, v: jnp.where(m == 0, 0, m / (v + typical)), moves, entries)
    in_units = tree.scale(1 / unit, (moves, divided(step.mapping, metric.scales)))
    error, size, step_size = map(jnp.sqrt, tree.sums(*tree.squares((shares, *in_units))))
    least = jnp.minimum(known.curvature, found.least)
    error = jnp.maximum(error, found.residual / unit / least)  # for what the solve has left
    # The correction is the prox step plus a change, which cancels it if it is far too long.
    error += tree.epsilon(x) * step_size
    # The residual has its own rounding, of which a sum over the data leaves about a tenth.
    rounding = tree.epsilon(x) / 10
    error = (error + rounding * (seen.length / unit)) / jnp.sqrt(count) + rounding / jnp.sqrt(least)
    is_cut_short = ~found.is_found & (found.products >= most) & (directions > MANY)
    return Correction(
        source=tree.add(step.source, metric.to_x(change)),
        error=jnp.where(
            found.is_found | (error > allowed) & ~is_cut_short, error, jnp.maximum(error, 1)
        ),
        # A gradient step that outruns x shows `seen` to be wrong, so this one is not followed.
        size=jnp.where(unit * step_size > seen.length + misfit, jnp.inf, unit * size),
        is_solved=found.is_found,
        is_cut_short=is_cut_short,
        least=known._replace(curvature=least),
        products=found.products,
    )


def _typical(entries: PyTree, free: PyTree) -> tuple[Array, Array, Array]:
    """The geometric mean and the number of the non-zero entries, and the trace of J, roughly."""
    least = _LEAST_ENTRY * tree.maxima(entries)[0]
    ones = tree.support(entries)
    count, trace = tree.sums(ones, tree.squares(free))
    raised = tree.times(ones, jax.tree.map(lambda v: jnp.maximum(v, least), entries))
    directions = jnp.fmin(trace, NEVER // (2 * _PRODUCTS)).astype(jnp.int32)
    return geometric_mean(raised, 0), jnp.maximum(count, 1), directions
