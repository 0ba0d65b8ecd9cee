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


def may_be_sharded(values: Any) -> bool:
    """False only if each leaf lies whole on one device. `jit` can shard a tracer unseen."""

    def of_leaf(leaf: Array) -> bool:
        mesh, is_traced = jax.typeof(leaf).sharding.mesh, isinstance(leaf, jax.core.Tracer)
        devices = max(jax.device_count(), mesh.size) if is_traced else len(leaf.devices())
        return devices > 1 or has_explicit_sharding(leaf) or bool(mesh.manual_axes)

    return any(of_leaf(leaf) for leaf in jax.tree.leaves(values) if isinstance(leaf, Array))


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


def _primitive(name: str) -> Any:
    primitive = core.Primitive(name)

    @primitive.def_impl
    def compiled(*inputs: Array, **params: Any) -> Any:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(primitive.bind, **params))(*inputs)

    return primitive


_choice = _primitive("lazy_platform_choice")
_choice.multiple_results = True
_choice.is_high = lambda *_, **__: False  # Its lowering expands what its jaxpr holds.
_choice.def_abstract_eval(lambda *_, cpu, other: cpu.out_avals)
batching.primitive_batchers[_choice] = _batched_choice
mlir.register_lowering(_choice, mlir.lower_fun(_on_cpu), platform="cpu")
mlir.register_lowering(_choice, mlir.lower_fun(lambda *inputs, cpu, other: other(*inputs)))


def refusing_tpu(count: Array) -> Array:
    """The integer `count`, in a float64 program that must not be lowered for a TPU."""
    return count + _zero.bind()


def _refuse(_: Any) -> NoReturn:
    raise TypeError(
        "a TPU's float64 has too few digits and too little range for this solver. "
        "Use float32: give x0 that dtype, or leave jax_enable_x64 off."
    )


_zero = _primitive("zero_unless_on_tpu")
_zero.def_abstract_eval(lambda: jax.core.ShapedArray((), "int32"))
mlir.register_lowering(_zero, mlir.lower_fun(lambda: jax.numpy.int32(0), multiple_results=False))
mlir.register_lowering(_zero, _refuse, platform="tpu")
