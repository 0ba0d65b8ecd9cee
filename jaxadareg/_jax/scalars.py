"""Several scalars in one kernel.

XLA compiles and launches a kernel for each array that a loop carries, and for most scalar roots and
quotients. It fuses the selects that pack scalars into a row, and the slices that unpack them, where
it would not fuse a concatenation.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def _packed(scalars: Sequence[Any], dtype: Any) -> Array:
    rows = [lax.broadcast(lax.convert_element_type(v, dtype), (len(scalars),)) for v in scalars]
    row = rows[0]
    for is_slot, other in zip(np.eye(len(rows), dtype=bool)[1:], rows[1:], strict=True):
        row = lax.select(is_slot, other, row)
    return row


def _unpacked(row: Array) -> list[Array]:
    return [lax.index_in_dim(row, slot, keepdims=False) for slot in range(len(row))]


def roots(*squares: Array) -> list[Array]:
    return _unpacked(jnp.sqrt(_packed(squares, squares[0].dtype)))


def quotients(*pairs: tuple[Any, Array]) -> list[Array]:
    """a/b for each pair (a, b)."""
    above, below = (_packed(side, pairs[0][1].dtype) for side in zip(*pairs, strict=True))
    return _unpacked(above / below)


def packed_while(is_due: Callable[[T], Array], step: Callable[[T], T], value: T) -> T:
    """`lax.while_loop`, with the scalars of each dtype carried in one row."""
    leaves, structure = jax.tree.flatten(value)
    dtypes = list(map(jnp.result_type, leaves))
    groups: dict[Any, list[int]] = {}
    for index, (leaf, dtype) in enumerate(zip(leaves, dtypes, strict=True)):
        if jnp.ndim(leaf) == 0:
            groups.setdefault(np.dtype("int32") if dtype == np.bool_ else dtype, []).append(index)

    def pack(value: T) -> Any:
        arrays = jax.tree.leaves(value)
        rows = [_packed([arrays[i] for i in indices], dtype) for dtype, indices in groups.items()]
        return rows, [array if jnp.ndim(array) else None for array in arrays]

    def unpack(packed: Any) -> T:
        arrays = list(packed[1])
        for row, indices in zip(packed[0], groups.values(), strict=True):
            for index, scalar in zip(indices, _unpacked(row), strict=True):
                arrays[index] = lax.convert_element_type(scalar, dtypes[index])
        return jax.tree.unflatten(structure, arrays)

    def packed_step(packed: Any) -> Any:
        return pack(step(unpack(packed)))

    return unpack(lax.while_loop(lambda packed: is_due(unpack(packed)), packed_step, pack(value)))
