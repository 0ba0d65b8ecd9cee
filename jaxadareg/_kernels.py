"""A `while_loop` whose small operations share kernels on a CPU.

Before jaxlib 0.12, XLA launches a kernel for each fusion, even of scalars, and the launches are
most of a step on a small problem. It can compile a marked call as one serial kernel instead, but
fails if the call holds a collective, a library routine or a custom call. So only operations that
are known to become none of these are marked, and only on a lone device and outside `vmap`.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxadareg import _tree
from jaxadareg._jaxprs import inner_jaxprs

T = TypeVar("T")

_IS_NEEDED = jaxlib.version.__version_info__ < (0, 12)

# The most entries for an operation to be merged. XLA hands longer sums to a library.
_ELEMENTWISE_SIZE, _SUM_SIZE, _MATRIX_SIZE = 2**15, 2**12 - 1, 2**18
_FEWEST_OPERATIONS = 8

_DTYPES = {"bool", "int32", "int64", "uint32", "float32", "float64"}
_CALLS = {"jit", "custom_jvp_call", "while"}
_SUMS = {"reduce", "reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_ELEMENTWISE = {
    *("abs", "add", "add_any", "div", "integer_pow", "max", "min", "mul", "neg", "rem", "sub"),
    *("exp", "log", "log1p", "logistic", "nextafter", "rsqrt", "sign", "sqrt", "square", "tanh"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice"),
    *("dynamic_update_slice", "iota", "pad", "reshape", "slice", "squeeze", "stop_gradient"),
    "transpose",
}


def while_loop(is_due: Callable[[T], Array], step: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, for inputs that are not differentiated."""
    if not (_IS_NEEDED and jax.default_backend() == "cpu" and jax.device_count() == 1):
        return lax.while_loop(is_due, step, first)

    def step_and_test(*leaves: Array) -> list[Array]:
        after = step(jax.tree.unflatten(structure, leaves))
        return [is_due(after), *jax.tree.leaves(after)]

    leaves, structure = jax.tree.flatten(first)
    body = jax.make_jaxpr(step_and_test)(*leaves)

    def loop(evaluate: Callable[..., Any], constants: Any, carry: Any) -> list[Array]:
        return lax.while_loop(
            lambda now: now[0], lambda now: evaluate(body.jaxpr, constants, *now[1:]), [*carry]
        )

    plain = functools.partial(loop, jax.core.eval_jaxpr)

    @jax.custom_batching.custom_vmap
    def merged(constants: list[Array], carry: list[Array]) -> list[Array]:
        if all(map(_is_small, body.eqns)) and all(leaf.size for leaf in (*constants, *carry)):
            split = len(constants)
            return _as_one_kernel(
                lambda *flat: plain(flat[:split], flat[split:]), [*constants, *carry]
            )
        return loop(_evaluate_in_runs, constants, carry)

    @merged.def_vmap
    def batched(size: int, is_mapped: Any, *inputs: Any) -> tuple[list[Array], list[bool]]:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
        outputs = jax.vmap(plain, axes)(*inputs)
        return outputs, [True] * len(outputs)

    # Effects include the use of a `vmap`'s axis name, which the rule above would hide.
    run = plain if body.effects else merged
    return jax.tree.unflatten(structure, run(list(body.consts), [is_due(first), *leaves])[1:])


def _as_one_kernel(
    function: Callable[..., list[Array]], inputs: Sequence[Array], in_use: Collection[int] = ()
) -> list[Array]:
    """`function(*inputs)`. The inputs at the positions `in_use` are certain to be read.

    XLA aborts if it has optimised away the last use of an input to a marked call. So a witness
    reads them all, and a barrier keeps constants from being folded in.
    """

    @jax.jit
    def call(*inputs: Array) -> tuple[list[Array], Array]:
        others = [leaf for index, leaf in enumerate(inputs) if index not in in_use]
        corners = [lax.slice(leaf, [0] * leaf.ndim, [1] * leaf.ndim) for leaf in others]
        witness = _tree.total(corner.astype(bool).astype("i4").reshape(()) for corner in corners)
        return function(*inputs), witness

    def marked(*inputs: Array) -> list[Array]:
        outputs, witness = call(*lax.optimization_barrier(inputs))
        # This marks the call that makes the witness. If JAX prunes it, the mark goes with it.
        set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
        return outputs

    return lax.platform_dependent(*inputs, cpu=marked, default=lambda *inputs: call(*inputs)[0])


def _evaluate_in_runs(jaxpr: Any, constants: Sequence[Array], *inputs: Array) -> list[Array]:
    """`eval_jaxpr`, with one kernel for each run of small operations."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    done = 0
    for is_small, group in itertools.groupby(jaxpr.eqns, _is_small):
        run = list(group)
        done += len(run)
        wanted = {*_read_by(jaxpr.eqns[done:]), *filter(_is_variable, jaxpr.outvars)}
        given = [var for var in _read_by(run) if var in values]
        made = [var for eqn in run for var in eqn.outvars if var in wanted]
        part = core.Jaxpr([], given, made, run, debug_info=unnamed)
        evaluate = functools.partial(jax.core.eval_jaxpr, part, [])
        arrays = [values[var] for var in given]
        is_long = len(run) >= _FEWEST_OPERATIONS
        if is_small and is_long and given and made and all(var.aval.size for var in given):
            # Reading these again would make XLA copy them.
            patched = [eqn.invars[0] for eqn in run if _patches(eqn) and eqn.outvars[0] in wanted]
            in_use = [index for index, var in enumerate(given) if var in patched]
            outputs = _as_one_kernel(evaluate, arrays, in_use)
        else:
            outputs = evaluate(*arrays)
        values.update(zip(made, outputs, strict=True))
    return [values[atom] if _is_variable(atom) else atom.val for atom in jaxpr.outvars]


def _patches(eqn: Any) -> bool:
    """Whether `eqn` overwrites only a part of its first input."""
    is_update = eqn.primitive.name == "dynamic_update_slice"
    return is_update and eqn.invars[1].aval.size < eqn.invars[0].aval.size


def _is_variable(atom: Any) -> bool:
    return not isinstance(atom, core.Literal)


def _read_by(eqns: Sequence[Any]) -> list[Any]:
    return list(dict.fromkeys(var for eqn in eqns for var in filter(_is_variable, eqn.invars)))


def _is_small(eqn: Any, is_nested: bool = False) -> bool:
    name = eqn.primitive.name
    if name in _CALLS:
        return all(_is_small(inner, True) for jaxpr in inner_jaxprs(eqn) for inner in jaxpr.eqns)
    arrays = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if name == "dot_general":
        (contracted, _), _ = eqn.params["dimension_numbers"]
        is_with_vector = len(contracted) == min(array.ndim for array in arrays[:2])
        is_uniform = {array.dtype for array in arrays} in ({jnp.dtype("f4")}, {jnp.dtype("f8")})
        # XLA turns an inner product into a sum.
        limit = _MATRIX_SIZE if arrays[-1].size != 1 else _SUM_SIZE
        limit = limit if is_with_vector and is_uniform else 0
    elif name in _SUMS:
        # A joint sum is safe unless XLA finds only one result in use, as it might in a user's call.
        limit = _SUM_SIZE if is_nested or len(eqn.outvars) == 1 else _ELEMENTWISE_SIZE
    else:
        limit = _ELEMENTWISE_SIZE if name in _ELEMENTWISE else 0
    return limit > 0 and all(_fits(array, limit) for array in arrays)


def _fits(array: Any, limit: int) -> bool:
    """An export may have symbolic sizes, and a mesh of devices that are not here."""
    is_plain = array.dtype.name in _DTYPES and array.sharding.mesh.empty
    return is_plain and isinstance(array.size, int) and 0 < array.size <= limit
