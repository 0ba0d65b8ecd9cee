"""An identity that refuses reverse mode with a message of our own.

`custom_vjp` would refuse forward mode too, and `custom_linear_solve` traces its transpose at once.
"""

import functools
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def forward_only(values: T, message: str) -> T:
    """`values`. Under `jax.grad` it raises a `ValueError`, before JAX does for a `while_loop`."""
    return values


def _forward_only_jvp(message: str, primals: Any, tangents: Any) -> Any:
    def marked(tangent: Any) -> Any:
        is_still = isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0
        return tangent if is_still else _tangent.bind(tangent, message=message)

    return forward_only(primals[0], message), jax.tree.map(marked, tangents[0])


def _refuse(cotangent: Any, _: Any, *, message: str) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [cotangent]
    raise ValueError(message)


forward_only.defjvp(_forward_only_jvp, symbolic_zeros=True)

_tangent = core.Primitive("forward_only")
_tangent.def_impl(lambda tangent, message: tangent)
_tangent.def_abstract_eval(lambda tangent, message: tangent)
ad.deflinear2(_tangent, _refuse)
batching.defvectorized(_tangent)
mlir.register_lowering(_tangent, lambda _, tangent, message: [tangent])
