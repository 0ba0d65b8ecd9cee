"""Turning a user's functions into programs whose every array is an argument.

Arrays that a function closes over would be compiled in as constants, and could not be
differentiated. Hoisted, they are data like `args`, and one compiled solve serves every function
that traces to the same program.
"""

import contextlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxadareg import _tree
from jaxadareg._fingerprint import fingerprint
from jaxadareg._jaxprs import structure_key
from jaxadareg._precision import chosen_precision
from jaxadareg._problem import (
    Problem,
    apply_prox,
    evaluate,
    merge_static,
    penalty,
)
from jaxadareg._tree import PyTree
from jaxadareg.prox import Term
from jaxadareg.prox._base import is_self_contained, is_valid

_TRACES_PER_FUNCTION = 8


class Program:
    """A jaxpr without its constants, equal to any other of the same structure."""

    def __init__(self, closed: Any, outputs: PyTree) -> None:
        structure = jax.tree.structure(outputs)
        self._key = structure_key(closed), structure
        self._hash = hash(self._key)
        jaxpr = _without_constants(closed)

        @jax.jit
        def run(constants: list[Array], *inputs: PyTree) -> PyTree:
            leaves = jax.core.eval_jaxpr(jaxpr, [], *constants, *jax.tree.leaves(inputs))
            return jax.tree.unflatten(structure, leaves)

        self._run = run

    def __call__(self, constants: list[Array], *inputs: PyTree) -> PyTree:
        return self._run(constants, *inputs)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


def _without_constants(closed: Any) -> Any:
    """The same jaxpr, taking its constants as its first inputs and holding none of them."""

    def run(constants: list[Array], *inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *inputs)

    if not closed.consts:
        return closed.jaxpr
    constants = [var.aval for var in closed.jaxpr.constvars]
    return jax.make_jaxpr(run)(constants, *closed.in_avals).jaxpr


class Staged(NamedTuple):
    program: Program
    constants: list[Array]


def _stage(function: Callable[..., PyTree], *inputs: PyTree) -> Staged:
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*inputs)
    # Constants on the host go to the device once, and not at every call.
    with jax.ensure_compile_time_eval():
        constants = [c if isinstance(c, Array) else jnp.array(c) for c in closed.consts]
    return Staged(Program(closed, outputs), constants)


@jax.tree_util.register_pytree_node_class
class StagedProblem(Problem):
    """A problem whose `fun` is the program (constants, x, data) ↦ (f, aux, ∇f)."""

    def _evaluate(self, x: PyTree) -> tuple[Array, PyTree, PyTree]:
        constants, data = self.args
        return self.fun(constants, x, data)

    @property
    def programs(self) -> Hashable:
        return self.fun, getattr(self.prox, "programs", None)


class StagedTerm(Term):
    """A term that runs user code, as programs."""

    def __init__(self, term: Term, x: PyTree) -> None:
        step = jnp.ones((), _tree.real_dtype(x))
        prox = _stage(lambda x, step: apply_prox(term, x, step), x, step)
        value = _stage(lambda x: penalty(term, x), x)
        self.programs = prox.program, value.program
        self.constants = prox.constants, value.constants
        self.is_valued = term.has_value
        self.is_valid = is_valid(term)

    @property
    def has_value(self) -> bool:
        return self.is_valued

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        return self.programs[0](self.constants[0], x, jnp.asarray(step, _tree.real_dtype(x)))

    def __call__(self, x: PyTree) -> Array:
        return self.programs[1](self.constants[1], x)

    def _requirements(self) -> Any:
        yield self.is_valid, "its parameters must be valid"


_Key = tuple[Hashable, Hashable]
# For each live function, its last few traces by their inputs and its fingerprint.
_traces: weakref.WeakKeyDictionary[Any, dict[_Key, Staged]] = weakref.WeakKeyDictionary()


def stage_problem(problem: Problem, x: PyTree, has_aux: bool) -> StagedProblem:
    dtype = _tree.real_dtype(x)
    data = [dtype.type(leaf) if type(leaf) is float else leaf for leaf in problem._data]
    program, constants = _stage_function(problem.fun, has_aux, x, data, problem._layout)
    term = problem.prox
    term = narrowed(term, dtype) if is_self_contained(term) else StagedTerm(term, x)
    return StagedProblem(program, term, (constants, data))


def narrowed(tree: PyTree, dtype: Any) -> PyTree:
    """`tree` with its real numbers on the host in `dtype`, to keep float64 out of float32."""

    def convert(leaf: Any) -> Any:
        is_real = (
            isinstance(leaf, float | np.ndarray | np.generic) and np.asarray(leaf).dtype.kind == "f"
        )
        with np.errstate(over="ignore"):
            return np.asarray(leaf, dtype) if is_real else leaf

    return jax.tree.map(convert, tree)


def _stage_function(
    fun: Callable[..., Any], has_aux: bool, x: PyTree, data: list[Any], layout: Any
) -> Staged:
    leaves, structure = jax.tree.flatten((x, data))
    settings = has_aux, chosen_precision(), jax.dtypes.canonicalize_dtype(float)
    inputs = structure, layout[0], tuple(map(jax.typeof, leaves)), settings

    def key() -> _Key | None:
        summary = fingerprint(fun, layout[1])
        return None if summary is None else (inputs, summary)

    traces: dict[_Key, Staged] = {}
    with contextlib.suppress(TypeError):  # It may have no hash, or no weak reference.
        traces = _traces.setdefault(fun, {})
    before = key()
    if before is not None and before in traces:
        return traces[before]

    staged = _stage(lambda x, data: evaluate(fun, has_aux, x, merge_static(data, layout)), x, data)
    if before is not None and not any(isinstance(c, jax.core.Tracer) for c in staged.constants):
        # A function that counts its calls has changed by being traced. Data that it no longer
        # reads must not be kept alive.
        current = {before, key() or before}
        summaries = {summary for _, summary in current}
        for stale in [old for old in traces if old[1] not in summaries]:
            del traces[stale]
        traces.update(dict.fromkeys(current, staged))
        while len(traces) > _TRACES_PER_FUNCTION:
            del traces[next(iter(traces))]
    return staged
