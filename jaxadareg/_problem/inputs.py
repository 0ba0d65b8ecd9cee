"""Data as people hold it: tables, sparse matrices, and models with functions among their leaves."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxadareg._jax.arrays import is_array_like, is_sparse, numbers_of
from jaxadareg._jax.tree import PyTree


def _is_list_of_numbers(node: Any) -> bool:
    if type(node) is not list or not node:
        return False
    return all(isinstance(item, int | float) or _is_list_of_numbers(item) for item in node)


def has_foreign_data(args: PyTree) -> bool:
    return any(map(_is_foreign, jax.tree.leaves(args, is_leaf=_is_list_of_numbers)))


def _is_foreign(leaf: Any) -> bool:
    return is_sparse(leaf) or is_array_like(leaf) or _is_list_of_numbers(leaf)


def as_jax_data(args: PyTree, dtype: Any = None) -> PyTree:
    """`args` with arrays for tables and lists of numbers, and JAX's sparse matrices for SciPy's.

    Those get the precision of `dtype`, since JAX has no gradient for one that is wider than x.
    """

    def convert(leaf: Any) -> Any:
        if is_sparse(leaf):
            return _as_bcoo(leaf.tocoo(), dtype)
        return numbers_of(leaf) if _is_foreign(leaf) else leaf

    return jax.tree.map(convert, args, is_leaf=_is_list_of_numbers)


def _as_bcoo(matrix: Any, dtype: Any) -> Any:
    from jax.experimental import sparse  # It is slow to import.

    indices: Any = np.stack(getattr(matrix, "coords", None) or (matrix.row, matrix.col), axis=1)
    entries = matrix.data if matrix.dtype.kind in "fc" else matrix.data.astype(np.float32)
    if dtype is not None:
        entries = entries.astype(np.result_type(dtype, 1j if np.iscomplexobj(entries) else 1.0))
    return sparse.BCOO((entries, indices), shape=matrix.shape)


def _is_unknown(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, int | float | complex) or is_array_like(leaf)


def split_model(model: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """`model` with None for each leaf that holds no numbers, and a function to put those back."""
    leaves = jax.tree.leaves(model)
    # With no numbers at all, the error must name what was given.
    if all(map(_is_unknown, leaves)) or not any(map(_is_unknown, leaves)):
        return model, lambda x: x

    def whole(x: PyTree) -> PyTree:
        numbers = iter(jax.tree.leaves(x))
        return jax.tree.map(lambda leaf: next(numbers) if _is_unknown(leaf) else leaf, model)

    return jax.tree.map(lambda leaf: leaf if _is_unknown(leaf) else None, model), whole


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
