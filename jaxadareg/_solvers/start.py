"""What a solver needs before its first step: f at the start, and a first Lipschitz estimate."""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import decided
from jaxadareg._problem.point import in_range
from jaxadareg._solvers import phases
from jaxadareg._solvers.paper.pg_iter import fits, not_below_least, pg_iter
from jaxadareg._solvers.phases import Job, Phase, Proposal, Setup, Trial
from jaxadareg._solvers.settings import Settings
from jaxadareg._solvers.state import State

# Enough to cross float64's range by squaring the factor, and then to bisect.
_MAX_PROBES = 30
# Secants lead for this many probes. Those of an exponential swing between the ends of the bracket.
_SECANT_PROBES = 3
# L is near the curvature if it is at most this many times larger. A warm start's is trusted more.
_CLOSE, _CLOSE_IF_WARM = 4, 1000

Begun = Callable[[Setup, Job, Trial], State]  # the state if the trial is the first step T_M(x0)
Then = Callable[[Job], Job]  # what follows the search


def start(settings: Settings) -> Phase:
    return Phase(phases.START, _propose_start, functools.partial(_digest_start, settings))


def secant_search(settings: Settings, begun: Begun, then: Then = Job.ended) -> Phase:
    return Phase(phases.SEARCH, propose_search, functools.partial(_secant, settings, begun, then))


def searches(settings: Settings, begun: Begun, then: Then = Job.ended) -> tuple[Phase, Phase]:
    """As printed: from a first L that is given, PGIter backtracks."""

    def backtrack(setup: Setup, job: Job, trial: Trial) -> Job:
        job, passes, is_done = pg_iter(settings, job, trial)
        job = job.going_on(tree.where(passes, begun(setup, job, trial), job.state))
        return tree.where(is_done, then(job), job)

    if settings.lipschitz_init is None:
        return start(settings), secant_search(settings, begun, then)
    return start(settings), Phase(phases.SEARCH, propose_search, backtrack)


def _propose_start(setup: Setup, job: Job) -> Proposal:
    """x0, and then its projection onto the domain of Ψ, by a vanishing step."""
    one = jnp.ones_like(job.work.lipschitz)
    return Proposal(job.work.held.x, in_range(jnp.inf * one), one, skips_prox=job.work.count == 0)


def _digest_start(settings: Settings, setup: Setup, job: Job, trial: Trial) -> Job:
    warm, unknown, guess = setup.warm, jnp.full_like(trial.unit, jnp.inf), _guess(trial)
    start = trial.point._replace(residual=unknown, scaled_residual=unknown)
    guess = guess if warm is None else jnp.where(warm.is_warm, warm.lipschitz, guess)
    given = settings.lipschitz_init
    retry = jnp.where(job.work.count == 1, phases.START, phases.READY)
    return job.going_on(
        replace(job.state, point=start),
        phase=jnp.where(start.is_finite, phases.SEARCH, retry),
        count=jnp.where(start.is_finite, 0, job.work.count),
        held=start,
        lipschitz=not_below_least(settings, guess if given is None else given),
    )


def _guess(start: Trial) -> Array:
    """An L with the right units, from whichever of x and f is not zero."""
    length, slope = start.largest
    norm = start.point.size  # of the gradient, where x is 0
    guess = jnp.where(length > 0, slope, norm) / jnp.where(
        length > 0, length, jnp.abs(start.point.value) / norm
    )
    return jnp.where(jnp.isfinite(guess) & (guess > 0), guess, jnp.where(norm > 0, norm, 1))


def propose_search(setup: Setup, job: Job) -> Proposal:
    return phases.gradient_step(job, job.work.lipschitz)


def _secant(
    settings: Settings, begun: Begun, then: Then, setup: Setup, job: Job, trial: Trial
) -> Job:
    """Look for a step T_M(x0) that passes PGIter's test, with M near the curvature along it.

    It moves L by secants, so a guess that is wrong by any factor costs a few evaluations.
    """
    work, L = job.work, trial.lipschitz
    # Two compiled copies of ∇f can round differently at one point.
    secant = jnp.where(trial.ss > 0, L * (trial.y_norm / trial.s_norm), 0)
    secant = jnp.where((trial.ss == 0) & (trial.yy > 0.01), jnp.inf, secant)
    passes = trial.point.is_finite & ~(secant > L) & fits(work.held, trial)
    closeness: Array | int = _CLOSE
    if setup.warm is not None:
        passes &= ~_leaves_solution(setup.warm.tolerance, trial) | (work.count >= _SECANT_PROBES)
        closeness = jnp.where(setup.warm.is_warm, _CLOSE_IF_WARM, _CLOSE).astype(L.dtype)
    passes = decided(passes)
    state = tree.where(passes, begun(setup, job, trial), job.state)

    failed = jnp.where(passes, work.failed, L)
    passed = jnp.where(jnp.isfinite(state.point.residual), state.lipschitz, jnp.inf)
    next_lipschitz, growth = _next_try(job, secant, passes, failed, passed)
    next_lipschitz = not_below_least(settings, next_lipschitz)

    # Where f shows no curvature at all, a longer step cannot be judged.
    is_flat = ~(secant > 0) & (failed == 0) & (work.count >= _SECANT_PROBES)
    is_solved = (trial.point.residual == 0) | (trial.mapping_norm == 0)
    is_done = passes & ((closeness * secant >= L) | is_solved | is_flat)
    is_done |= (passed <= _CLOSE * failed) | (next_lipschitz == L) | (work.count >= _MAX_PROBES)
    job = job.going_on(state, lipschitz=next_lipschitz, failed=failed, growth=growth)
    return tree.where(is_done, then(job), job)


def _leaves_solution(tolerance: Array, trial: Trial) -> Array:
    """A step that passes can still raise the residual."""
    return (trial.euclidean_mapping_norm <= tolerance) & (trial.point.residual > tolerance)


def _next_try(
    job: Job, secant: Array, passes: Array, failed: Array, passed: Array
) -> tuple[Array, Array]:
    """The next L, and how far to move the one after it if the curvature gives no lead."""
    L, factor, lead = job.work.lipschitz, jnp.maximum(job.work.growth, _CLOSE), 1.25 * secant
    blind = jnp.where(passes, L / factor, L * factor)
    is_bracketed = jnp.isfinite(passed) & (failed > 0)
    blind = jnp.where(is_bracketed, jnp.sqrt(failed) * jnp.sqrt(passed), blind)
    is_useful = (lead > 1.2 * failed) & (lead < passed / 2) & (job.work.count <= _SECANT_PROBES)
    grown = jnp.minimum(factor * factor, 1e16)
    return jnp.where(is_useful, lead, blind), jnp.where(is_useful, factor, grown)
