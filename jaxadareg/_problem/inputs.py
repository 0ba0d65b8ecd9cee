"""Data as people hold it: tables, sparse matrices, and models with functions among their leaves."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxadareg._jax.arrays import is_array_like, is_sparse, numbers_of
from jaxadareg._jax.tree import PyTree


def is_list_of_numbers(node: Any) -> bool:
    if type(node) is not list or not node:
        return False
    return all(isinstance(item, int | float) or is_list_of_numbers(item) for item in node)


def is_foreign(leaf: Any) -> bool:
    return is_sparse(leaf) or is_array_like(leaf) or is_list_of_numbers(leaf)


def as_jax_data(args: PyTree, dtype: Any = None) -> PyTree:
    """`args` with arrays for tables and lists of numbers, and JAX's sparse matrices for SciPy's.

    Those get the precision of `dtype`, since JAX has no gradient for one that is wider than x.
    """

    def convert(leaf: Any) -> Any:
        if is_sparse(leaf):
            return _as_bcoo(leaf.tocoo(), dtype)
        return numbers_of(leaf) if is_foreign(leaf) else leaf

    return jax.tree.map(convert, args, is_leaf=is_list_of_numbers)


def as_matrix(matrix: Any, dtype: Any = None) -> Any:
    """`as_jax_data`, with a BCOO for JAX's COO, CSR and CSC, which can do little but multiply."""
    if not type(matrix).__module__.startswith("jax.experimental.sparse"):
        return as_jax_data(matrix, dtype)
    from jax.experimental import sparse  # It is slow to import.

    if isinstance(matrix, sparse.COO):
        indices = jnp.stack([matrix.row, matrix.col], axis=1)
        return sparse.BCOO((matrix.data, indices), shape=matrix.shape)
    if isinstance(matrix, sparse.CSR):
        parts = matrix.data, matrix.indices, matrix.indptr
        return sparse.BCSR(parts, shape=matrix.shape).to_bcoo()
    return as_matrix(matrix.T).T if isinstance(matrix, sparse.CSC) else matrix


def _as_bcoo(matrix: Any, dtype: Any) -> Any:
    from jax.experimental import sparse

    indices: Any = np.stack(getattr(matrix, "coords", None) or (matrix.row, matrix.col), axis=1)
    real = np.result_type(matrix.dtype, np.float32) if dtype is None else dtype
    entries = matrix.data.astype(np.result_type(real, 1j if np.iscomplexobj(matrix) else 1.0))
    return sparse.BCOO((entries, indices), shape=matrix.shape)


def _is_unknown(path: Any, leaf: Any) -> bool:
    """A Boolean is a model's switch or mask, unless it is an array that stands by itself."""
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        is_field = bool(path) and isinstance(path[-1], jax.tree_util.GetAttrKey)
        return jnp.issubdtype(leaf.dtype, jnp.number) or (leaf.dtype == bool and not is_field)
    is_number = isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)
    return is_number or is_array_like(leaf)


def split_model(model: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """`model` with None for each leaf that holds no numbers, and a function to put those back."""
    flags = jax.tree.map_with_path(_is_unknown, model)
    # With no numbers at all, the error must name what was given.
    if len(set(jax.tree.leaves(flags))) < 2:
        return model, lambda x: x

    def whole(x: PyTree) -> PyTree:
        numbers = iter(jax.tree.leaves(x))
        return jax.tree.map(lambda leaf, flag: next(numbers) if flag else leaf, model, flags)

    return jax.tree.map(lambda leaf, flag: leaf if flag else None, model, flags), whole


@contextlib.contextmanager
def explaining_mistakes(x: PyTree) -> Iterator[None]:
    """Say what to do about the usual reasons why `fun` cannot be traced at `x`."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "fun needs the values of x, which JAX does not have while it traces. Write it with "
            "jax.numpy in place of NumPy, SciPy or math, and with jnp.where in place of `if`. Pass "
            "tables and sparse matrices in args."
        ) from error
    except (TypeError, AttributeError) as error:
        is_list = isinstance(x, list | tuple) and all(map(jnp.isscalar, x))
        if not (is_list and type(x).__name__ in str(error)):
            raise
        raise TypeError(
            f"x0 is a {type(x).__name__} of numbers, so fun was given one too. "
            "For an array, pass jnp.array(x0)."
        ) from error
