"""An inverse Hessian from the last few secant pairs: L-BFGS, on a diagonal that it also learns.

The two-loop recursion is written with matrices (Byrd, Nocedal and Schnabel, 1994), so its kernels
do not multiply with the memory. The diagonal is Gilbert and Lemaréchal's (1989), and makes up for
features on different scales.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxadareg._jax import tree
from jaxadareg._jax.control import decided
from jaxadareg._jax.platform import has_explicit_sharding
from jaxadareg._jax.precision import full_precision
from jaxadareg._jax.tree import PyTree

# A small x has room for more pairs at no cost in time, and they span all of it.
_FEWEST_PAIRS, MOST_PAIRS, _RING_ENTRIES = 8, 32, 4096


class InverseHessian(NamedTuple):
    """Pairs (s, y) with ⟨s, y⟩ = 1 in a ring along the first axis. An empty slot is zero."""

    moves: PyTree
    changes: PyTree
    inverse: Array  # of the triangle ⟨s_i, y_j⟩, i no newer than j
    diagonal: PyTree
    # Of the updates. With 0 the memory is empty, whatever the arrays hold.
    count: Array  # type: ignore[assignment]


def pairs_for(x: PyTree, entries: int = _RING_ENTRIES) -> int:
    return min(max(entries // tree.size(x), _FEWEST_PAIRS), MOST_PAIRS)


def empty(x: PyTree) -> InverseHessian:
    pairs = pairs_for(x)

    def rows(leaf: Array) -> Any:
        if tree.is_placed(leaf):
            return lax.broadcast(jnp.zeros_like(leaf), (pairs,))
        return np.zeros((pairs, *leaf.shape), leaf.dtype)

    ring, inverse = jax.tree.map(rows, x), np.zeros((pairs, pairs), tree.real_dtype(x))
    return InverseHessian(ring, ring, inverse, tree.real_ones_like(x), np.int32(0))  # type: ignore[arg-type]


def emptied(hessian: InverseHessian | None) -> InverseHessian | None:
    return hessian and hessian._replace(count=jnp.int32(0))


def resized(hessian: InverseHessian, pairs: int) -> InverseHessian:
    """A ring of another size with the newest pairs. Their triangle's inverse is a block of it."""
    old = len(hessian.inverse)
    if pairs == old:
        return hessian
    kept = min(pairs, old)
    slots = (hessian.count + jnp.arange(old - kept, old, dtype=jnp.int32)) % old

    def moved(rows: Array) -> Array:
        return jnp.pad(jnp.asarray(rows)[slots], [(0, pairs - kept)] + [(0, 0)] * (rows.ndim - 1))

    moves, changes = jax.tree.map(moved, hessian[:2])
    inverse, count = moved(moved(hessian.inverse).T).T, kept * jnp.sign(hessian.count)
    return InverseHessian(moves, changes, inverse, hessian.diagonal, count)


def converted(hessian: InverseHessian, x: PyTree) -> InverseHessian:
    """`hessian` in the precision of `x`."""
    moves, changes = (
        jax.tree.map(lambda rows, leaf: jnp.asarray(rows, leaf.dtype), ring, x)
        for ring in hessian[:2]
    )
    return InverseHessian(moves, changes, *tree.astype(hessian[2:], tree.real_dtype(x)))


def ready(hessian: InverseHessian, prior: PyTree, lipschitz: Array) -> InverseHessian:
    """`hessian`, or if it is empty, the diagonal `prior`/L. A zero triangle silences old pairs."""
    is_empty = hessian.count == 0
    return hessian._replace(
        inverse=tree.scale(~is_empty, hessian.inverse),
        diagonal=tree.where(is_empty, tree.scale(1 / lipschitz, prior), hessian.diagonal),
    )


def apply(hessian: InverseHessian, grad: PyTree) -> PyTree:
    with full_precision():
        first = hessian.inverse @ _project(hessian.moves, grad)
        scaled = tree.times(hessian.diagonal, tree.sub(grad, _combine(first, hessian.changes)))
        second = (first - _project(hessian.changes, scaled)) @ hessian.inverse
        return tree.add(scaled, _combine(second, hessian.moves))


def update(
    hessian: InverseHessian, s: PyTree, y: PyTree, lipschitz: Array, unit: Array, is_usable: Array
) -> InverseHessian:
    """Replace the oldest pair by a move `s` that changed ∇f/L by `y`, or by nothing."""
    diagonal = tree.scale(lipschitz, hessian.diagonal)
    stiffness = jax.tree.map(jnp.reciprocal, diagonal)
    s, y = tree.scale(1 / unit, (s, y))
    pairs = (s, y), (y, tree.times(diagonal, y)), (s, tree.times(stiffness, s))
    sy, yy, ss = tree.sums(*(tree.products(*pair) for pair in pairs))
    eps = tree.epsilon(s)
    root_sy, root_yy, root_ss, root_L = (jnp.sqrt(jnp.abs(v)) for v in (sy, yy, ss, lipschitz))
    is_usable &= (sy > eps * root_yy * root_ss) & (yy > 0)
    along_s, along_y = sy / ss, yy / sy
    s, y = tree.where(is_usable, tree.scale(1 / root_sy, (s, y)), tree.zeros_like((s, y)))

    def learn(old: Array, s_squared: Array, y_squared: Array) -> Array:
        kept = jnp.maximum(1 - old * s_squared * along_s, 0) * old * along_y
        new = jnp.maximum(kept + y_squared, 1e-3 * old * along_y)
        # Entries that the prox holds still are never measured, and must not drift out of range.
        return 1 / (lipschitz * jnp.clip(jnp.where(is_usable, new, old), eps * eps, 1e7))

    diagonal = jax.tree.map(learn, stiffness, tree.products(s, s), tree.products(y, y))

    s, y = tree.scale(1 / root_L, s), tree.scale(root_L, y)
    oldest = hessian.count % len(hessian.inverse)
    with full_precision():
        overlaps = _project(hessian.moves, y)
    # Unless the ring is known to have been read, XLA copies it before it writes a row.
    s = tree.where(jnp.isnan(overlaps[0]), tree.zeros_like(s), s)
    moves, changes = jax.tree.map(
        lambda ring, new: lax.dynamic_update_index_in_dim(ring, new, oldest, 0),
        (hessian.moves, hessian.changes),
        (s, y),
    )
    inverse = _bordered(hessian.inverse, overlaps, oldest)
    return InverseHessian(
        moves, changes, inverse, diagonal, hessian.count + is_usable.astype(jnp.int32)
    )


def _bordered(inverse: Array, overlaps: Array, slot: Array) -> Array:
    """The triangle's inverse, when the pair in `slot` has become the newest."""
    new = (jnp.arange(len(inverse), dtype=jnp.int32) == slot).astype(inverse.dtype)
    # Masks are factors, since XLA compiles a choice by position into a branch for each entry.
    old = decided(1 - new)
    with full_precision():
        column = new - old * (inverse @ (old * overlaps))
    column = jnp.where(jnp.isfinite(column), column, 0)
    return old[:, None] * inverse * old[None] + column[:, None] * (1 - old[None])


def _project(ring: PyTree, vector: PyTree) -> Array:
    """Re⟨row, vector⟩ for each row of `ring`."""

    def of_leaf(rows: Array, leaf: Array) -> Array:
        if has_explicit_sharding(leaf):  # JAX refuses to contract over it.
            return jnp.sum(tree.products(rows, leaf[None]), axis=tuple(range(1, rows.ndim)))
        return jnp.real(jnp.tensordot(rows, jnp.conj(leaf), leaf.ndim))

    return tree.total(jax.tree.leaves(jax.tree.map(of_leaf, ring, vector)))


def _combine(weights: Array, ring: PyTree) -> PyTree:
    return jax.tree.map(lambda rows: jnp.tensordot(weights.astype(rows.dtype), rows, 1), ring)
