"""The problem: a smooth function with its data, and a prox term."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.arrays import is_array_like, is_sparse, numbers_of
from jaxadareg._jax.packing import unpack
from jaxadareg._jax.precision import full_precision
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.inputs import explaining_mistakes
from jaxadareg.prox import Term, Zero
from jaxadareg.prox._base import conformed, is_self_contained
from jaxadareg.prox._metric import weighted_prox
from jaxadareg.prox._packed import packed_term


@jax.tree_util.register_pytree_node_class
class Problem:
    """The problem of minimising φ(x) = fun(x, *args) + prox(x), for a solver's `init` and `step`.

    It is a pytree. The arrays and floats in `args` and the parameters of `prox` are its leaves.
    `fun`, and the integers, strings and other values in `args`, are static. With `has_aux=True`,
    `fun` returns a pair (value, aux), and `state.aux` is the second at `state.x`.

    >>> import jaxadareg as jar
    >>> problem = jar.Problem(lambda x, b: (x - b) ** 2 / 2, jar.prox.L1(1.0), args=(3.0,))
    >>> solver = jar.AdaReg()
    >>> state = solver.init(problem, 0.0)
    >>> for _ in range(20):
    ...     state = solver.step(problem, state)
    >>> print(f"{state.x:.3f}")
    2.000
    """

    has_aux = False  # Older pickles have none of their own.

    def __init__(
        self,
        fun: Callable[..., Any],
        prox: Term | None = None,
        args: tuple[Any, ...] = (),
        *,
        has_aux: bool = False,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function, not {type(fun).__name__}")
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, not {type(args).__name__}: write args=(data,)")
        self.fun, self.has_aux = fun, bool(has_aux)
        self.prox = as_term(prox)
        self._data, self._layout = split_static(tuple(args))

    @property
    def args(self) -> tuple[Any, ...]:
        return merge_static(self._data, self._layout)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.prox, self._data), (self.fun, self._layout, self.has_aux)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> Self:
        problem = object.__new__(cls)
        problem.prox, problem._data = children
        problem.fun, problem._layout, problem.has_aux = static
        return problem


def packed_problem(problem: Problem, x: PyTree) -> tuple[Problem, PyTree]:
    """`problem` and `x` as the engine takes them, with the leaves of x in one vector or a few."""
    term, vectors = packed_term(narrowed_term(problem.prox, x), x)

    def fun(vectors: PyTree, *args: Any) -> Any:
        with explaining_mistakes(x):
            return problem.fun(unpack(vectors), *args)

    if vectors is x:
        return problem, x
    return Problem(fun, term, problem.args, has_aux=problem.has_aux), vectors


def narrowed_term(term: Term, x: PyTree) -> Term:
    """A user's code is given its parameters as they are."""
    return narrowed(term, tree.real_dtype(x)) if is_self_contained(term) else term


def as_term(prox: Any) -> Term:
    if prox is None:
        return Zero()
    if isinstance(prox, type) and issubclass(prox, Term):
        raise TypeError(f"prox must be an instance: write {prox.__name__}(...)")
    if not isinstance(prox, Term):
        raise TypeError(
            f"prox must be a term of jaxadareg.prox, not a bare {type(prox).__name__}. "
            "Wrap a function prox_fn(x, step) as prox.Custom(prox_fn), "
            "or one of JAXopt's as prox.from_jaxopt(prox_fn, hyperparams)."
        )
    return prox


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, Array | float | complex)


def split_static(args: PyTree) -> tuple[list[Any], Any]:
    """The leaves of `args` that can be traced, and all the rest."""
    leaves, structure = jax.tree.flatten(args)
    # The type keeps 1 and True apart, which are equal as keys.
    static = tuple(None if _is_data(leaf) else (type(leaf), leaf) for leaf in leaves)
    return list(filter(_is_data, leaves)), (structure, static)


def merge_static(data: list[Any], layout: Any) -> PyTree:
    structure, static = layout
    remaining = iter(data)
    return structure.unflatten(next(remaining) if slot is None else slot[1] for slot in static)


def evaluate(
    fun: Callable[..., Any], has_aux: bool, x: PyTree, args: tuple[Any, ...]
) -> tuple[Array, PyTree, PyTree]:
    """The value of `fun` in the dtype of `x`, its extra output, and its steepest ascent."""

    def checked(x: PyTree) -> tuple[Array, PyTree]:
        output = fun(x, *args)
        is_pair = isinstance(output, tuple | list) and len(output) == 2
        if has_aux and not is_pair:
            raise TypeError("with has_aux=True, fun must return a pair (value, aux)")
        value, aux = output if has_aux else (output, None)
        if not (_is_data(value) or isinstance(value, int)):
            hint = " Pass has_aux=True if it returns (value, aux)." if is_pair else ""
            raise TypeError(f"fun must return a real scalar, not {type(value).__name__}.{hint}")
        if jnp.shape(value) != () or jnp.iscomplexobj(value):
            kind = f"{jnp.result_type(value)} of shape {jnp.shape(value)}"
            raise TypeError(f"fun must return a real scalar, not {kind}")
        return jnp.asarray(value, tree.real_dtype(x)), aux

    with full_precision():
        (value, aux), grad = jax.value_and_grad(checked, has_aux=True)(x)
    return value, aux, jax.tree.map(jnp.conj, grad)


def apply_prox(term: Term, x: PyTree, step: Array, weights: PyTree | None = None) -> PyTree:
    """The prox with steps `step`·`weights`, checked against the structure and shapes of `x`."""
    with full_precision():
        return conformed(x, weighted_prox(term, x, step, weights))


def penalty(term: Term, x: PyTree) -> Array:
    """Ψ(x), or 0 for a term that has no value."""
    with full_precision():
        value = term(x) if term.has_value else 0.0
    if jnp.shape(value) != ():
        raise TypeError(f"a prox term's value must be a scalar, not of shape {jnp.shape(value)}")
    return jnp.asarray(value, tree.real_dtype(x))


def as_parameters(x0: PyTree) -> PyTree:
    """`x0` with arrays of one precision as its leaves: the highest in it, and at least float32."""
    leaves, structure = jax.tree.flatten(x0)
    leaves = [numbers_of(v) if is_array_like(v) or is_sparse(v) else v for v in leaves]
    for leaf in leaves:
        if not (_is_data(leaf) or isinstance(leaf, int)):
            raise TypeError(f"x0 must hold numbers and arrays, not {type(leaf).__name__}")
    if not any(map(np.size, leaves)):
        raise ValueError("x0 has no entries")
    inexact = [leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]
    with jax.numpy_dtype_promotion("standard"):
        real = jnp.promote_types(tree.real_dtype(inexact or [0.0]), jnp.float32)

    def convert(leaf: Any) -> Array:
        dtype = np.result_type(real, np.complex64) if jnp.iscomplexobj(leaf) else real
        ready = isinstance(leaf, Array) and leaf.dtype == dtype and not jax.typeof(leaf).weak_type
        return leaf if ready else jnp.asarray(leaf, dtype)

    return jax.tree.unflatten(structure, map(convert, leaves))


def narrowed(values: PyTree, dtype: Any) -> PyTree:
    """`values` with its real numbers on the host in `dtype`, to keep float64 out of float32."""

    def convert(leaf: Any) -> Any:
        is_real = (
            isinstance(leaf, float | np.ndarray | np.generic) and np.asarray(leaf).dtype.kind == "f"
        )
        with np.errstate(over="ignore"):
            return np.asarray(leaf, dtype) if is_real else leaf

    return jax.tree.map(convert, values)
