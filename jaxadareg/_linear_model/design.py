"""A `LinearModel` as the head start sees it: its matrix, and its loss traced apart."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import record
from jaxadareg._jax.jaxprs import has_primitive
from jaxadareg._jax.platform import may_be_sharded
from jaxadareg._jax.precision import full_precision
from jaxadareg._jax.tree import PyTree
from jaxadareg._linear_model.restriction import can_restrict
from jaxadareg._problem.inputs import as_matrix
from jaxadareg._problem.linear_model import LinearModel
from jaxadareg._problem.meaning import check_labels
from jaxadareg._problem.objective import Objective, objective_of
from jaxadareg._problem.problem import Problem
from jaxadareg._problem.staging import Staged, stage

# A lasso has no more non-zeros than rows. Beyond the widest, a Gram matrix leaves the cache.
_NARROWEST, _WIDEST, CHUNK = 256, 512, 64
# An entry of a sparse matrix costs a product as much as this many entries of a dense block.
_SPARSE_COST = 8


@record
class Design:
    matrix: Any  # dense, or a BCOO
    loss: Staged  # z ↦ the loss, its extra output, and its gradient
    bend: Staged | None  # (z, v) ↦ its Hessian times v, where a Gram matrix is to be used
    width: int = dataclasses.field(metadata={"static": True})  # of the working set
    has_intercept: bool = dataclasses.field(metadata={"static": True})

    is_sparse = property(lambda self: hasattr(self.matrix, "indices"))
    is_whole = property(lambda self: self.width == self.matrix.shape[1])

    def split(self, x: PyTree) -> tuple[Array, Any]:
        """The coefficients and the intercept, which may be None."""
        return tuple(x) if self.has_intercept else (x, None)  # type: ignore[return-value]

    def joined(self, like: PyTree, w: Array, b: Any) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves((w, b)))

    def predictions(self, w: Array, b: Any) -> Array:
        with full_precision():
            return self.matrix @ w if b is None else self.matrix @ w + b

    def correlations(self, slopes: Array) -> Array:
        with full_precision():
            return (slopes.T @ self.matrix).T

    def columns(self, indices: Array) -> Array:
        """Those columns as rows. An index beyond the last gives zeros."""
        rows, count = self.matrix.shape
        if not self.is_sparse:
            return self.matrix.at[:, indices].get(mode="fill", fill_value=0).T
        places = jnp.full(count, len(indices), jnp.int32)
        places = places.at[indices].set(jnp.arange(len(indices), dtype=jnp.int32), mode="drop")
        row, column = self.matrix.indices.T
        block = jnp.zeros((len(indices), rows), self.matrix.dtype)
        return block.at[places[column], row].add(self.matrix.data, mode="drop")

    def moments(self, is_centred: Array | None) -> tuple[Array, Array]:
        """The means of the columns or zeros, and their squared lengths less those."""
        rows, count = self.matrix.shape
        zeros = jnp.zeros(count, self.matrix.dtype)
        means = zeros
        if is_centred is not None:
            means = jnp.where(is_centred, self.correlations(jnp.ones(rows, zeros.dtype)) / rows, 0)
        if not self.is_sparse:
            centred = self.matrix if is_centred is None else self.matrix - means
            return means, jnp.sum(centred * centred, axis=0)
        squares = zeros.at[self.matrix.indices[:, 1]].add(self.matrix.data**2, mode="drop")
        return means, jnp.maximum(squares - rows * means**2, tree.epsilon(zeros) * squares)


def with_matrix_on_device(args: tuple[Any, ...], dtype: Any) -> tuple[Any, ...]:
    """So that `fun` and the head start share one copy of A."""
    if not args:
        raise TypeError("a LinearModel needs its matrix as the first of args: write args=(A, ...)")
    check_labels(args)
    return jax.tree.map(jnp.asarray, as_matrix(args[0], dtype)), *args[1:]


def design_for(
    model: LinearModel, args: tuple[Any, ...], objective: Objective, x: PyTree
) -> Design | None:
    """A fresh trace of the loss, or None where a head start cannot be had or would not pay."""
    A, leaves = args[0], jax.tree.leaves(x)
    if not _is_plain(model, A, leaves) or not (
        objective.term.has_derivative and objective.has_value
    ):
        return None
    (rows, count), w = A.shape, leaves[0]
    width = min(max(CHUNK * -(-rows // CHUNK), _NARROWEST), _WIDEST)
    width = count if count <= _WIDEST else width
    if width < count and not can_restrict(objective.term, w):
        return None
    if hasattr(A, "indices") and rows * width > _SPARSE_COST * A.nse:
        return None
    z = np.zeros((rows, *w.shape[1:]), w.dtype)
    loss = objective_of(Problem(model.loss, None, args[1:]), z, objective.has_aux).smooth
    # On a set that keeps changing, a Gram matrix costs more than the steps that it saves.
    bend = _hessian_of(loss, z) if w.ndim == 1 and rows > width == count else None
    if width == count and bend is None and not model.intercept:
        return None
    return Design(A, loss, bend, width, bool(model.intercept))


def _is_plain(model: LinearModel, A: Any, leaves: list[Array]) -> bool:
    """Whether all is real and has the usual shapes, and nothing would have to be gathered."""
    if not (hasattr(A, "shape") and len(A.shape) == 2 and min(A.shape) > 0):
        return False
    if hasattr(A, "indices") and (hasattr(A, "indptr") or A.n_batch or A.n_dense):
        return False
    arrays = [*leaves, *jax.tree.leaves(A)]
    if not all(isinstance(array, Array) and not jnp.iscomplexobj(array) for array in arrays):
        return False
    if may_be_sharded(arrays):
        return False
    w, *b = leaves
    has_usual_intercept = [leaf.shape for leaf in b] == [w.shape[1:]] * bool(model.intercept)
    return w.ndim in (1, 2) and w.size > 0 and has_usual_intercept


def _hessian_of(loss: Staged, z: Any) -> Staged | None:
    """The product with the Hessian, if JAX can take it and can batch it."""

    def bend(constants: list[Array], z: Array, v: Array) -> Array:
        with full_precision():
            return jax.jvp(lambda z: Staged(constants, loss.program)(z)[2], (z,), (v,))[1]

    try:
        staged = stage(bend, z, z, data=loss.constants)  # A captured scalar would be compiled in.
    except (TypeError, ValueError, NotImplementedError):
        return None
    jaxpr = staged.program.jaxpr
    is_opaque = jaxpr.effects or has_primitive(jaxpr, "custom_lin", "pure_callback", "ffi_call")
    return None if is_opaque else staged
