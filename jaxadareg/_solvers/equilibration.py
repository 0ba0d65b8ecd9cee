"""The phase that measures the scales of x, with a difference of gradients for each sweep."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._linalg import scales
from jaxadareg._problem.metric import divided
from jaxadareg._problem.point import in_range
from jaxadareg._solvers import phases
from jaxadareg._solvers.phases import Job, Phase, Probing, Proposal, Setup, Trial, Work
from jaxadareg._solvers.state import S

# After a probe has hit a wall or left the domain of f, the next is this much shorter.
_RETREAT = 0.01
# A quadratic's slope grows by twice its rise above the tangent. At a wall it grows this much.
_WALL = 6

Rescaled = Callable[[Setup, S, Array], S]  # for new scales, in which the point has this size


def phase(rescaled: Rescaled = lambda setup, state, size: state) -> Phase:
    return Phase(phases.EQUILIBRATE, _propose, functools.partial(_digest, rescaled))


def _stride(work: Work) -> Array:
    """Long enough to stand clear of rounding, and short enough for H to be constant."""
    x, largest = work.held.x, work.probing.largest
    largest = jnp.where(largest > 0, largest, work.held.size / math.sqrt(tree.size(x)))
    return tree.epsilon(x) ** (1 / 3) * largest * work.probing.retreat


def _propose(setup: Setup, job: Job) -> Proposal:
    work, L = job.work, job.state.lipschitz
    direction = tree.times(work.probing.draft, tree.noise_like(work.held.x, work.count))
    origin = tree.add_scaled(work.held.x, _stride(work), direction)
    # Once f has not been finite, a vanishing step projects onto the domain of Ψ.
    return Proposal(origin, in_range(L * jnp.inf), L, skips_prox=~work.probing.has_left_domain)


def _digest(rescaled: Rescaled, setup: Setup, job: Job, trial: Trial) -> Job:
    work, held, L, is_local = job.work, job.work.held, trial.lipschitz, _is_local(job, trial)
    old = work.probing
    change = tree.times(old.draft, tree.scale(1 / L, tree.sub(trial.point.grad, held.grad)))
    bends = tree.moduli(tree.scale(1 / _stride(work), change))
    bends = setup.objective.term.with_own_bends(bends, held.grad, old.draft, L)
    draft = tree.where(is_local, scales.swept(old.draft, bends, work.count)[0], old.draft)

    ratios = divided(draft, job.state.scales)
    inverses = (jax.tree.map(jnp.reciprocal, vector) for vector in (ratios, draft))
    sizes = divided(held.x, draft), tree.times(draft, tree.scale(1 / L, held.grad))
    *spread, x_size, step_size, bend = tree.maxima(ratios, *inverses, *tree.moduli(sizes), bends)
    # Where no probe meets any curvature, it is below the slope over the length of x.
    share = jnp.where((bend == 0) & (step_size > 0) & (step_size < x_size), step_size / x_size, 1)
    retreat = jnp.where(is_local, old.retreat, _RETREAT * old.retreat)
    has_left = old.has_left_domain | ~trial.point.is_finite
    job = job.going_on(probing=Probing(draft, jnp.maximum(x_size, step_size), retreat, has_left))
    adopted = _adopted(rescaled, setup, job, share, *spread)
    return tree.where(work.count == scales.SWEEPS, adopted, job)


def _is_local(job: Job, trial: Trial) -> Array:
    """Whether the probe met the curvature at x, and not a wall such as an exponential's."""
    held = job.work.held
    bregman_gap = trial.point.value - held.value - trial.in_units_of_f(trial.slope_s)
    allowed = _WALL * (jnp.abs(bregman_gap) + trial.value_noise(held))
    return trial.point.is_finite & ~(trial.in_units_of_f(trial.sy) > allowed)


def _adopted(rescaled: Rescaled, setup: Setup, job: Job, share: Array, *spread: Array) -> Job:
    """The state with the new scales, if they differ from the old by more than chance would.

    The ratios of new to old lie between 1/`over_least` and `most`. 1/`stiffest` is the least new.
    The curvature is `share` of what the draft stands for.
    """
    (draft, largest, *_), (most, over_least, stiffest) = job.work.probing, spread
    has_changed = most * over_least > 3 * tree.size(draft) ** 0.25
    level = jnp.where(has_changed, stiffest * stiffest, over_least / most)
    state = replace(job.state, curvature=in_range(job.state.lipschitz * level * share))
    point = state.point._replace(scaled_residual=jnp.full_like(level, jnp.inf))
    new = replace(state, point=point, scales=scales.powers_of_two(tree.scale(stiffest, draft)))
    new = rescaled(setup, new, largest / stiffest)
    return job.going_on(tree.where(has_changed, new, state)).ended()
