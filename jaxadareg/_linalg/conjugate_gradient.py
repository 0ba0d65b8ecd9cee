"""Conjugate gradients that bound their error and report failure, which JAX's `cg` does not.

The error is at most the residual over the least curvature. So they go on until the residual is too
small to matter even along a direction that is flatter than any that they have met.

Rounding turns a zero eigenvalue into a tiny one, and dividing by that gives a huge answer with a
small residual. But features that are far from centred have tiny eigenvalues that are real. So a
flat direction is measured several times, and counts only if its curvature stands clear of noise.
The operator is a sum, of a term's part and of f's. The first rounds by ε wherever the term curves
at all, so only the noise of the second can show that there is no curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import pool, tree
from jaxadareg._jax.tree import PyTree

Linear = Callable[[PyTree], PyTree]
# The two parts of the product with v, and what the term leaves free of v, on which x depends.
Parts = Callable[[PyTree], tuple[PyTree, PyTree, PyTree]]

# A direction with less curvature than so many roundings is measured this many more times.
_FLAT, _REPEATS = 1000, 3
# The least curvature that is assumed where none so low has shown. In float32 it is the one at which
# rounding alone would make the error too large. In float64 the error allowed is far lower.
_ASSUMED = {"float32": 1e-10, "float64": 1e-8}
_NONE = {"float32": 1e-12, "float64": 1e-28}  # the curvature that counts as none
_ROUGH = 1e-3  # the share of b that a rough solve leaves


class Goal(NamedTuple):
    """The first five are norms."""

    residual: Array | float
    error: Array | float
    large: Array | float  # An x of this size is wanted only roughly.
    rounding: Array  # of b
    stray: Array  # the part of it that reaches a direction with no curvature in any case
    budget: Array  # of products
    assumed: Array | float
    noise: float = 0.05  # the share of a curvature by which its measurements may differ


class Result(NamedTuple):
    x: PyTree
    is_found: Array
    least: Array  # curvature that x depends on, within a factor of 4
    residual: Array  # its norm, less what noise leaves along a direction with no curvature
    products: Array


class _Closest(NamedTuple):
    x: PyTree
    squared: Array
    least: Array


class _Krylov(NamedTuple):
    x: PyTree
    residual: PyTree
    direction: PyTree
    squared: Array  # of the residual
    closest: _Closest  # On a singular system, the iterates leave again after they have arrived.
    least: Array
    repeats: Array  # of the product with this direction
    measured: Array  # f's curvature along it, the first time
    spread: Array  # of the later measurements
    is_held: Array  # whether the term leaves next to nothing of it free
    goes_on: Array
    products: Array


def assumed_curvature(x: PyTree) -> float:
    return _ASSUMED[tree.real_dtype(x).name]


def solve(apply: Parts, b: PyTree, goal: Goal) -> Result:
    """`apply` is symmetric and positive semidefinite, with a norm near 1, and so is that of `b`."""
    eps, zeros, first, none = (
        tree.epsilon(b),
        tree.zeros_like(b),
        tree.squared_norm(b),
        jnp.int32(0),
    )

    def is_solved(now: _Krylov) -> Array:
        enough = jnp.minimum(goal.residual, goal.error * jnp.minimum(goal.assumed, now.least))
        # Until the residual has fallen, nothing has shown that the norm is near 1.
        return jnp.sqrt(now.squared) <= jnp.minimum(enough, jnp.sqrt(first) / 2)

    def is_due(now: _Krylov) -> Array:
        return now.goes_on & ~is_solved(now) & (now.products < goal.budget)

    one = jnp.ones_like(first)
    closest = _Closest(zeros, first, one)
    start = _Krylov(zeros, b, b, first, closest, one, none, one, one, one < 0, one > 0, none)
    last = pool.while_in_blocks(
        is_due, lambda now: _step(apply, goal, first, now), start, tree.size(b)
    )

    # Only a product that is nearly as exact as rounding allows can show that there is no curvature.
    is_singular = ~last.goes_on & (last.repeats > 0)
    has_many = is_singular & (jnp.maximum(jnp.abs(last.measured), 20 * last.spread) <= _FLAT * eps)
    x, squared = tree.where(is_singular, last.closest[:2], (last.x, last.squared))
    residual, noise = jnp.sqrt(squared), goal.rounding * (last.spread / eps)
    # The rest is the rounding of x, which gets there only as far as the noise of a product does.
    leak = jnp.where(last.is_held, 1, jnp.sqrt(last.spread / eps))
    has_many &= residual <= jnp.maximum(goal.stray + leak * goal.rounding, noise)
    residual = jnp.where(has_many, jnp.maximum(residual - noise, 0), residual)
    # On the way to a direction with none, they meet every curvature in between.
    least = jnp.where(has_many, jnp.maximum(last.closest.least, eps), last.least)
    return Result(x, is_solved(last) | has_many, least, residual, last.products)


def _step(apply: Parts, goal: Goal, first: Array, now: _Krylov) -> _Krylov:
    factor = (1 + 2 * now.repeats).astype(first.dtype) / jnp.sqrt(now.squared)  # Each rounds anew.
    p = tree.scale(factor, now.direction)
    *parts, free_p = apply(p)
    products = (tree.products(p, v) for v in (*parts, p))
    of_term, bend, extent, free_extent = tree.sums(*products, tree.squares(free_p))
    measured = jnp.where(now.repeats == 0, bend / extent, now.measured)
    spread = jnp.maximum(
        jnp.where(now.repeats == 0, 0, now.spread), jnp.abs(bend / extent - measured)
    )
    image, curvature = tree.add(*parts), (bend + jnp.maximum(of_term, 0)) / extent
    # Rounding leaves some of the residual where the term holds x. That is no flatness of f.
    free_share = jnp.minimum(free_extent / extent, 1)
    is_held = (free_share <= _FLAT / 10 * tree.epsilon(p)) & (
        now.closest.squared <= goal.rounding**2
    )
    is_least = ~is_held & ((curvature < free_share * now.least / 4) | (now.repeats > 0))
    is_repeated = is_least & (curvature < _FLAT * tree.epsilon(p)) & (now.repeats < _REPEATS)
    # A Hessian that is a product of two factors has far less noise than ε, and none that repeats.
    noise = jnp.where(spread < tree.epsilon(p) ** 1.5, spread / 5, spread)
    is_real = curvature > jnp.maximum(noise / goal.noise, _NONE[first.dtype.name])
    moves = is_real & ~(is_repeated | is_held)

    length = jnp.where(moves, now.squared * factor / (curvature * extent), 0)
    x, residual = tree.add_scaled(now.x, length, p), tree.add_scaled(now.residual, -length, image)
    squared, x_squared = tree.sums(*tree.squares((residual, x)))
    turned = tree.add_scaled(residual, squared / now.squared, now.direction)
    is_rough = (x_squared > goal.large**2) & (squared <= _ROUGH**2 * first)
    least = jnp.where(moves & is_least, curvature / free_share, now.least)
    return _Krylov(
        x=x,
        residual=residual,
        direction=tree.where(moves, turned, now.direction),
        squared=squared,
        closest=tree.where(squared < now.closest.squared, _Closest(x, squared, least), now.closest),
        least=least,
        repeats=jnp.where(moves, 0, now.repeats + 1),
        measured=measured,
        spread=spread,
        is_held=is_held,
        goes_on=jnp.where(moves, ~is_rough, is_repeated),
        products=now.products + 1,
    )
