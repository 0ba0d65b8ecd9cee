"""An inverse Hessian from the last few secant pairs: L-BFGS, on a diagonal that it also learns.

The two-loop recursion is written with matrices (Byrd, Nocedal and Schnabel, 1994), so its kernels
do not multiply with the memory. The diagonal is Gilbert and Lemaréchal's (1989), and makes up for
features on different scales.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg import _tree
from jaxadareg._precision import full_precision
from jaxadareg._tree import PyTree


class InverseHessian(NamedTuple):
    """Pairs (s, y) with ⟨s, y⟩ = 1 in a ring along the first axis. An empty slot is zero."""

    moves: PyTree
    changes: PyTree
    inverse: Array  # of the triangle ⟨s_i, y_j⟩, i no newer than j
    diagonal: PyTree
    oldest: Array


def empty(x: PyTree, lipschitz: Array, pairs: int) -> InverseHessian:
    ring = jax.tree.map(lambda leaf: lax.broadcast(jnp.zeros_like(leaf), (pairs,)), x)
    diagonal = jax.tree.map(lambda leaf: jnp.ones_like(jnp.real(leaf)) / lipschitz, x)
    inverse = jnp.zeros((pairs, pairs), lipschitz.dtype)
    return InverseHessian(ring, ring, inverse, diagonal, jnp.int32(0))


def apply(hessian: InverseHessian, grad: PyTree) -> PyTree:
    with full_precision():
        first = hessian.inverse @ _project(hessian.moves, grad)
        scaled = _times(hessian.diagonal, _tree.sub(grad, _combine(first, hessian.changes)))
        second = (first - _project(hessian.changes, scaled)) @ hessian.inverse
        return _tree.add(scaled, _combine(second, hessian.moves))


def update(
    hessian: InverseHessian, s: PyTree, y: PyTree, lipschitz: Array, unit: Array, is_usable: Array
) -> InverseHessian:
    """Replace the oldest pair by a move `s` that changed ∇f/L by `y`, or by nothing."""
    diagonal = _tree.scale(lipschitz, hessian.diagonal)
    stiffness = jax.tree.map(jnp.reciprocal, diagonal)
    sy, yy, ss = _tree.dots(unit, (s, y), (y, _times(diagonal, y)), (s, _times(stiffness, s)))
    eps = _tree.epsilon(s)
    is_usable &= (sy > eps * jnp.sqrt(yy) * jnp.sqrt(ss)) & (yy > 0)
    s, y = _tree.where(
        is_usable, _tree.scale(lax.rsqrt(sy) / unit, (s, y)), _tree.zeros_like((s, y))
    )

    def learn(old: Array, s_squared: Array, y_squared: Array) -> Array:
        kept = jnp.maximum(1 - old * s_squared * (sy / ss), 0) * old * (yy / sy)
        new = jnp.maximum(kept + y_squared, 1e-3 * old * (yy / sy))
        # Entries that the prox holds still are never measured, and must not drift out of range.
        return 1 / (lipschitz * jnp.clip(jnp.where(is_usable, new, old), eps * eps, 1e7))

    diagonal = jax.tree.map(learn, stiffness, _tree.products(s, s), _tree.products(y, y))

    s, y = _tree.scale(lax.rsqrt(lipschitz), s), _tree.scale(jnp.sqrt(lipschitz), y)
    moves, changes = jax.tree.map(
        lambda ring, new: lax.dynamic_update_index_in_dim(ring, new, hessian.oldest, 0),
        (hessian.moves, hessian.changes),
        (s, y),
    )
    is_new = jnp.arange(len(hessian.inverse), dtype=jnp.int32) == hessian.oldest
    inverse = jnp.where(is_new[None] | is_new[:, None], 0, hessian.inverse)
    with full_precision():
        column = jnp.where(is_new, 1, -inverse @ _project(moves, y))
    inverse = jnp.where(is_new[None], column[:, None], inverse)
    return InverseHessian(moves, changes, inverse, diagonal, (hessian.oldest + 1) % len(inverse))


def _times(diagonal: PyTree, vector: PyTree) -> PyTree:
    return jax.tree.map(lambda d, v: d.astype(v.dtype) * v, diagonal, vector)


def _project(ring: PyTree, vector: PyTree) -> Array:
    """Re⟨row, vector⟩ for each row of `ring`."""

    def of_leaf(rows: Array, leaf: Array) -> Array:
        if _tree.has_explicit_sharding(leaf):  # JAX refuses to contract over it.
            return jnp.sum(_tree.products(rows, leaf[None]), axis=tuple(range(1, rows.ndim)))
        return jnp.real(jnp.tensordot(rows, jnp.conj(leaf), leaf.ndim))

    return _tree.total(jax.tree.leaves(jax.tree.map(of_leaf, ring, vector)))


def _combine(weights: Array, ring: PyTree) -> PyTree:
    return jax.tree.map(lambda rows: jnp.tensordot(weights.astype(rows.dtype), rows, 1), ring)
