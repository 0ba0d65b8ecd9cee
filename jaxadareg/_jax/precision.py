"""Matrix products at full precision, which GPUs and TPUs do not give by default.

A CPU always does, and must not be asked to: from JAX 0.12.2 it then sums a product with a vector
in strict order, which takes ten times as long.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core.primitives import dot_general_p
from jax.interpreters import ad, batching

from jaxadareg._jax import platform
from jaxadareg._jax.jaxprs import rewritten

T = TypeVar("T")


def chosen_precision() -> str | None:
    return jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """The highest precision, unless the user has chosen another."""
    return jax.default_matmul_precision(chosen_precision() or "highest")


def matmul(a: Array, b: Array) -> Array:
    with full_precision():
        return jnp.matmul(a, b)


def with_plain_cpu_products(function: Callable[..., T], *inputs: Any) -> T:
    """`function(*inputs)`, whose products ask for the highest precision only off a CPU."""
    traced, outputs = jax.make_jaxpr(lambda: function(*inputs), return_shape=True)()
    leaves = jax.core.eval_jaxpr(rewritten(traced.jaxpr, _by_platform), traced.consts)
    return jax.tree.unflatten(jax.tree.structure(outputs), leaves)


def _by_platform(eqn: Any) -> Any:
    is_full = eqn.params.get("precision") == (lax.Precision.HIGHEST,) * 2
    return eqn.replace(primitive=_product) if eqn.primitive is dot_general_p and is_full else eqn


def _on_cpu(a: Array, b: Array, **params: Any) -> Array:
    return dot_general_p.bind(a, b, **{**params, "precision": None})


def _batched(inputs: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    product = jax.vmap(functools.partial(dot_general_p.bind, **params), tuple(axes))
    return with_plain_cpu_products(product, *inputs), 0


def _transposed(at: int, cotangent: Array, *inputs: Any, **params: Any) -> Array:
    def product(operand: Array) -> Array:
        return dot_general_p.bind(*inputs[:at], operand, *inputs[at + 1 :], **params)

    return with_plain_cpu_products(jax.linear_transpose(product, inputs[at].aval), cotangent)[0]


_product = platform.primitive(dot_general_p.name, "cpu", _on_cpu, dot_general_p.bind)
_product.def_effectful_abstract_eval(dot_general_p.abstract_eval)
batching.primitive_batchers[_product] = _batched
ad.defbilinear(_product, *(functools.partial(_transposed, at) for at in range(2)))
