"""Terms made from a user's functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxadareg._jax.tree import PyTree, real_dtype
from jaxadareg.prox._base import Term
from jaxadareg.prox._parameters import inexact, scalar


class Custom(Term):
    """The term with prox `prox_fn(x, step)` and, if given, value Ψ(x) = `value_fn(x)`.

    >>> from jaxadareg import prox
    >>> ridge = prox.Custom(lambda x, step: x / (1 + step))
    >>> print(ridge.prox(3.0, 1.0), ridge.has_value)
    1.5 False
    """

    _needs_auto_axes = False

    prox_fn: Callable[..., PyTree]
    value_fn: Callable[..., ArrayLike] | None

    def __init__(
        self,
        prox_fn: Callable[[PyTree, ArrayLike], PyTree],
        value_fn: Callable[[PyTree], ArrayLike] | None = None,
    ) -> None:
        if not callable(prox_fn) or not (value_fn is None or callable(value_fn)):
            raise TypeError("Custom takes functions: prox_fn(x, step), and optionally value_fn(x)")
        self.prox_fn = prox_fn
        self.value_fn = value_fn

    @property
    def has_value(self) -> bool:
        return self.value_fn is not None

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        return self.prox_fn(x, step)

    def __call__(self, x: PyTree) -> Array:
        if self.value_fn is None:
            raise NotImplementedError("this term has no value: it was made without a value_fn")
        x = inexact(x)
        return jnp.asarray(self.value_fn(*self._arguments(x)), real_dtype(x))

    def _arguments(self, x: PyTree) -> tuple[PyTree, ...]:
        return (x,)


class JaxoptProx(Custom):
    """A term whose functions take hyperparameters, which are leaves of the term."""

    def __init__(
        self,
        prox_fn: Callable[..., PyTree],
        hyperparams: PyTree,
        value_fn: Callable[..., ArrayLike] | None,
    ) -> None:
        if not callable(prox_fn) or not (value_fn is None or callable(value_fn)):
            raise TypeError("from_jaxopt takes a function prox_fn(x, hyperparams, scaling)")
        self.prox_fn = prox_fn
        self.value_fn = value_fn
        self.hyperparams = jax.tree.map(lambda p: float(p) if type(p) is int else p, hyperparams)

    def _arguments(self, x: PyTree) -> tuple[PyTree, ...]:
        dtype = real_dtype(x)

        def narrow(leaf: PyTree) -> PyTree:
            floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
            return jnp.asarray(leaf, dtype) if floating or type(leaf) is float else leaf

        return x, jax.tree.map(narrow, self.hyperparams)

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        x = inexact(x)
        return self.prox_fn(*self._arguments(x), scalar(step, x))


def from_jaxopt(
    prox_fn: Callable[[PyTree, PyTree, ArrayLike], PyTree],
    hyperparams: PyTree = None,
    value_fn: Callable[[PyTree, PyTree], ArrayLike] | None = None,
) -> Term:
    """The term whose prox is JAXopt's `prox_fn(x, hyperparams, scaling)`, with scaling = step.

    Its value, if wanted, is Ψ(x) = `value_fn(x, hyperparams)`. The hyperparameters can be traced,
    batched and differentiated like any weight.

    >>> from jaxadareg import prox
    >>> def prox_ridge(x, l2reg, scaling=1.0):
    ...     return x / (1 + scaling * l2reg)
    >>> print(prox.from_jaxopt(prox_ridge, 3.0).prox(2.0, 1.0))
    0.5
    """
    return JaxoptProx(prox_fn, hyperparams, value_fn)
