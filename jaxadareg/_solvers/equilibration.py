"""Measuring the scales of the entries of x, from a few differences of gradients.

It looks for the diagonal D that gives each row of D·H·D a norm of 1, with H the Hessian of f.
A product with random signs estimates all those norms at once (Bradley and Murray, 2011).
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxadareg._core.metric import divided
from jaxadareg._core.point import in_range
from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers import phases
from jaxadareg._solvers.phases import Job, Phase, Proposal, Setup, Trial

# How far each probe is believed. The first ones cross orders of magnitude, and the last average.
_BELIEF = np.array([1, 1, 0.99, 0.9, 0.6, 0.4, 0.3])
PROBES = len(_BELIEF)
# The mean square of a normal variable, over its geometric mean square.
_NORMAL_SPREAD = 3.56
# After a probe has hit a wall or left the domain of f, the next is this much shorter.
_RETREAT = 0.01
# A quadratic's slope grows by twice its rise above the tangent. At a wall it grows this much.
_WALL = 6


def _stride(job: Job) -> Array:
    """Long enough to stand clear of rounding, and short enough for H to be constant.

    `work.draft` is D·√L, and `work.factor` the largest entry of (x, ∇f/L) in its scales.
    """
    work, x = job.work, job.work.held.x
    largest = jnp.where(work.factor > 0, work.factor, work.held.size / math.sqrt(tree.size(x)))
    return tree.epsilon(x) ** (1 / 3) * largest * jnp.where(work.failed > 0, work.failed, 1)


def _propose(setup: Setup, job: Job) -> Proposal:
    x, L = job.work.held.x, job.state.lipschitz
    direction = tree.times(job.work.draft, tree.noise_like(x, job.work.count))
    origin = tree.add_scaled(x, _stride(job), direction)
    # Once f has not been finite, a vanishing step projects onto the domain of Ψ.
    return Proposal(origin, in_range(L * jnp.inf), L, skips_prox=~job.work.passes)


def _digest(setup: Setup, job: Job, trial: Trial) -> Job:
    work, is_local, L = job.work, _is_local(job, trial), trial.lipschitz
    change = tree.times(work.draft, tree.scale(1 / L, tree.sub(trial.point.grad, work.held.grad)))
    responses = tree.moduli(tree.scale(1 / _stride(job), change))
    belief = jnp.asarray(_BELIEF, L.dtype).at[work.count - 1].get(mode="clip")
    draft = tree.times(_corrections(responses, belief, is_local), work.draft)

    ratios = divided(draft, job.state.scales)
    inverses = (jax.tree.map(jnp.reciprocal, vector) for vector in (ratios, draft))
    sizes = divided(work.held.x, draft), tree.times(draft, tree.scale(1 / L, work.held.grad))
    *spread, x_size, step_size = tree.maxima(ratios, *inverses, *tree.moduli(sizes))
    retreat = _RETREAT * jnp.where(work.failed > 0, work.failed, 1)
    job = job.going_on(
        draft=draft,
        factor=jnp.maximum(x_size, step_size),
        failed=jnp.where(is_local, work.failed, retreat),
        passes=work.passes | ~trial.point.is_finite,
    )
    return tree.where(work.count == PROBES, _adopted(setup, job, *spread), job)


def _is_local(job: Job, trial: Trial) -> Array:
    """Whether the probe met the curvature at x, and not a wall such as an exponential's."""
    held = job.work.held
    bregman_gap = trial.point.value - held.value - trial.in_units_of_f(trial.slope_s)
    allowed = _WALL * (jnp.abs(bregman_gap) + trial.value_noise(held))
    return trial.point.is_finite & ~(trial.in_units_of_f(trial.sy) > allowed)


def _corrections(responses: PyTree, belief: Array, is_local: Array) -> PyTree:
    """The factors on D. An entry with no response, as for a column of zeros, moves with all."""
    least = tree.epsilon(responses) ** 2
    is_seen = jax.tree.map(lambda response: is_local & (response > 0), responses)
    squares = jax.tree.map(lambda response: jnp.clip(response, least, 1 / least) ** 2, responses)
    logs = jax.tree.map(lambda seen, square: jnp.where(seen, jnp.log(square), 0), is_seen, squares)
    total, count = tree.sums(logs, jax.tree.map(lambda seen: seen.astype(belief.dtype), is_seen))
    typical = jnp.where(
        count > 0,
        _NORMAL_SPREAD * jnp.exp(total / jnp.maximum(count, 1)),
        jnp.where(is_local, least, jnp.ones_like(total)),
    )

    def correction(seen: Array, square: Array) -> Array:
        blend = jnp.where(seen, (1 - belief) * typical + belief * square, typical)
        return lax.rsqrt(jnp.sqrt(blend))

    return jax.tree.map(correction, is_seen, squares)


def _adopted(setup: Setup, job: Job, most: Array, over_least: Array, stiffest: Array) -> Job:
    """The state with the new scales, if they differ from the old by more than chance would.

    The ratios of new to old lie between 1/`over_least` and `most`. 1/`stiffest` is the least new.
    """
    state, draft = job.state, job.work.draft
    has_changed = most * over_least > 3 * tree.size(draft) ** 0.25

    def scale(leaf: Array) -> Array:
        relative = jnp.minimum(leaf * stiffest, 1 / tree.epsilon(leaf))
        return lax.reduce_precision(relative, jnp.finfo(leaf.dtype).nexp, mantissa_bits=0)

    level = jnp.where(has_changed, stiffest * stiffest, over_least / most)
    state = replace(state, curvature=in_range(state.lipschitz * level))
    point = state.point._replace(scaled_residual=jnp.full_like(level, jnp.inf))
    rescaled = replace(state, point=point, scales=jax.tree.map(scale, draft))
    rescaled = setup.solver.rescaled(setup, rescaled, job.work.factor / stiffest)
    return job.going_on(tree.where(has_changed, rescaled, state), phase=phases.READY)


EQUILIBRATE = Phase(phases.EQUILIBRATE, _propose, _digest)
