"""The columns that a round works on, in a fixed number of slots, and their Gram matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._jax import tree
from jaxadareg._jax.control import once_if
from jaxadareg._jax.precision import full_precision, matmul
from jaxadareg._outer.linear.design import CHUNK, Design

# The Gram matrix is built again when the curvature of the loss has changed by this share.
_STALE = 0.2


class WorkingSet(NamedTuple):
    indices: Array  # an empty slot has the number of columns
    block: Array | None  # the centred columns as rows, unless the matrix itself serves
    gram: Array | None  # in the Hessian of the loss at `anchor`
    anchor: Array  # predictions


def empty(design: Design, z: Array) -> WorkingSet:
    (rows, count), width = design.matrix.shape, design.width
    indices = (
        jnp.arange(count, dtype=jnp.int32) if design.is_whole else jnp.full(width, count, jnp.int32)
    )
    block = None if design.is_whole else jnp.zeros((width, rows), z.dtype)
    gram = None if design.bend is None else jnp.zeros((width, width), z.dtype)
    return WorkingSet(indices, block, gram, z)


def chosen(indices: Array, is_used: Array, urges: Array) -> Array:
    """`indices`, with the most urgent outsiders in the slots of the least urgent unused columns.

    As in celer and skglm, about as many come in as are in use.
    """
    width, urges = len(indices), urges.astype(jnp.float32)  # XLA's fast top-k takes no other.
    outsiders = jnp.where(is_used, jnp.inf, urges).at[indices].set(0, mode="drop")
    best, candidates = lax.top_k(outsiders, width)
    standing = jnp.where(is_used, jnp.inf, urges).at[indices].get(mode="fill", fill_value=-1)
    worst, slots = lax.top_k(-standing, width)
    quota = jnp.maximum(jnp.sum(is_used, dtype=jnp.int32), 2 * CHUNK)
    enters = (best > jnp.maximum(-worst, 0)) & (jnp.arange(width, dtype=jnp.int32) < quota)
    return indices.at[slots].set(jnp.where(enters, candidates, indices[slots]))


def updated(
    design: Design, old: WorkingSet, indices: Array, means: Array, z: Array, is_first: Array
) -> tuple[WorkingSet, Array]:
    """The set of `indices`, and the share by which the curvature has changed since the last round.

    Only the slots that have changed cost anything, unless that share is large.
    """
    bending = jnp.zeros((), z.dtype)
    if design.bend is not None:
        bending = jnp.where(is_first, 1, _bending(design, old.anchor, z))
    is_stale = is_first | ~(bending <= _STALE)
    new = old._replace(indices=indices, anchor=jnp.where(is_stale, z, old.anchor))
    if design.is_whole:
        if design.bend is None:
            return new, bending
        return new._replace(
            gram=once_if(is_stale, lambda _: _whole_gram(design, means, z), old.gram)
        ), bending

    is_due = (indices != old.indices) | (is_stale & (indices < len(means)))
    order = jnp.argsort(~is_due).astype(jnp.int32)

    def fill(chunk: Array, now: WorkingSet) -> WorkingSet:
        assert now.block is not None
        slots = lax.dynamic_slice_in_dim(order, chunk * CHUNK, CHUNK)
        shifts = means.at[indices[slots]].get(mode="fill", fill_value=0)
        rows = design.columns(indices[slots]) - shifts[:, None]
        block = now.block.at[slots].set(rows, unique_indices=True)
        if now.gram is None:
            return now._replace(block=block)
        products = matmul(jax.vmap(design.bend, (None, 0))(now.anchor, rows), block.T)
        gram = now.gram.at[slots].set(products, unique_indices=True)
        return now._replace(
            block=block, gram=gram.at[:, slots].set(products.T, unique_indices=True)
        )

    chunks = -(-jnp.sum(is_due, dtype=jnp.int32) // CHUNK)
    return lax.fori_loop(jnp.int32(0), chunks, fill, new), bending


def _bending(design: Design, anchor: Array, z: Array) -> Array:
    assert design.bend is not None
    before, after = (design.bend(point, tree.noise_like(z)) for point in (anchor, z))
    change, size = tree.sums(*tree.moduli((after - before, after)))
    return change / tree.as_unit(size)


def dense_matrix(design: Design, means: Array) -> Array:
    matrix = design.matrix.todense() if design.is_sparse else design.matrix
    return matrix - means if design.has_intercept else matrix


def _whole_gram(design: Design, means: Array, z: Array) -> Array:
    assert design.bend is not None
    matrix = dense_matrix(design, means)
    with full_precision():
        bent = jax.vmap(design.bend, (None, 1), 1)(z, matrix)
        return lax.dot_general(bent, matrix, (((0,), (0,)), ((), ())))
