"""The product with a sparse K. JAX's own keeps several copies of the indices for each use."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import platform


def product(matrix: Any, x: Array) -> Array:
    """`matrix @ x`, for any matrix."""
    is_plain = hasattr(matrix, "indices") and matrix.n_sparse == matrix.ndim == 2
    if not is_plain or platform.is_sharded_by_type((matrix, x)):
        return matrix @ x
    return sparse_product(matrix, x)


@jax.jit  # Its name marks it in a jaxpr.
def sparse_product(matrix: Any, x: Array) -> Array:
    """Indices beyond the shape are padding."""
    rows, columns = matrix.indices.T
    taken = x.at[columns].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    terms = jnp.expand_dims(matrix.data, range(1, x.ndim)) * taken
    zeros = jnp.zeros((matrix.shape[0], *x.shape[1:]), terms.dtype)
    return zeros.at[rows].add(terms, mode="drop", wrap_negative_indices=False)
