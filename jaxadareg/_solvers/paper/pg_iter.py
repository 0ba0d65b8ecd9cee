"""Algorithm 2, PGIter: a proximal gradient step with backtracking."""

import jax.numpy as jnp
from jax import Array

from jaxadareg._problem.point import Point, in_range
from jaxadareg._solvers.phases import Job, Trial
from jaxadareg._solvers.settings import Number, Settings

# A line search that has not passed by then ends where it began, and the next goes on from its L.
MAX_TRIALS = 200


def fits(held: Point, trial: Trial) -> Array:
    """Whether φ(x) ≤ m_L(held; x) at the trial. Ψ(x) is on both sides, and so is left out."""
    model = trial.in_units_of_f(trial.slope_s + trial.ss / 2)
    excess = trial.point.value - held.value - model
    return jnp.isfinite(trial.point.value) & (excess <= trial.value_noise(held))


def not_below_least(settings: Settings, lipschitz: Number) -> Array:
    """max(L_min, L)."""
    least = settings.lipschitz_min
    return in_range(jnp.asarray(lipschitz) if least is None else jnp.maximum(least, lipschitz))


def next_lipschitz(settings: Settings, lipschitz: Array) -> Array:
    """L_{k+1} = max(L_min, M_k/γ_dec)."""
    return not_below_least(settings, lipschitz / settings.gamma_dec)


def pg_iter(settings: Settings, job: Job, trial: Trial) -> tuple[Job, Array, Array]:
    """One trial of PGIter: the job with the next L, and whether it passes and is the last."""
    passes = trial.point.is_finite & fits(job.work.held, trial)
    job = job.going_on(lipschitz=in_range(settings.gamma_inc * trial.lipschitz))
    return job, passes, passes | (job.work.count >= MAX_TRIALS)
