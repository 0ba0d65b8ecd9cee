"""When the cycles end: the conditions hold at the best estimate, and x has settled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian.forces import allowed_error
from jaxadareg._lagrangian.optimality import Errors, Estimate, Measures, ratio
from jaxadareg._problem.metric import divided
from jaxadareg._stop.accuracy import ON_FLOOR, targets_for
from jaxadareg._stop.request import Tolerances

# The way that x goes while the error falls by this factor shows how sensitive x is to the error.
_STAGE = 10
# After success, the cycles may go on for this share of the work so far, and this many entries.
_POLISH_SHARE, _POLISH_WORK = 8, 10**5
# The cycles have stalled after this many without progress, or this many if they only polish.
_PATIENCE, _POLISH_PATIENCE = 12, 2
_PROGRESS = 0.7


def polished_error(x: PyTree) -> float:
    """The error that is aimed for where it comes cheaply."""
    return max(1e-12, 16 * tree.epsilon(x))


class Verdict(NamedTuple):
    estimate: Estimate
    excess: Array  # the largest ratio of an error to what the stop allows
    tolerance: Array  # of the residual
    error: Array  # of x


class Record(NamedTuple):
    """What the cycles have shown."""

    best: Verdict
    longest: Array  # of the x that have been the best
    error: Array  # in the conditions, at the last progress
    landmark: PyTree  # x at the start of this stage
    landmark_error: Array
    sensitivity: Array  # the relative way of x in a stage, over the error at its start
    idle_cycles: Array
    polish_end: Array  # a count of evaluations, or 0 before success


def no_record(start: Estimate) -> Record:
    zero, none = jnp.zeros_like(start.residual), jnp.int32(0)
    unknown = zero + jnp.inf
    return Record(
        Verdict(start, unknown, zero, unknown), zero, unknown, start.x, unknown, zero, none, none
    )


def judge(
    tolerances: Tolerances,
    record: Record,
    estimate: Estimate,
    errors: Errors,
    seen: Measures,
    columns: PyTree,
) -> tuple[Record, Verdict]:
    error, allowed = errors.worst, targets_for(estimate.x).error
    way = ratio(tree.norm(divided(tree.sub(estimate.x, record.landmark), columns)), errors.length)
    is_stage = _STAGE * error <= record.landmark_error
    is_known = is_stage & (record.landmark_error < jnp.inf)
    sensitivity = jnp.fmax(
        jnp.where(is_known, 0.5, 1) * record.sensitivity,
        ratio(jnp.minimum(way, 1), record.landmark_error),
    )
    new = _verdict(tolerances, estimate, errors, _x_error(estimate, errors, seen, sensitivity))

    # A success that x has since left was none.
    is_void = tolerances.is_default & (seen.travel > 10 * allowed * errors.length)
    is_void &= error <= allowed
    is_best = (new.excess < record.best.excess) | (is_void & (record.best.excess <= 1))
    is_best |= record.best.excess == jnp.inf
    has_progressed = (error < _PROGRESS * record.error) | (seen.travel > 0.1 * seen.length)
    return Record(
        best=tree.where(is_best, new, record.best),
        longest=jnp.where(is_best, jnp.fmax(record.longest, seen.length), record.longest),
        error=jnp.where(has_progressed, error, record.error),
        landmark=tree.where(is_stage, estimate.x, record.landmark),
        landmark_error=jnp.where(is_stage, error, record.landmark_error),
        sensitivity=jnp.where(is_known, sensitivity, record.sensitivity),
        idle_cycles=jnp.where(has_progressed, 0, record.idle_cycles + 1),
        polish_end=record.polish_end,
    ), new


def _x_error(pair: Estimate, errors: Errors, seen: Measures, sensitivity: Array) -> Array:
    """After a cycle of Newton's, the way that x still moves bounds it from both sides."""
    estimate = sensitivity * errors.worst
    # At the wrong corner x stands still, and only y shows that it will move again.
    of_creep = _STAGE * ratio(seen.travel, errors.length) + ratio(seen.dual_travel, seen.force)
    roundings = max(2 * ON_FLOOR, (tree.size(pair.duals) / tree.size(pair.x)) ** 0.5)  # of all rows
    is_creeping = seen.violation > roundings * tree.epsilon(pair.x) * seen.length
    least = jnp.where(is_creeping, of_creep, ratio(seen.travel, seen.length))
    most = _STAGE * ratio(seen.travel + seen.next_step, seen.length)
    bounded = jnp.maximum(jnp.minimum(estimate, most), least)
    # The solver's cycles are rough, and leave y about half the digits of x.
    of_duals = jnp.where(is_creeping, ratio(seen.dual_travel, errors.force) ** 2, 0)
    rough = jnp.maximum(estimate, of_duals)
    return jnp.maximum(jnp.where(seen.next_step < jnp.inf, bounded, rough), errors.worst)


def allowed_residual(tolerances: Tolerances, x: PyTree, force: Array) -> Array:
    if tolerances.is_default:
        return allowed_error(x) * force
    rtol, atol = (0 if value is None else value for value in tolerances)
    return atol + rtol * force


def _verdict(tolerances: Tolerances, estimate: Estimate, errors: Errors, x_error: Array) -> Verdict:
    """A user's figures may each be `atol` in their own units, plus `rtol` times their terms."""
    x, zero = estimate.x, jnp.zeros_like(x_error)
    rtol, atol = (zero if value is None else value for value in tolerances)
    tolerance = allowed_residual(tolerances, x, estimate.force)
    if tolerances.is_default:
        excess = jnp.maximum(errors.worst / allowed_error(x), x_error / targets_for(x).error)
    else:
        x_error = zero + jnp.inf
        allowed = atol / tree.as_unit(estimate.violation) + rtol / tree.as_unit(errors.gap)
        excess = jnp.where(estimate.violation == 0, 0, 1 / allowed)
    excess = jnp.maximum(excess, ratio(estimate.residual, tolerance))
    return Verdict(estimate, jnp.where(estimate.is_finite, excess, jnp.inf), tolerance, x_error)


def with_polish(
    tolerances: Tolerances, record: Record, num_evals: Array, by_newton: Array
) -> Record:
    """Where the cycles converge fast, as Newton's do, a little more work buys many digits."""
    more = num_evals // _POLISH_SHARE + _POLISH_WORK // tree.size(record.landmark)
    more = jnp.where(by_newton, jnp.maximum(more, num_evals // 2), more)
    end = jnp.where(record.polish_end > 0, record.polish_end, num_evals + more)
    goes_on = record.error > polished_error(record.landmark)
    goes_on &= tolerances.is_default & (record.idle_cycles < _POLISH_PATIENCE)
    end = jnp.where(goes_on, end, num_evals)
    return record._replace(polish_end=jnp.where(record.best.excess <= 1, end, 0))


def has_stalled(record: Record) -> Array:
    return record.idle_cycles >= _PATIENCE
