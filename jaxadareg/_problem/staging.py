"""Turning a user's functions into programs whose every array is an argument.

A function is traced at every call, so nothing that it reads can go stale. The arrays and floats
that it closes over become data, like `args`. A fresh trace keeps its derivative rules, which
cannot be compared. A sealed one drops them, and equals any other that computes the same values: it
can share compiled code, but must never be differentiated.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax.jaxprs import structure_key, without_closures
from jaxadareg._jax.platform import choose_lazily
from jaxadareg._jax.precision import with_plain_cpu_products
from jaxadareg._jax.tree import PyTree

T = TypeVar("T")

_COMPILED_PROGRAMS = 32


class Program:
    """A jaxpr that takes its constants first. Without a key it equals only itself."""

    def __init__(self, jaxpr: Any, outputs: Any, key: Hashable = None) -> None:
        self.jaxpr, self.outputs, self.key = jaxpr, outputs, key
        self._hash = id(self) if key is None else hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        is_comparable = isinstance(other, Program) and self.key is not None
        return self is other or (is_comparable and self.key == other.key)  # type: ignore[attr-defined]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Staged:
    """A traced function, as a pytree whose leaves are the arrays that it reads."""

    constants: list[Array]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: PyTree) -> PyTree:
        leaves = jax.core.eval_jaxpr(
            self.program.jaxpr, [], *self.constants, *jax.tree.leaves(inputs)
        )
        return self.program.outputs.unflatten(leaves)


def stage(
    function: Callable[..., PyTree], *inputs: PyTree, data: list[Any] | None = None
) -> Staged:
    """A fresh trace of `function(*inputs)`, or of `function(data, *inputs)` with `data` bound."""
    bound = [] if data is None else [data]
    # JAX remembers the traces of a function object, so each trace gets a new one.
    trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
    closed, outputs = trace(*bound, *inputs)
    if any(isinstance(constant, jax.Ref) for constant in closed.consts):
        closed = _with_refs_read(closed, *bound, *inputs)
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    constants = [*map(on_device, closed.consts), *(data or [])]
    return Staged(constants, Program(jaxpr, jax.tree.structure(outputs)))


def _with_refs_read(closed: Any, *inputs: PyTree) -> Any:
    """The same program, with private copies of what its references hold now."""
    if any(
        "Write" in (name := type(effect).__name__) or "Accum" in name for effect in closed.effects
    ):
        raise TypeError("fun and the prox may read a jax.Ref, but must not write to one")
    values = [value[...] if isinstance(value, jax.Ref) else None for value in closed.consts]

    def run(*inputs: PyTree) -> Any:
        pairs = zip(closed.consts, values, strict=True)
        constants = [old if value is None else jax.new_ref(value) for old, value in pairs]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(inputs))

    return jax.make_jaxpr(run)(*inputs)


def is_staging() -> bool:
    """Whether operations go into a jaxpr, as under `jit`, and are not run one by one."""
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def without_effects(staged: Staged, *inputs: PyTree) -> Staged:
    """The same values with no derivative, where JAX does not see the private references."""
    count = len(staged.constants)

    def call(*leaves: Array) -> PyTree:
        return Staged(list(leaves[:count]), staged.program)(*leaves[count:])

    def hidden(*arguments: PyTree) -> PyTree:
        return choose_lazily(*jax.tree.leaves(arguments), cpu=call, accelerator=call)

    return stage(hidden, *inputs, data=staged.constants)


def on_device(constant: Any) -> Any:
    """A copy of a constant on the host, which its owner may change while a solve runs."""
    if isinstance(constant, Array | np.generic):
        return constant
    with jax.ensure_compile_time_eval():
        return jnp.array(constant)


def _is_staged(node: Any) -> bool:
    return isinstance(node, Staged)


def sealed(values: T) -> T:
    """`values`, with each staged function in it sealed."""

    def seal(node: Any) -> Any:
        if not _is_staged(node) or node.program.key is not None:
            return node
        jaxpr, hoisted = without_closures(node.program.jaxpr)
        key = structure_key(jaxpr), node.program.outputs
        constants = [*map(on_device, hoisted), *node.constants]
        return Staged(constants, Program(jaxpr, node.program.outputs, key))

    return jax.tree.map(seal, values, is_leaf=_is_staged)


def run_sealed(function: Callable[..., T], *inputs: PyTree, **static: Hashable) -> T:
    """`function(*inputs, **static)`, compiled once for all inputs that compute the same."""
    leaves, structure = jax.tree.flatten(sealed(inputs))
    return _compiled(function, structure, tuple(static.items()))(leaves)


@functools.lru_cache(maxsize=_COMPILED_PROGRAMS)
def _compiled(function: Callable[..., T], structure: Any, static: Any) -> Callable[..., T]:
    """A `jit` for each program, so that its compiled code is freed when it leaves this cache."""

    def run(leaves: list[Array]) -> T:
        bound = functools.partial(function, **dict(static))
        return with_plain_cpu_products(bound, *structure.unflatten(leaves))

    run.__name__ = function.__name__
    return jax.jit(run)


def run_differentiable(function: Callable[..., T], *inputs: PyTree) -> T:
    """`run_sealed`, with forward derivatives that come from the fresh traces."""
    call = jax.custom_jvp(functools.partial(run_sealed, function))
    call.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return call(*inputs)
