"""Whether the code being traced is for one member of a batch that runs side by side.

There a step costs the memory that it reads, and not its kernels, so other choices are best.
"""

import contextlib
from typing import Any, NamedTuple

import jax


class Grouping(NamedTuple):
    """A group is this `share` of the batch, or has this many `unknowns` if that is more."""

    share: float
    unknowns: int
    shares_data: bool = False  # whether most of what a member reads is the same for all


# A CPU wants a group in its cache. A GPU wants it wide, or it spends its time on launches.
FOR_CPU, FOR_ACCELERATOR = Grouping(1 / 64, 2**13), Grouping(1 / 16, 2**15)

_IN_GROUP = "in a group"
_traced_for: Any = jax.make_user_context(None)  # `jit` keeps the traces of each value apart.


def side_by_side(grouping: Grouping | None) -> contextlib.AbstractContextManager[Any]:
    return _traced_for(grouping)


def in_group() -> contextlib.AbstractContextManager[Any]:
    """For the trip of a pool's loop."""
    return _traced_for(_IN_GROUP)


def is_side_by_side() -> bool:
    return _traced_for.value is not None


def shares_data() -> bool:
    return getattr(grouping(), "shares_data", False)


def is_in_group() -> bool:
    return _traced_for.value == _IN_GROUP


def grouping() -> Grouping | None:
    """None unless a loop here would be one over the whole batch."""
    return None if is_in_group() else _traced_for.value
