"""Traces of fixed size that cover a run of any length.

Every step is kept until the rows are full, then every second step, then every fourth. With an odd
number of rows, step k belongs in row k mod rows, and overwrites just a step that the new spacing
drops. So nothing is ever moved, and a step costs one write.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._jax import tree


class History(NamedTuple):
    """Rows in the order of the run. The last step fills the rows that a short run leaves over."""

    residual: Array
    value: Array
    lipschitz: Array
    sigma: Array
    num_evals: Array
    num_steps: Array


def begin(first: History, length: int) -> History:
    """Room for `length` rows, of which the last is for the end of the run."""
    rows = max(length - 1 - length % 2, 1)
    return jax.tree.map(lambda entry: jnp.full(rows, entry), first)


def write(history: History, row: History, is_new: Array | bool = True) -> History:
    rows, step = len(history.num_steps), row.num_steps
    spacing = jnp.int32(1) << (32 - lax.clz(step // rows))
    is_kept = is_new & (step % spacing == 0)
    slot = step % rows
    return jax.tree.map(
        lambda column, entry: column.at[slot].set(jnp.where(is_kept, entry, column[slot])),
        history,
        row,
    )


def finish(history: History, last: History, length: int) -> History:
    rows = len(history.num_steps)
    is_unused = (history.num_steps == 0) & (jnp.arange(rows, dtype=jnp.int32) > 0)
    history = tree.where(is_unused, last, history)
    order = jnp.argsort(history.num_steps)

    def pad(column: Array, end: Array) -> Array:
        kept = column[order][: length - 1]
        return jnp.append(kept, jnp.full(length - len(kept), end))

    return jax.tree.map(pad, history, last)
