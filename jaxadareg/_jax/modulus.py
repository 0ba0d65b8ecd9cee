"""JAX's second derivative of |z|² is NaN where a complex z is 0, as a masked residual is.

Any smooth function of |z| has the same derivatives just beside 0, where JAX finds them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxadareg._jax.jaxprs import opened, with_equations


def off_zero(jaxpr: Any) -> Any:
    """`jaxpr`, in which a complex 0 moves aside where its modulus is taken, and stays there."""
    inner = opened(jaxpr)[0]
    moved: dict[int, Any] = {}
    eqns = []
    for eqn in inner.eqns:
        if _is_modulus(eqn):
            (call,) = jax.make_jaxpr(lambda *parts: jax.jit(_aside)(*parts))(
                *(atom.aval for atom in eqn.invars)
            ).eqns
            eqns.append(call.replace(invars=eqn.invars, outvars=[core.Var(eqn.invars[0].aval)]))
            moved[id(eqn.invars[0])] = eqns[-1].outvars[0]
        elif (
            eqn.primitive.name == "jit"
            and (body := off_zero(eqn.params["jaxpr"])) is not eqn.params["jaxpr"]
        ):
            eqn = eqn.replace(params={**eqn.params, "jaxpr": body})
        eqns.append(eqn.replace(invars=[moved.get(id(v), v) for v in eqn.invars]) if moved else eqn)
    return with_equations(jaxpr, eqns, outvars=[moved.get(id(v), v) for v in inner.outvars])


def _is_modulus(eqn: Any) -> bool:
    """A newer JAX takes it as the hypotenuse of the two parts."""
    if eqn.primitive.name == "abs":
        return eqn.invars[0].aval.dtype.kind == "c"
    is_hypot = (
        eqn.primitive.name == "custom_jvp_call" and _name_of(eqn.params["call_jaxpr"]) == "hypot"
    )
    return is_hypot and len(eqn.invars) == 2


def _name_of(jaxpr: Any) -> str:
    return opened(jaxpr)[0].debug_info.func_name.strip("_")


def _aside(z: Array, other_part: Array | int = 0) -> Array:
    """Far enough that 1/|z|² is in range."""
    return jnp.where((z == 0) & (other_part == 0), z + float(jnp.finfo(z.dtype).tiny) ** 0.3, z)
