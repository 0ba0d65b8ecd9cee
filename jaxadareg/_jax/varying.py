"""Inside `shard_map`, a value's type says over which axes of the mesh it varies.

A loop must keep those types, so its constant starting values have to be marked as varying too.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxadareg._jax.tree import PyTree

T = TypeVar("T")


def axes_of_type(aval: Any) -> frozenset[Any]:
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def axes_of(values: PyTree) -> frozenset[Any]:
    traced = (leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(axes_of_type(jax.typeof(leaf)) for leaf in traced))


def over(axes: frozenset[Any], values: T) -> T:
    """`values`, with every leaf varying over `axes`."""

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - axes_of(leaf), key=str))
        if not missing:
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(mark, values) if axes else values


def while_loop(is_due: Callable[[T], Array], step: Callable[[T], T], value: T) -> T:
    """`lax.while_loop`, where all that is carried varies if any of it does."""
    axes = axes_of(value)
    return lax.while_loop(is_due, lambda now: over(axes, step(now)), over(axes, value))
