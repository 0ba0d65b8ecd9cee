"""The one place that knows the platform and the devices.

The platform is not known while tracing: a CPU can export for a GPU. So code that differs between
platforms is chosen when the program is lowered.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

T = TypeVar("T")

_is_accelerator = jax.make_user_context(False)  # `jit` keeps the traces of each value apart.


def as_accelerator() -> contextlib.AbstractContextManager[Any]:
    """For tests: inside this, a CPU runs the program that a GPU or a TPU gets."""
    return _is_accelerator(True)


def has_explicit_sharding(leaf: Array) -> bool:
    return any(jax.typeof(leaf).sharding.spec)


def is_spread(leaf: Array) -> bool:
    """Whether `leaf` is in parts on several devices, or is traced on Auto axes, which hide that."""
    if isinstance(leaf, jax.core.Tracer):
        mesh = jax.typeof(leaf).sharding.mesh
        return mesh.size > 1 and bool(mesh.auto_axes)
    return isinstance(leaf, Array) and not leaf.sharding.is_fully_replicated


def _arrays(values: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, Array)]


def most_devices(values: Any) -> int:
    """That a leaf may lie on. `jit` can shard a tracer unseen."""

    def of_leaf(leaf: Array) -> int:
        if isinstance(leaf, jax.core.Tracer):
            return max(jax.device_count(), jax.typeof(leaf).sharding.mesh.size)
        return len(leaf.devices())

    return max(map(of_leaf, _arrays(values)), default=1)


def is_sharded_by_type(values: Any) -> bool:
    """Whether a leaf is on Explicit axes, or inside `shard_map`."""
    return any(
        has_explicit_sharding(leaf) or jax.typeof(leaf).sharding.mesh.manual_axes
        for leaf in _arrays(values)
    )


def may_be_sharded(values: Any) -> bool:
    """False only if each leaf lies whole on one device."""
    return most_devices(values) > 1 or is_sharded_by_type(values)


def choose(*inputs: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """One of two functions of `inputs`. Both are traced."""
    if _is_accelerator.value:
        return accelerator(*inputs)
    return lax.platform_dependent(*inputs, cpu=cpu, default=accelerator)


def choose_lazily(*inputs: Array, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """`choose`, where a CPU never waits for a trace of `accelerator`.

    The functions close over no tracer and have no effect, and the result has no derivative.
    """
    if _is_accelerator.value:
        return accelerator(*inputs)
    jaxpr, outputs = jax.make_jaxpr(cpu, return_shape=True)(*inputs)
    leaves = _choice.bind(*inputs, cpu=jaxpr, other=lambda *v: jax.tree.leaves(accelerator(*v)))
    return jax.tree.unflatten(jax.tree.structure(outputs), leaves)


def _on_cpu(*inputs: Array, cpu: Any, other: Any) -> list[Array]:
    return core.jaxpr_as_fun(cpu)(*inputs)


def _batched_choice(inputs: Any, axes: Any, *, cpu: Any, other: Any) -> tuple[Any, list[int]]:
    cpu, other = (jax.vmap(function, tuple(axes)) for function in (core.jaxpr_as_fun(cpu), other))
    outputs = choose_lazily(*inputs, cpu=cpu, accelerator=other)
    return outputs, [0] * len(outputs)


def primitive(
    name: str, platform: str, there: Callable[..., Any], elsewhere: Callable[..., Any]
) -> Any:
    """An operation that is lowered as one function for `platform`, and as another for the rest."""
    made = core.Primitive(name)

    @made.def_impl
    def compiled(*inputs: Array, **params: Any) -> Any:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(made.bind, **params))(*inputs)

    def lowering(function: Callable[..., Any]) -> Any:
        return mlir.lower_fun(
            lambda *inputs, **params: jax.tree.leaves(function(*inputs, **params))
        )

    mlir.register_lowering(made, lowering(there), platform=platform)
    mlir.register_lowering(made, lowering(elsewhere))
    return made


_choice = primitive("lazy_platform_choice", "cpu", _on_cpu, lambda *v, cpu, other: other(*v))
_choice.multiple_results = True
_choice.is_high = lambda *_, **__: False  # Its lowering expands what its jaxpr holds.
_choice.def_abstract_eval(lambda *_, cpu, other: cpu.out_avals)
batching.primitive_batchers[_choice] = _batched_choice


def refusing_tpu(count: Array) -> Array:
    """The integer `count`, in a float64 program that must not be lowered for a TPU."""
    return count + _zero.bind()


def _refuse() -> NoReturn:
    raise TypeError(
        "a TPU's float64 has too few digits and too little range for this solver. "
        "Use float32: give x0 that dtype, or leave jax_enable_x64 off."
    )


_zero = primitive("zero_unless_on_tpu", "tpu", _refuse, lambda: jax.numpy.int32(0))
_zero.def_abstract_eval(lambda: jax.core.ShapedArray((), "int32"))
