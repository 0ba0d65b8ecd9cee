"""Random models with thousands of unknowns and a cheap K, where the primal-dual steps run."""

import functools
from typing import Any

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from scipy import sparse

import jaxadareg as jar
from benchmarks.composite.families import Family, Instance, Rounding, distance, solved_by_clarabel
from benchmarks.composite.models import misfit
from jaxadareg import Composite, prox

SIDE = 48
_DIFFERENCES = sparse.diags_array([-np.r_[np.ones(SIDE - 1), 0], np.ones(SIDE - 1)], offsets=[0, 1])
_ONE = sparse.eye_array(SIDE)
_EDGES = sparse.kron(_DIFFERENCES, _ONE), sparse.kron(_ONE, _DIFFERENCES)
_jit = functools.partial(jax.jit, static_argnames="solver")


def _with_norms(P: Any, q: np.ndarray, weight: float, parts: Any) -> np.ndarray:
    """The minimiser of xᵀPx/2 + qᵀx + weight·Σᵢ‖((Dx)ᵢ for D in parts)‖."""
    count, unit = parts[0].shape[0], np.abs(q).max()
    rows = sparse.block_array([[None, sparse.eye_array(count)], *([D, None] for D in parts)])
    rows = -rows.tocsr()[np.arange(rows.shape[0]).reshape(-1, count).T.ravel()]
    P = sparse.block_diag([P, sparse.csr_array((count, count))])
    cones = [clarabel.SecondOrderConeT(len(parts) + 1)] * count
    cost = np.r_[q, np.full(count, weight)] / unit
    return unit * solved_by_clarabel(P, cost, rows, np.zeros(rows.shape[0]), cones)[: len(q)]


def _picture(rng: np.random.Generator) -> np.ndarray:
    """Discs on a slope."""
    down, across = np.indices((SIDE, SIDE)) / SIDE
    discs = (
        rng.normal() * (np.hypot(down - a, across - b) < r / 2) for a, b, r in rng.random((8, 3))
    )
    return sum(discs) / 4 + rng.random() * down


def _image(is_blurred: bool, seed: int, rounded: Rounding) -> Instance:
    rng = np.random.default_rng([seed, is_blurred])
    offsets = np.abs(np.arange(SIDE)[:, None] - np.arange(SIDE))
    blur = np.exp(-((offsets / rng.uniform(0.7, 2)) ** 2)) * (offsets <= 2 * is_blurred)
    blur = rounded(blur / blur.sum(axis=1, keepdims=True))
    unit, noise = 10 ** rng.uniform(-2, 3), 10 ** rng.uniform(-1.3, -0.5) / 5**is_blurred
    seen = rounded(unit * (blur @ _picture(rng) @ blur.T + noise * rng.normal(size=blur.shape)))
    weight = rounded(unit * noise * 10 ** rng.uniform(-1, 0.5))
    A = sparse.kron(*[sparse.csr_array(blur)] * 2)
    right = _with_norms(A.T @ A, -A.T @ seen.ravel(), weight, _EDGES)
    return Instance((blur, seen, weight), "CONVERGED", distance(right.reshape(seen.shape)))


@_jit
def _restore(blur: Array, seen: Array, weight: Array, **options: Any) -> jar.Solution:
    bands = [jnp.pad(jnp.diagonal(blur, k), (max(-k, 0), max(k, 0))) for k in range(-2, 3)]

    def blurred(x: Array) -> Array:
        return sum(band * jnp.roll(x, 2 - k, axis=1) for k, band in enumerate(bands)).T

    def loss(x: Array) -> Array:
        return misfit(blurred(blurred(x)), seen)

    return jar.minimize(loss, seen, composite=jar.total_variation(weight), **options)


def _signal(is_rising: bool, seed: int, rounded: Rounding) -> Instance:
    """Steps, seen with unequal precision. The fit has few jumps, or it never falls."""
    rng, size = np.random.default_rng([seed, is_rising]), SIDE**2
    jumps = rng.normal(size=size) * (rng.random(size) < 0.02)
    trust = rounded(10 ** (rng.choice([0, 1, 3]) * rng.uniform(-0.5, 0.5, size)))
    seen = np.cumsum(np.abs(jumps) if is_rising else jumps) + rng.normal(size=size) / trust**0.5
    seen = rounded(seen * (unit := 10 ** rng.uniform(-3, 3)))
    if is_rising:
        right = scipy.optimize.isotonic_regression(seen, weights=trust).x
        return Instance((seen, trust), "CONVERGED", distance(right))
    weight = rounded(unit * 10 ** rng.uniform(-0.5, 1))
    rises = sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size)
    right = _with_norms(sparse.diags_array(trust), -trust * seen, weight, [rises])
    return Instance((seen, trust, weight), "CONVERGED", distance(right))


@_jit
def _fit(seen: Array, trust: Array, weight: Array | None = None, **options: Any) -> jar.Solution:
    rises = Composite(prox.NonNegative() if weight is None else prox.L1(weight), jnp.diff)
    return jar.minimize(lambda x: trust @ (x - seen) ** 2 / 2, 0 * seen, composite=rises, **options)


def _transport(seed: int, rounded: Rounding) -> Instance:
    """In every fourth, the demand is above the supply."""
    rng = np.random.default_rng(seed)
    here, there = rng.normal(size=(2, SIDE, 2))
    cost = rounded(((here[:, None] - there - rng.random()) ** 2).sum(axis=2))
    supply = 1.0 * rng.integers(50, 500, SIDE)
    demand = 1.0 * rng.multinomial(supply.sum() * (1.2 if seed % 4 == 3 else 1), [1 / SIDE] * SIDE)
    ones, totals = np.ones((1, SIDE)), np.r_[supply, demand]
    margins = sparse.vstack([sparse.kron(_ONE, ones), sparse.kron(ones, _ONE)])
    best = scipy.optimize.linprog(cost.ravel(), A_eq=margins, b_eq=totals)

    def error(x: np.ndarray) -> float:
        miss = np.abs(margins @ x.ravel() - totals).max() / totals.mean()
        return max(abs(np.vdot(cost, x) / best.fun - 1), miss)

    if not best.success:
        return Instance((cost, totals), "INFEASIBLE")
    return Instance((cost, totals), "CONVERGED", error)


@_jit
def _ship(cost: Array, totals: Array, **options: Any) -> jar.Solution:
    margins = Composite(prox.Box(totals, totals), lambda x: jnp.r_[x.sum(axis=1), x.sum(axis=0)])
    return jar.minimize(
        jnp.vdot, 0 * cost, prox.NonNegative(), args=(cost,), composite=margins, **options
    )


FAMILIES = {
    "denoising": Family(functools.partial(_image, False), _restore),
    "deblurring": Family(functools.partial(_image, True), _restore),
    "few jumps": Family(functools.partial(_signal, False), _fit),
    "rising fit": Family(functools.partial(_signal, True), _fit),
    "transport": Family(_transport, _ship),
}
