"""What a solver needs before its first step: f at the start, and a first Lipschitz estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxadareg import _tree
from jaxadareg._point import Point, certify, gradient_step, in_range, stationarity, uncertified
from jaxadareg._problem import Problem, apply_prox
from jaxadareg._tree import PyTree
from jaxadareg.solvers.base import Hints, Limits, Solver
from jaxadareg.solvers.pg_iter import PGStep, fits

# Enough to cross float64's range by squaring the factor, and then to bisect.
_MAX_PROBES = 30
# Where f shows no curvature at all, a longer step cannot be judged.
_MAX_FLAT_PROBES = 3


def evaluate_start(problem: Problem, x0: PyTree) -> tuple[Point, Array]:
    """f at `x0`, or at its prox if f is not finite there, and the number of evaluations."""
    # XLA regroups products of constants, which would undo the scaling in a constant's norm.
    x0 = lax.optimization_barrier(x0)
    size = _tree.norm(x0)
    zero = jnp.zeros_like(size)

    def attempt(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        # A vanishing step projects onto the domain of Ψ.
        inside = apply_prox(problem.prox, x0, in_range(zero))
        return uncertified(problem, _tree.where(carry[1] == 0, x0, inside)), carry[1] + 1

    def is_due(carry: tuple[Point, Array]) -> Array:
        point, count = carry
        return (count == 0) | ((count == 1) & ~point.is_finite & jnp.isfinite(size))

    return lax.while_loop(is_due, attempt, (Point(x0, zero, x0, zero, zero), jnp.int32(0)))


class _Search(NamedTuple):
    best: PGStep  # the longest step that has passed
    lipschitz: Array  # the next L to try
    failed: Array  # the largest L that has failed, or 0
    factor: Array  # how far to move L when the curvature gives no lead
    is_done: Array


def first_step(
    solver: Solver, problem: Problem, start: Point, limits: Limits, hints: Hints | None
) -> PGStep:
    """A step T_M(start) that passes PGIter's test, with M near the curvature along it.

    It moves L by secants, so a guess that is wrong by any factor costs a few evaluations.
    """
    guess = _guess(start) if hints is None else hints.lipschitz
    guess = guess if solver.lipschitz_init is None else solver.lipschitz_init
    lowest = 0.0 if solver.lipschitz_min is None else solver.lipschitz_min
    guess = in_range(jnp.maximum(guess, lowest))
    allowed = jnp.clip(limits.max_evals - 2, 1, _MAX_PROBES)

    def probe(search: _Search) -> _Search:
        L, best = search.lipschitz, search.best
        output = gradient_step(problem, start, L)
        point = certify(problem, output, L)
        move = _tree.sub(point.x, start.x)
        length = _tree.norm(move)
        # Two compiled copies of ∇f can round differently at one point.
        secant = jnp.where(length > 0, _tree.norm(_tree.sub(point.grad, start.grad)) / length, 0)
        passes = point.is_finite & ~(secant > L) & fits(start, point.x, point.value, L)
        mapping_norm = _tree.norm(stationarity(start.grad, output.subgrad))
        if hints is not None:
            # A step that passes can still raise the residual by √2, and so leave a solution.
            leaves_solution = (mapping_norm <= hints.tolerance) & (point.residual > hints.tolerance)
            passes &= ~leaves_solution | (best.num_evals + 1 >= jnp.minimum(allowed, 3))

        best = _tree.where(passes, PGStep(point, L, mapping_norm, best.num_evals), best)
        best = best._replace(num_evals=best.num_evals + 1)
        has_passed = jnp.isfinite(best.point.residual)
        failed = jnp.where(passes, search.failed, L)
        passed = jnp.where(has_passed, best.lipschitz, jnp.inf)

        lead = 1.25 * secant
        blind = jnp.where(passes, L / search.factor, L * search.factor)
        blind = jnp.where(has_passed & (failed > 0), jnp.sqrt(failed) * jnp.sqrt(passed), blind)
        # Secants of an exponential swing between the ends of the bracket, so they get few turns.
        is_useful = (lead > 1.2 * failed) & (lead < passed / 2) & (best.num_evals <= 3)
        next_lipschitz = in_range(jnp.maximum(jnp.where(is_useful, lead, blind), lowest))

        is_flat = ~(secant > 0) & (failed == 0) & (best.num_evals >= _MAX_FLAT_PROBES)
        is_close = (4 * secant >= L) | (point.residual == 0) | (mapping_norm == 0) | is_flat
        is_close |= hints is not None
        is_done = (passes & is_close) | (passed <= 4 * failed) | (next_lipschitz == L)
        factor = jnp.where(is_useful, search.factor, jnp.minimum(search.factor**2, 1e16))
        return _Search(best, next_lipschitz, failed, factor, is_done)

    def is_due(search: _Search) -> Array:
        return ~search.is_done & (search.best.num_evals < allowed)

    nothing = PGStep(start, guess, jnp.full_like(guess, jnp.inf), jnp.int32(0))
    search = _Search(
        nothing, guess, jnp.zeros_like(guess), jnp.full_like(guess, 4), ~start.is_finite
    )
    return lax.while_loop(is_due, probe, search).best


def _guess(start: Point) -> Array:
    """An L with the right units, from whichever of x and f is not zero."""
    slope = _tree.norm(start.grad)
    length = jnp.where(start.size > 0, start.size, jnp.abs(start.value) / slope)
    guess = slope / jnp.where(length > 0, length, 1)
    return jnp.where(guess > 0, guess, 1)
