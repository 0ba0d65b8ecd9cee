"""Running a term on an x that is sharded along Explicit axes of a mesh.

On such an axis JAX refuses to sort, scan, index or factorise, since the sharding of the result is
ambiguous. Here it is not: a prox is sharded like x, and a value is a scalar. So the axes are Auto
while the term runs, and the compiler moves only what it must.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec, auto_axes, reshard

from jaxadareg._jax.tree import PyTree


def on_auto_axes(method: Callable[..., PyTree], *, is_scalar: bool = False) -> Callable[..., Any]:
    """`method(self, x, ...)`, whose result is like x or a scalar, for an x of any sharding."""

    @functools.wraps(method)
    def wrapped(self: Any, x: PyTree, *args: Any, **kwargs: Any) -> PyTree:
        shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(x) if _is_on_mesh(leaf))
        mesh = next((sharding.mesh for sharding in shardings if any(sharding.spec)), None)
        if mesh is None:
            return method(self, x, *args, **kwargs)

        # Constants stay as they are, so that a term can check them. Whatever is traced must cross
        # over, or its derivative would come back on the wrong axes.
        structure: Any
        leaves, structure = jax.tree.flatten(((self, x, *args), kwargs))
        placed = {at: leaf for at, leaf in enumerate(leaves) if _must_cross(leaf)}

        def run(placed: dict[int, Array]) -> PyTree:
            args, kwargs = structure.unflatten(placed.get(*item) for item in enumerate(leaves))
            return method(*args, **kwargs)

        whole = NamedSharding(mesh, PartitionSpec())

        def sharding_of(leaf: Any) -> NamedSharding:
            return jax.typeof(leaf).sharding if _is_on_mesh(leaf) else whole

        wanted = whole if is_scalar else jax.tree.map(sharding_of, x)
        return auto_axes(run, axes=mesh.explicit_axes, out_sharding=wanted)(placed)

    return wrapped


def sharded_like(leaf: Array, array: Array) -> Array:
    """`array` with the Explicit sharding of `leaf`. JAX cannot transpose a product of two kinds."""
    sharding = jax.typeof(leaf).sharding
    return reshard(array, sharding) if any(sharding.spec) else array


def _is_on_mesh(leaf: Any) -> bool:
    return isinstance(leaf, Array) and not jax.typeof(leaf).sharding.mesh.empty


def _must_cross(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) or _is_on_mesh(leaf)
