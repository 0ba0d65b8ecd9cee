"""A term composed with an orthogonal map."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxadareg._jax.precision import full_precision, matmul
from jaxadareg._jax.tree import PyTree, max_abs, real_dtype
from jaxadareg.prox._base import Requirement, Term
from jaxadareg.prox._calculus import Wrapper
from jaxadareg.prox._numerics import rounding
from jaxadareg.prox._parameters import as_array, fitted, inexact, namespace, stored


class Orthogonal(Wrapper):
    """Ψ(x) = term(Q·x), for an orthogonal or unitary Q such as a wavelet transform or a DCT.

    `transform` is a square matrix, which acts on the flattened x, or a linear function from x to
    any pytree of as many numbers. The function's inverse is its adjoint, derived by JAX unless
    given. A matrix is checked for orthogonality; a function is taken on trust.

    >>> import jax.numpy as jnp
    >>> from jax.scipy.fft import dct
    >>> from jaxadareg import prox
    >>> term = prox.Orthogonal(prox.L1(1.0), lambda x: dct(x, norm="ortho"))
    >>> print(term.prox(jnp.array([2.1, 1.9, 2.0, 2.0]), 1.0).round(1))
    [1.5 1.5 1.5 1.5]
    """

    _needs_auto_axes = True

    def __init__(
        self, term: Term, transform: Any, inverse: Callable[[PyTree], PyTree] | None = None
    ) -> None:
        if not callable(transform):
            transform = as_array(stored(transform, allow_complex=True))
            if transform.ndim != 2 or transform.shape[0] != transform.shape[1]:
                raise ValueError(f"Orthogonal needs a square matrix, not shape {transform.shape}")
        if inverse is not None and not (callable(inverse) and callable(transform)):
            raise TypeError("Orthogonal: inverse must be a function, and transform one too")
        self.term = self._checked(term)
        self.transform = transform
        self.inverse = inverse
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        if callable(self.transform):
            return
        # One generic vector exposes QᴴQ ≠ I at the cost of two products.
        xp, dtype = namespace(self.transform), jnp.result_type(self.transform, 1.0)
        product: Any = matmul if xp is jnp else np.matmul
        matrix = xp.asarray(self.transform, dtype)
        probe = np.cos(np.arange(len(matrix)) ** 2).astype(dtype)
        error = abs(product(product(matrix, probe), matrix.conj()) - probe).max()
        yield error <= float(jnp.finfo(dtype).eps) ** 0.5, "the matrix is not orthogonal"

    def _forward(self, x: PyTree) -> PyTree:
        if not callable(self.transform):
            flat, _ = ravel_pytree(x)
            if flat.size != len(self.transform):
                raise ValueError(
                    f"Orthogonal: the matrix has {len(self.transform)} columns, but x has "
                    f"{flat.size} entries"
                )
            return matmul(fitted(self.transform, self.transform.shape, flat.dtype), flat)
        with full_precision():
            image = self.transform(x)
        if _real_size(image) != _real_size(x):
            raise ValueError(
                f"Orthogonal: the transform is not invertible, since it maps {_real_size(x)} real "
                f"numbers to {_real_size(image)}"
            )
        return image

    def _backward(self, image: PyTree, like: PyTree) -> PyTree:
        with full_precision():
            if self.inverse is not None:
                return jax.tree.map(lambda v, u: v.astype(u.dtype), self.inverse(image), like)
            _, transpose = jax.vjp(self._forward, lax.stop_gradient(like))
            return jax.tree.map(jnp.conj, transpose(jax.tree.map(jnp.conj, image))[0])

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        x = inexact(x)
        return self._backward(self.term.prox(self._forward(x), step), x)

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        x = inexact(x)
        image = self._forward(x)
        relative = rounding(real_dtype(x))
        if not callable(self.transform):
            relative = max(relative, rounding(jnp.result_type(self.transform, 1.0)))
        lost = relative * max_abs(lax.stop_gradient((x, image)))
        value = self.term._value_near(image, slack * _real_size(x) ** 0.5 + lost)
        return jnp.asarray(value, real_dtype(x))


def _real_size(x: PyTree) -> int:
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(x))
