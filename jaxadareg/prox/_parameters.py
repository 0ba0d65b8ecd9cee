"""Storing a term's parameters, checking them, and fitting them to the leaves of x."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxadareg._jax.arrays import holds_numbers, is_array_like, is_sparse, numbers_of
from jaxadareg._jax.tree import PyTree, real_dtype
from jaxadareg.prox._base import Requirement, Term
from jaxadareg.prox._sharding import sharded_like


def stored(parameter: PyTree, *, allow_complex: bool = False) -> PyTree:
    """`parameter` with Python numbers as floats, so that a new value compiles nothing."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, int | float | np.integer | np.bool_):
            return float(leaf)
        if not isinstance(leaf, Array | np.generic | complex):
            leaf = numbers_of(leaf) if is_array_like(leaf) or is_sparse(leaf) else np.asarray(leaf)
            if not holds_numbers(leaf):
                raise TypeError(f"a prox term's parameters must be numbers, not {leaf!r}")
        if np.iscomplexobj(leaf) and not allow_complex:
            raise TypeError("this parameter of a prox term must be real, not complex")
        return leaf

    if parameter is None:
        raise TypeError("a prox term's parameters must be numbers, not None")
    return jax.tree.map(convert, parameter)


def namespace(*parameters: PyTree) -> Any:
    """NumPy unless something is traced: inside `jit`, `jax.numpy` would hide a known answer."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(parameters))
    return jnp if traced else np


def as_array(parameter: Any) -> Any:
    """A parameter that is one array, given perhaps as nested lists."""
    return parameter if isinstance(parameter, Array) else namespace(parameter).asarray(parameter)


def _is_leaf(tree: PyTree) -> bool:
    return jax.tree_util.all_leaves([tree])


def _is_list_of_numbers(tree: PyTree) -> bool:
    scalars = (np.ndim(leaf) == 0 for leaf in jax.tree.leaves(tree))
    return isinstance(tree, list | tuple) and all(scalars)


def aligned(*parameters: PyTree) -> Iterator[tuple[Any, ...]]:
    """The leaves of `parameters` that meet the same leaf of x, on the host where concrete."""
    if any(_is_leaf(tree) and np.ndim(tree) for tree in parameters):
        parameters = tuple(as_array(p) if _is_list_of_numbers(p) else p for p in parameters)
    container = next((tree for tree in parameters if not _is_leaf(tree)), ...)
    if container is ...:
        yield tuple(map(namespace(parameters).asarray, parameters))
        return
    level: Any = jax.tree.structure(container, is_leaf=lambda node: node is not container)
    branches = (
        [tree] * level.num_leaves if _is_leaf(tree) else level.flatten_up_to(tree)
        for tree in parameters
    )
    for branch in zip(*branches, strict=True):
        yield from aligned(*branch)


def everywhere(predicate: Callable[..., Any], *parameters: PyTree) -> Any:
    """Whether `predicate` holds at every entry: a tracer only if a parameter is one."""
    if all(type(parameter) is float for parameter in parameters):
        return predicate(*parameters)
    holds: Any = True
    for leaves in aligned(*parameters):
        here = predicate(*leaves).all()
        if not isinstance(here, jax.core.Tracer) and not here:
            return False
        holds = holds & here
    return holds


def finite(name: str, parameter: PyTree) -> Requirement:
    return everywhere(lambda p: abs(p) < np.inf, parameter), f"{name} must be finite, and not NaN"


def not_negative(name: str, parameter: PyTree) -> Requirement:
    holds = everywhere(lambda p: (p >= 0) & (p < np.inf), parameter)
    return holds, f"{name} must not be negative, infinite or NaN"


def weight_or_infinity(name: str, parameter: PyTree) -> Requirement:
    """For a penalty where an infinite weight holds its entries at 0."""
    return everywhere(lambda p: p >= 0, parameter), f"{name} must not be negative or NaN"


def inexact(x: PyTree) -> PyTree:
    """`x` with floating-point arrays as its leaves."""

    def convert(leaf: ArrayLike) -> Array:
        array = jnp.asarray(leaf)
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)

    return jax.tree.map(convert, x)


def real_only(term: Term, x: PyTree) -> PyTree:
    """`inexact(x)`, for a term that relies on the order of the real numbers."""
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        raise TypeError(f"{term!r} needs real x, not complex")
    return inexact(x)


def spread(parameter: PyTree, x: PyTree) -> PyTree:
    """`parameter`, a prefix tree of `x`, repeated so that each leaf of `x` has its own."""
    if _is_leaf(parameter):
        return jax.tree.map(lambda _: parameter, x)
    if _is_leaf(x) and _is_list_of_numbers(parameter):
        return as_array(parameter)
    level: Any = jax.tree.structure(parameter, is_leaf=lambda node: node is not parameter)
    try:
        subtrees = level.flatten_up_to(x)
    except ValueError as error:
        raise ValueError(
            f"a prox term's parameter has the structure {jax.tree.structure(parameter)}, "
            f"which is no prefix of that of x, {jax.tree.structure(x)}"
        ) from error
    return level.unflatten(map(spread, level.flatten_up_to(parameter), subtrees))


def fitted(parameter: ArrayLike, shape: tuple[int, ...], dtype: Any) -> Array:
    """`parameter` in `dtype`, as a scalar or with exactly `shape`."""
    if jnp.iscomplexobj(parameter) and not jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("a prox term has a complex parameter, but x is real")
    array = jnp.asarray(parameter, dtype)
    sizes = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(f"a prox term's parameter has shape {array.shape}, where x needs {shape}")
    return jnp.broadcast_to(array, shape) if array.ndim else array


def scalar(parameter: PyTree, x: PyTree) -> Array:
    """`parameter` as one number in the real dtype of `x`."""
    if not _is_leaf(parameter):
        raise ValueError(
            "this prox term takes one number for all of x, not a pytree; see Separable"
        )
    return fitted(parameter, (), real_dtype(x))


def point(parameter: PyTree, x: PyTree) -> PyTree:
    """`parameter` as a vector of the same space as `x`."""

    def fit(leaf: Array, value: ArrayLike) -> Array:
        array = jnp.broadcast_to(fitted(value, leaf.shape, leaf.dtype), leaf.shape)
        return sharded_like(leaf, array)

    return jax.tree.map(fit, x, spread(parameter, x))


def entrywise(function: Callable[..., Array], x: PyTree, *parameters: PyTree) -> PyTree:
    """`function(leaf, *parameters)` for each leaf, with a real parameter for each entry."""

    def apply(leaf: Array, *values: ArrayLike) -> Array:
        return function(leaf, *(fitted(value, leaf.shape, real_dtype(leaf)) for value in values))

    return jax.tree.map(apply, inexact(x), *(spread(parameter, x) for parameter in parameters))
