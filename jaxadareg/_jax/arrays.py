"""Other libraries' arrays, known by their methods, so that none of them is imported."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_sparse(value: Any) -> bool:
    """Whether `value` is one of SciPy's sparse matrices."""
    return hasattr(type(value), "tocoo")


def is_spmatrix(value: Any) -> bool:
    """Of SciPy's two families, only the one whose `*` is a matrix product has `getH`."""
    return hasattr(type(value), "getH") and is_sparse(value)


def is_array_like(value: Any) -> bool:
    """Whether NumPy can read `value`, and JAX cannot take it as it is."""
    if isinstance(value, np.ndarray):
        return value.dtype == object
    return hasattr(type(value), "__array__") and not isinstance(value, jax.Array | np.generic)


def holds_numbers(array: np.ndarray) -> bool:
    """NumPy has no kind for bfloat16 and its like."""
    return array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.floating)


def numbers_of(value: Any) -> np.ndarray:
    """`value` as a dense array of numbers. A missing entry of a table becomes NaN."""
    array = np.asarray(value.toarray() if is_sparse(value) else value)
    if array.dtype.kind in "iu":  # Without x64, JAX would wrap large integers around.
        narrow = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        return array if np.array_equal(narrow, array) else array.astype(float)
    if holds_numbers(array):
        return array
    if array.ndim == 2 and hasattr(value, "columns"):
        return np.stack([_column(value[name], name) for name in value.columns], axis=1)
    return _column(array, getattr(value, "name", None))


def _column(column: Any, name: Any) -> np.ndarray:
    array = np.asarray(column)
    if holds_numbers(array):
        return array
    for entry in array.flat:
        if array.dtype != object or not isinstance(entry, numbers.Number | np.bool_):
            what = "an array" if name is None else f"the column {name!r}"
            raise TypeError(f"{what} must hold numbers, not {entry!r}: encode it, or drop it")
    return array.astype(float)
