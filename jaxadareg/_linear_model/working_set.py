"""The columns that a pass works on: a few, in fixed slots, or all, by their Gram matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._jax import tree
from jaxadareg._jax.control import once_if
from jaxadareg._jax.precision import matmul
from jaxadareg._linear_model.design import CHUNK, Design

# The Gram matrix is built again when the curvature of the loss has changed by this share.
_STALE = 0.2
# It is only a model, which each pass corrects, and in this precision it takes half the time.
GRAM_DTYPE = jnp.float32


class WorkingSet(NamedTuple):
    """Some of the columns have a `block`. Only all of them can have a `gram`."""

    indices: Array  # an empty slot has the number of columns
    block: Array | None  # the centred columns as rows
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
    """The set of `indices`, and the share by which the curvature has left the Gram matrix's."""
    if not design.is_whole:
        old = old._replace(indices=indices, block=_gathered(design, old, indices, means))
    if design.bend is None:
        return old, jnp.zeros((), z.dtype)
    bending = jnp.where(is_first, 1, _bending(design, old.anchor, z))
    is_stale = ~(bending <= _STALE)
    gram = once_if(is_stale, lambda _: _gram(design, means, z), old.gram)
    return old._replace(gram=gram, anchor=jnp.where(is_stale, z, old.anchor)), bending


def _gathered(design: Design, old: WorkingSet, indices: Array, means: Array) -> Any:
    """The block for `indices`. Only the slots that have changed cost anything."""
    is_new = indices != old.indices
    order = jnp.argsort(~is_new).astype(jnp.int32)

    def with_chunk(chunk: Array, block: Any) -> Array:
        slots = lax.dynamic_slice_in_dim(order, chunk * CHUNK, CHUNK)
        shifts = means.at[indices[slots]].get(mode="fill", fill_value=0)
        rows = design.columns(indices[slots]) - shifts[:, None]
        return block.at[slots].set(rows, unique_indices=True)

    chunks = -(-jnp.sum(is_new, dtype=jnp.int32) // CHUNK)
    return lax.fori_loop(jnp.int32(0), chunks, with_chunk, old.block)


def _bending(design: Design, anchor: Array, z: Array) -> Array:
    assert design.bend is not None
    before, after = (design.bend(point, tree.noise_like(z)) for point in (anchor, z))
    change, size = tree.sums(*tree.moduli((after - before, after)))
    return change / tree.as_unit(size)


def dense_matrix(design: Design, means: Array) -> Array:
    matrix = design.matrix.todense() if design.is_sparse else design.matrix
    return matrix - means if design.has_intercept else matrix


def _gram(design: Design, means: Array, z: Array) -> Array:
    assert design.bend is not None
    matrix = dense_matrix(design, means)
    bent = jax.vmap(design.bend, (None, 1))(z, matrix).astype(GRAM_DTYPE)
    # XLA would fold this transpose into the product, which then takes half as long again.
    gram = matmul(lax.optimization_barrier(bent), matrix.astype(GRAM_DTYPE)).astype(z.dtype)
    return (gram + gram.T) / 2
