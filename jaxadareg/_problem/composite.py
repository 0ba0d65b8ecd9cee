"""Terms on Kx, as users write them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._jax import tree
from jaxadareg._jax.sparse import product
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.inputs import as_matrix
from jaxadareg._problem.problem import merge_static, split_static
from jaxadareg.prox import L1, GroupL2, Term
from jaxadareg.prox._blocks import Axis, check_axes, static_axis
from jaxadareg.prox._parameters import as_array
from jaxadareg.prox._sharding import on_auto_axes


@jax.tree_util.register_pytree_node_class
class Composite:
    """The term `term(operator(x))`, for the `composite` argument of `minimize`.

    It is a pytree, so its matrix and the parameters of its term can be batched and differentiated.

    Args:
        term: any term of `jaxadareg.prox`, or your own.
        operator: a dense or sparse matrix, or an affine function of x that returns any pytree.
            Where `term` is an upper bound, it may be any smooth convex function. By default it is
            the identity.

    >>> import jax.numpy as jnp
    >>> import jaxadareg as jar
    >>> budget = jar.Composite(jar.prox.Box(-jnp.inf, 1.0), jnp.array([[1.0, 1.0]]))
    >>> sol = jar.minimize(lambda x: jnp.sum((x - 2) ** 2) / 2, jnp.zeros(2), composite=budget)
    >>> print(sol.x.round(3), sol.duals[0].round(3))
    [0.5 0.5] [1.5]
    """

    def __init__(self, term: Term, operator: Any = None) -> None:
        if not isinstance(term, Term):
            raise TypeError(
                f"Composite needs a prox term such as L1(0.1) first, not {type(term).__name__}"
            )
        if operator is not None and not callable(operator):
            operator = _as_matrix(operator)
        self.term = term
        self._data, self._layout = split_static(operator)

    @property
    def operator(self) -> Any:
        return merge_static(self._data, self._layout)

    def __repr__(self) -> str:
        operator = self.operator
        if hasattr(operator, "shape"):
            return f"Composite({self.term!r}, {operator.dtype}{list(operator.shape)})"
        return f"Composite({self.term!r}, {getattr(operator, '__name__', operator)})"

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.term, self._data), self._layout

    @classmethod
    def tree_unflatten(cls, layout: Any, children: Any) -> Self:
        composite = object.__new__(cls)
        (composite.term, composite._data), composite._layout = children, layout
        return composite


def _as_matrix(operator: Any) -> Any:
    matrix = as_matrix(as_array(operator) if isinstance(operator, list | tuple) else operator)
    if not hasattr(matrix, "shape"):
        raise TypeError(
            f"Composite: the operator must be a matrix or a function, not {type(matrix).__name__}"
        )
    return matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix


def as_composites(composite: Any) -> tuple[Composite, ...]:
    if composite is None:
        return ()
    composites = tuple(composite) if isinstance(composite, Sequence) else (composite,)
    for entry in composites:
        if not isinstance(entry, Composite):
            raise TypeError(
                f"composite must be a Composite or a sequence of them, not {type(entry).__name__}: "
                "write Composite(term, operator)"
            )
    return composites


def applied(operator: Any, x: PyTree, whole: Callable[[PyTree], PyTree]) -> PyTree:
    """Kx. `whole` gives x back the leaves of a model that are not numbers."""
    if operator is None:
        return x
    if callable(operator):
        return operator(whole(x))
    if not isinstance(x, Array):
        raise TypeError("its matrix needs x to be one array. Write a function: lambda x: A @ x[0]")
    if operator.ndim not in (1, 2) or x.shape[:1] != operator.shape[-1:] or x.ndim > 2:
        raise ValueError(f"its matrix has shape {operator.shape}, but x has shape {x.shape}")
    dtype = x.dtype
    if jnp.issubdtype(operator.dtype, jnp.complexfloating):
        dtype = jnp.result_type(tree.real_dtype(x).type(0) * 1j)
    return product(operator.astype(dtype), x.astype(dtype))


@dataclasses.dataclass(frozen=True)
class ForwardDifferences:
    """The differences along each of `axes`, stacked along a new first axis, for each leaf."""

    axes: Axis

    def __call__(self, x: PyTree) -> PyTree:
        return jax.tree.map(self._of_leaf, x)

    def _of_leaf(self, leaf: Array) -> Array:
        axes = range(leaf.ndim) if self.axes is None else check_axes(leaf, self.axes)
        differences = [self._difference(leaf, axis % leaf.ndim) for axis in axes]
        return jnp.stack(differences or [jnp.zeros_like(leaf)])

    @on_auto_axes
    def _difference(self, leaf: Array, axis: int) -> Array:
        padding = [(0, min(size, 1) if a == axis else 0, 0) for a, size in enumerate(leaf.shape)]
        return lax.pad(jnp.diff(leaf, axis=axis), jnp.zeros((), leaf.dtype), padding)


def total_variation(
    weight: PyTree, axes: int | Sequence[int] | None = None, isotropic: bool = True
) -> Composite:
    """The `Composite` weight·Σ‖∇x‖, which flattens an image or a signal and keeps its edges.

    ∇x holds the forward differences at an entry, which are 0 at the far edge.

    Args:
        weight: a number, or an array with a weight for each entry of x.
        axes: those to take differences along, by default all. For a colour image, give (0, 1).
        isotropic: whether ‖∇x‖ is the Euclidean norm, or else the sum of the moduli.

    >>> import jax.numpy as jnp
    >>> import jaxadareg as jar
    >>> noisy = jnp.array([0.1, -0.1, 1.1, 0.9])
    >>> def misfit(x):
    ...     return jnp.sum((x - noisy) ** 2) / 2
    >>> print(jar.minimize(misfit, noisy, composite=jar.total_variation(0.4)).x.round(3))
    [0.2 0.2 0.8 0.8]
    """
    term = GroupL2(weight, axis=0) if isotropic else L1(weight)
    return Composite(term, ForwardDifferences(static_axis(axes)))
