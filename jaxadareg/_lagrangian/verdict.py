"""When the rounds end: the error in the optimality conditions is small, and so is that in x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian.optimality import Estimate, Measures
from jaxadareg._stop.request import Tolerances

# The way that x goes while the error falls by this factor shows how sensitive x is to the error.
_STAGE = 10
# After success, the rounds may go on for this share of the work so far, and this many entries.
_POLISH_SHARE, _POLISH_WORK = 8, 10**5
# The rounds have stalled after this many without progress, or this many if they only polish.
_PATIENCE, _POLISH_PATIENCE = 12, 2
_PROGRESS = 0.7


class KKTTargets(NamedTuple):
    """What the default stop asks for in one precision."""

    error: float  # in the optimality conditions
    x_error: float
    polished: float  # the error that is aimed for where it comes cheaply
    least_share: float  # of its largest value, that a vanishing scale counts for


def targets_for(x: PyTree) -> KKTTargets:
    if tree.real_dtype(x) == jnp.float64:
        return KKTTargets(1e-7, 1e-5, 1e-12, 1e-4)
    return KKTTargets(1e-4, 1e-3, 2e-6, 1e-2)


class Errors(NamedTuple):
    """Those of one estimate."""

    primal: Array
    gap: Array  # that, or what it is worth in φ
    dual: Array
    length: Array  # what they are relative to
    force: Array
    excess: Array  # the largest ratio of an error to what the stop allows


class Record(NamedTuple):
    """What the rounds have shown."""

    best: Estimate
    excess: Array  # of the best
    error: Array
    landmark: PyTree  # x at the start of this stage
    landmark_error: Array
    sensitivity: Array  # the relative way of x in a stage, over the error at its start
    longest: Array  # of x, in these scales
    strongest: Array
    idle_rounds: Array
    polish_end: Array  # a count of evaluations, or 0 before success


def no_record(start: Estimate, sensitivity: Array) -> Record:
    zero, none = jnp.zeros_like(start.residual), jnp.int32(0)
    unknown = zero + jnp.inf
    return Record(start, unknown, unknown, start.x, unknown, sensitivity, zero, zero, none, none)


def _ratio(part: Array, whole: Array) -> Array:
    return jnp.where(part == 0, 0, part / tree.as_unit(whole))


def judge(
    tolerances: Tolerances, record: Record, estimate: Estimate, seen: Measures
) -> tuple[Record, Errors]:
    targets = targets_for(estimate.x)
    longest = jnp.fmax(record.longest, seen.length)
    strongest = jnp.fmax(record.strongest, seen.force)
    length = jnp.maximum(seen.length, targets.least_share * jnp.maximum(longest, seen.dual_length))
    force = jnp.maximum(seen.force, targets.least_share * strongest)
    primal, dual = _ratio(seen.violation, length), _ratio(seen.residual, force)
    # Large multipliers that cancel make small errors in the conditions a large one in φ.
    gap = _ratio(seen.gap, jnp.maximum(seen.energy, targets.least_share * force * length))
    gap = jnp.maximum(primal, jnp.where(seen.energy > 0, gap, 0))
    error = jnp.maximum(gap, dual)

    # An offset in the target inflates every entry of x, but not the misfit.
    way = _ratio(seen.way, jnp.clip(3 * seen.misfit, 0.01 * length, length))
    current = _ratio(jnp.minimum(way, 1), record.landmark_error)
    is_stage = _STAGE * error <= record.landmark_error
    is_known = is_stage & (record.landmark_error < jnp.inf)
    sensitivity = jnp.fmax(jnp.where(is_known, 0.5, 1) * record.sensitivity, current)
    if tolerances.is_default:
        excess = jnp.maximum(error / targets.error, sensitivity * error / targets.x_error)
    else:
        excess = _excess(tolerances, estimate, gap, dual)
    excess = jnp.where(estimate.is_finite, excess, jnp.inf)

    # A success that x has since left was none.
    is_void = tolerances.is_default & (seen.travel > targets.x_error * length)
    is_best = (excess < record.excess) | (is_void & (record.excess <= 1))
    is_best |= record.excess == jnp.inf
    has_progressed = (error < _PROGRESS * record.error) | (seen.travel > 0.1 * length)
    return Record(
        best=tree.where(is_best, estimate, record.best),
        excess=jnp.where(is_best, excess, record.excess),
        error=jnp.where(has_progressed, error, record.error),
        landmark=tree.where(is_stage, estimate.x, record.landmark),
        landmark_error=jnp.where(is_stage, error, record.landmark_error),
        sensitivity=jnp.where(is_known, sensitivity, record.sensitivity),
        longest=longest,
        strongest=strongest,
        idle_rounds=jnp.where(has_progressed, 0, record.idle_rounds + 1),
        polish_end=record.polish_end,
    ), Errors(primal, gap, dual, length, force, excess)


def _excess(tolerances: Tolerances, estimate: Estimate, primal: Array, dual: Array) -> Array:
    """Each figure may be `atol` in the user's units, plus `rtol` times its terms."""
    rtol, atol = (jnp.zeros_like(dual) if value is None else value for value in tolerances)

    def of(figure: Array, error: Array) -> Array:
        allowed = atol / tree.as_unit(figure) + rtol / tree.as_unit(error)
        return jnp.where(figure == 0, 0, 1 / allowed)

    return jnp.maximum(of(estimate.violation, primal), of(estimate.residual, dual))


def with_polish(
    tolerances: Tolerances, record: Record, num_evals: Array, by_newton: Array
) -> Record:
    """Where the rounds converge fast, as Newton's do, a little more work buys many digits."""
    more = num_evals // _POLISH_SHARE + _POLISH_WORK // tree.size(record.landmark)
    more = jnp.where(by_newton, jnp.maximum(more, num_evals // 2), more)
    end = jnp.where(record.polish_end > 0, record.polish_end, num_evals + more)
    goes_on = record.error > targets_for(record.landmark).polished
    goes_on &= tolerances.is_default & (record.idle_rounds < _POLISH_PATIENCE)
    end = jnp.where(goes_on, end, num_evals)
    return record._replace(polish_end=jnp.where(record.excess <= 1, end, 0))


def has_stalled(record: Record) -> Array:
    return record.idle_rounds >= _PATIENCE
