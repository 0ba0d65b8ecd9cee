"""Loops inside loops, side by side, that run only for the members that are still in the outer one.

Under `vmap` a member that has left a loop is carried along, and its result is discarded. But an
inner loop does not know that, and the whole group would wait for work that nobody wants.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend import core

from jaxadareg._jax import varying
from jaxadareg._jax.jaxprs import has_primitive, opened


@jax.jit
def any_in_group(holds: Array) -> Array:
    """One answer for all live members, so that a loop on this condition needs no mask."""
    return _for_all(holds)


@custom_vmap
def _for_all(holds: Array) -> Array:
    return holds


@_for_all.def_vmap
def _any(size: int, is_batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return jnp.any(holds), False


@custom_vmap
def _if_live(holds: Array, is_live: Array) -> Array:
    return holds & is_live


@_if_live.def_vmap
def _if_own(size: int, is_batched: list[bool], holds: Array, is_live: Array) -> tuple[Array, bool]:
    """A condition that all members share stays so, or its loop would gain a mask."""
    return (holds & is_live, True) if is_batched[0] else (holds, False)


def evaluated(
    jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any], is_live: Array | None = None
) -> list[Any]:
    """As `eval_jaxpr`. The outputs mean nothing for a member that is not live.

    Inside a `scan` or a `cond`, all members count as live.
    """
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name == "while":
            outputs = _loop(read(eqn.invars), is_live, **eqn.params)
        elif name == "jit" and eqn.params["name"] == "any_in_group" and is_live is not None:
            outputs = [any_in_group(read(eqn.invars)[0] & is_live)]
        elif name == "jit" and has_primitive(eqn.params["jaxpr"], "while"):
            outputs = evaluated(*opened(eqn.params["jaxpr"]), read(eqn.invars), is_live)
        else:
            used = [atom for atom in eqn.invars if not isinstance(atom, core.Literal)]
            alone = jaxpr.replace(constvars=[], invars=used, outvars=eqn.outvars, eqns=[eqn])
            outputs = jax.core.eval_jaxpr(alone, (), *read(used))
        values.update(zip(eqn.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _loop(inputs: list[Any], is_live: Array | None, **params: Any) -> list[Any]:
    body_at = params["cond_nconsts"]
    carry_at = body_at + params["body_nconsts"]

    def is_due(carry: list[Any]) -> Array:
        (holds,) = evaluated(*opened(params["cond_jaxpr"]), [*inputs[:body_at], *carry], is_live)
        return holds if is_live is None else _if_live(holds, is_live)

    def step(carry: list[Any]) -> list[Any]:
        is_in = is_due(carry) & (is_live is None or is_live)
        return evaluated(*opened(params["body_jaxpr"]), [*inputs[body_at:carry_at], *carry], is_in)

    return varying.while_loop(is_due, step, inputs[carry_at:])
