"""The base class of prox terms, and what the solvers ask about a term."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxadareg._jax.tree import PyTree
from jaxadareg.prox._sharding import on_auto_axes

# Whether a condition on the parameters holds, and the message for when it does not.
Requirement = tuple[Any, str]

_DYNAMIC_NAMES = "_dynamic_names"
# The methods through which x enters a term: those that return its like, and those that sum it up.
_MAPS = "prox", "_project_weighted", "_least_by_group"
_VALUES = "__call__", "_value_near"
# Each gives the sum of two terms, or None. They are added where the subclasses are known.
SUM_RULES: list[Callable[["Term", "Term"], "Term | None"]] = []


class Term:
    """A convex function Ψ with a cheap proximal operator.

    `term(x)` is Ψ(x), and `term.prox(x, step)` is argminᵤ step·Ψ(u) + ‖u − x‖²/2.

    A subclass defines `prox`, and `__call__` if it can. It is a pytree with no decorator:
    attributes that hold arrays, floats or other terms can be traced, batched and differentiated,
    and the others (integers, strings, functions) are static.

    >>> from jaxadareg import prox
    >>> class Ridge(prox.Term):
    ...     def __init__(self, weight):
    ...         self.weight = weight
    ...     def prox(self, x, step):
    ...         return x / (1 + step * self.weight)
    >>> Ridge(3.0).prox(2.0, 1.0)
    0.5
    """

    # A term that only hands x on leaves the mesh as it is, since a user's code may rely on it.
    _needs_auto_axes = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, _unflatten, _flatten)
        if _is_from_library(cls) and cls._needs_auto_axes:
            for name in vars(cls).keys() & {*_MAPS, *_VALUES}:
                setattr(cls, name, on_auto_axes(vars(cls)[name], is_scalar=name in _VALUES))

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        """argminᵤ step·Ψ(u) + ‖u − x‖²/2, with the structure, shapes and dtypes of `x`."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step)")

    def __call__(self, x: PyTree) -> Array:
        """Ψ(x), a real scalar."""
        raise NotImplementedError(f"{type(self).__name__} has no value: it defines no __call__(x)")

    @property
    def has_value(self) -> bool:
        """Whether the term can be called. The solvers need only its prox."""
        return type(self).__call__ is not Term.__call__

    def __add__(self, other: "Term") -> "Term":
        """The sum, where its prox is known: an entrywise term with a box or non-negativity."""
        if not isinstance(other, Term):
            return NotImplemented
        for rule in SUM_RULES:
            if (total := rule(self, other) or rule(other, self)) is not None:
                return total
        raise TypeError(
            f"the prox of {self!r} + {other!r} is not known in closed form. Pass one of them as a "
            f"composite: minimize(fun, x0, {self!r}, composite=Composite({other!r}))"
        )

    def __repr__(self) -> str:
        public = (item for item in _attributes(self).items() if not item[0].startswith("_"))
        arguments = ", ".join(f"{name}={_describe(value)}" for name, value in public)
        return f"{type(self).__name__}({arguments})"

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        """Ψ(x), where rounding in a wrapper may have moved each entry of `x` by `slack`."""
        return self(x)

    def _requirements(self) -> Iterator[Requirement]:
        """The conditions on this term's own parameters, which may be traced."""
        return iter(())

    def _refuse_bad_parameters(self) -> None:
        for requirement in self._requirements():
            self._refuse(requirement)

    def _refuse(self, requirement: Requirement) -> None:
        holds, message = requirement
        if not isinstance(holds, jax.core.Tracer) and not holds:
            raise ValueError(f"{type(self).__name__}: {message}")


def is_valid(term: Term) -> Array:
    """Whether the parameters of `term` and its children, traced or not, meet their conditions."""
    valid = jnp.asarray(True)
    for holds, _ in term._requirements():
        valid &= holds
    for child in filter(is_term, _contents(_attributes(term))):
        valid &= is_valid(child)
    return valid


def is_self_contained(term: Term) -> bool:
    """Whether `term` runs no user code, so that its structure and leaves determine it."""
    return _is_from_library(type(term)) and all(
        is_self_contained(item) if is_term(item) else not callable(item)
        for item in jax.tree.leaves(_attributes(term), is_leaf=callable)
    )


def is_term(value: Any) -> bool:
    return isinstance(value, Term)


def parameters_of(term: Term) -> list[Any]:
    """The attributes that hold the leaves of `term`."""
    return _flatten(term)[0]


def with_parameters(term: Term, parameters: list[Any]) -> Term:
    return _unflatten(_flatten(term)[1], parameters)


def conformed(x: PyTree, output: PyTree) -> PyTree:
    """The `output` of a prox in the dtypes of `x`, once it is seen to have the shapes of `x`."""
    given, returned = map(jax.tree.structure, (x, output))
    if given != returned:  # type: ignore[operator]
        raise TypeError(f"the prox changed the structure of x from {given} to {returned}")

    def conform(before: Array, after: Array) -> Array:
        if jnp.shape(after) != before.shape:
            raise ValueError(f"the prox changed a shape from {before.shape} to {jnp.shape(after)}")
        if jnp.iscomplexobj(after) and not jnp.iscomplexobj(before):
            raise TypeError("the prox changed the dtype of x from real to complex")
        return jnp.asarray(after, before.dtype)

    return jax.tree.map(conform, x, output)


def _is_from_library(cls: type) -> bool:
    return cls.__module__.startswith("jaxadareg.prox._")


def _contents(value: Any) -> list[Any]:
    return jax.tree.leaves(value, is_leaf=is_term)


def _attributes(term: Term) -> dict[str, Any]:
    attributes = dict(vars(term))
    attributes.pop(_DYNAMIC_NAMES, None)
    if dataclasses.is_dataclass(term):  # Its fields may live in slots.
        attributes |= {field.name: getattr(term, field.name) for field in dataclasses.fields(term)}
    return attributes


def _is_dynamic(value: Any) -> bool:
    numeric = (float, complex, np.ndarray, np.inexact, Array, Term)
    if isinstance(value, numeric):
        return True
    others = [item for item in _contents(value) if not isinstance(item, int)]
    return bool(others) and all(isinstance(item, numeric) for item in others)


def _flatten(term: Term) -> tuple[list[Any], Any]:
    attributes = _attributes(term)
    # JAX puts placeholders in the leaves, such as vmap's axes, and expects the same structure back.
    known = vars(term).get(_DYNAMIC_NAMES, ())
    dynamic = tuple(
        name for name, value in attributes.items() if name in known or _is_dynamic(value)
    )
    order = tuple(attributes)
    children = [attributes.pop(name) for name in dynamic]
    return children, (type(term), order, dynamic, tuple(attributes.items()))


def _flatten_with_keys(term: Term) -> tuple[list[Any], Any]:
    children, layout = _flatten(term)
    _, _, dynamic, _ = layout
    return list(zip(map(jax.tree_util.GetAttrKey, dynamic), children, strict=True)), layout


def _unflatten(layout: Any, children: Any) -> Any:
    cls, order, dynamic, static = layout
    attributes = dict(static) | dict(zip(dynamic, children, strict=True))
    term = object.__new__(cls)
    for name in order:
        object.__setattr__(term, name, attributes[name])
    vars(term)[_DYNAMIC_NAMES] = dynamic
    return term


def _describe(value: Any) -> str:
    if isinstance(value, np.ndarray | Array):
        if isinstance(value, jax.core.Tracer) or value.size > 6:
            return f"{value.dtype}{list(value.shape)}"
        return " ".join(str(value).split())
    if callable(value) and not is_term(value):
        return getattr(value, "__name__", type(value).__name__)
    return repr(value)
