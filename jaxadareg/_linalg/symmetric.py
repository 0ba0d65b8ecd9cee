"""The Hessian of f and the derivative of the prox, from whichever mode the user's code has.

Both are symmetric. So a reverse rule gives the forward product, and a forward loop that JAX cannot
transpose is its own transpose.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxadareg._jax.control import record
from jaxadareg._jax.jaxprs import has_primitive
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.staging import Staged, is_staging, stage, without_effects


@record
class _OwnTranspose:
    """A symmetric linear function whose code JAX need not look into."""

    product: Staged

    def __call__(self, v: PyTree) -> PyTree:
        def transposed(_: Any, b: PyTree) -> PyTree:
            return _conjugate(self.product(_conjugate(b)))

        return lax.custom_linear_solve(lambda v: v, v, lambda _, b: self.product(b), transposed)


def symmetric_derivative(
    function: Callable[[PyTree], PyTree], point: PyTree
) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """`function(point)`, and its derivative there as a pytree that can be called and transposed."""
    value, linear = jax.linearize(function, point)
    product = stage(linear, point)
    has_refs = has_primitive(product.program.jaxpr, "new_ref") and is_staging()
    if has_primitive(product.program.jaxpr, "custom_lin"):
        _, pull_back = jax.vjp(function, point)
        product = stage(lambda v: _conjugate(pull_back(_conjugate(v))[0]), point)
    elif not (has_refs or has_primitive(product.program.jaxpr, "while")):
        return value, product
    if has_refs:  # JAX cannot compile a linear solve that holds one.
        product = without_effects(product, point)
    return value, _OwnTranspose(_without_derivative(product))


def _conjugate(v: PyTree) -> PyTree:
    return jax.tree.map(jnp.conj, v)


@jax.custom_jvp
def _without_derivative(values: PyTree) -> PyTree:
    return values


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "a solve has only a first derivative if fun or the prox holds a while_loop or a "
        "custom_vjp, or reads a Ref. For a second, give that part a jax.custom_jvp."
    )
