"""Many leaves as one vector. XLA compiles each operation once for each leaf that it acts on."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._jax import platform, tree
from jaxadareg._jax.tree import PyTree

# Up to this size, copying a leaf or gathering it from the devices costs a step next to nothing.
_SMALL = 4096

Shapes = tuple[tuple[int, ...], ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which leaves of a pytree lie in which vector. A leaf that is alone keeps its shape."""

    structure: Any
    shapes: Shapes
    groups: tuple[tuple[int, ...], ...]

    def packed(self, x: PyTree) -> list[Array]:
        """The leaves may have further axes in front."""
        leaves = self.structure.flatten_up_to(x)
        members = ([leaves[index] for index in group] for group in self.groups)
        return list(map(_joined, members, self._shapes_by_group()))

    def unpacked(self, vectors: Sequence[Array]) -> PyTree:
        leaves: dict[int, Array] = {}
        for vector, group, shapes in zip(
            vectors, self.groups, self._shapes_by_group(), strict=True
        ):
            leaves.update(zip(group, _split(vector, shapes), strict=True))
        return self.structure.unflatten(leaves[index] for index in range(len(leaves)))

    def _shapes_by_group(self) -> list[Shapes]:
        return [tuple(self.shapes[index] for index in group) for group in self.groups]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A user's pytree as the engine holds it. It knows its layout, so `unpack` needs no help."""

    vectors: list[Any]
    layout: Layout = dataclasses.field(metadata={"static": True})


def layout_of(x: PyTree, order: Sequence[int] | None = None) -> Layout | None:
    """A vector for each dtype, with its leaves sorted by `order`, or None if that joins none."""
    leaves, structure = jax.tree.flatten(x)
    groups: dict[Hashable, tuple[int, ...]] = {}
    total = tree.size(x)
    for index in sorted(range(len(leaves)), key=order.__getitem__ if order else int):
        key = ("apart", index) if _stays_apart(leaves[index], total) else leaves[index].dtype
        groups[key] = (*groups.get(key, ()), index)
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves), tuple(groups.values()))
    return layout if len(groups) < len(leaves) else None


def _stays_apart(leaf: Array, total: int) -> bool:
    """Joining gathers a sharded leaf, and copies one that is most of x for little gain."""
    if leaf.size > _SMALL:
        return 2 * leaf.size > total or platform.may_be_sharded(leaf)
    return platform.is_spread(leaf) or platform.has_explicit_sharding(leaf)


def pack(values: PyTree, like: PyTree) -> PyTree:
    """`values`, with each subtree packed that has the structure which `like` was packed from."""
    if not isinstance(like, Packed):
        return values
    layout = like.layout

    def fits(node: Any) -> bool:
        return jax.tree.structure(node) == layout.structure

    def of_node(node: Any) -> Any:
        return Packed(layout.packed(node), layout) if fits(node) else node

    return jax.tree.map(of_node, values, is_leaf=fits)


def unpack(values: PyTree) -> PyTree:
    """`values`, with the user's pytree for each `Packed` in it."""

    def of_node(node: Any) -> Any:
        return node.layout.unpacked(node.vectors) if isinstance(node, Packed) else node

    return jax.tree.map(of_node, values, is_leaf=lambda node: isinstance(node, Packed))


def _joined(leaves: list[Array], shapes: Shapes) -> Array:
    return leaves[0] if len(shapes) == 1 else _concatenated(leaves, len(shapes[0]))


def _split(vector: Array, shapes: Shapes) -> Sequence[Array]:
    return [vector] if len(shapes) == 1 else _pieces(vector, shapes)


@functools.partial(jax.jit, static_argnums=1)
def _concatenated(leaves: list[Array], first_rank: int) -> Array:
    front = leaves[0].shape[: leaves[0].ndim - first_rank]
    rows = [leaf.reshape(*front, math.prod(leaf.shape[len(front) :])) for leaf in leaves]
    return jnp.concatenate(rows, axis=-1)


@functools.partial(jax.jit, static_argnums=1)
def _pieces(vector: Array, shapes: Shapes) -> list[Array]:
    rows = lax.split(vector, list(map(math.prod, shapes)), axis=vector.ndim - 1)
    return [row.reshape(vector.shape[:-1] + shape) for row, shape in zip(rows, shapes, strict=True)]
