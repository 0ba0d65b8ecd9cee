"""All terms on Kx as the solvers see them: one traced operator K, and one term h on its output."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import record
from jaxadareg._jax.packing import pack, unpack
from jaxadareg._jax.precision import full_precision
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.composite import Composite, applied
from jaxadareg._problem.objective import Objective, TracedTerm, objective_and_start, term_of
from jaxadareg._problem.point import in_range
from jaxadareg._problem.problem import (
    Problem,
    apply_prox,
    merge_static,
    narrowed,
    narrowed_term,
    split_static,
)
from jaxadareg._problem.staging import Staged, stage
from jaxadareg.prox import Separable, Term
from jaxadareg.prox._packed import packed_term

# A pytree like Kx: a tuple with an entry for each `Composite`, which may be packed.
Rows = PyTree
# Up to this many leaves of Kx are not packed, since the scales of each are then found better.
_FEW_LEAVES = 3
# This stands in for an infinite entry of Kx, as in G·x − h ≤ 0 with no bound h.
_ABSENT = 1e20


@record
class Coupling:
    """h(Kx). Where K is not affine, its adjoint and its tangent are those at x."""

    forward: Staged  # x ↦ Kx
    backward: Staged  # (x, y) ↦ Kᵀy
    sideways: Staged  # (x, v) ↦ the change in Kx along v
    term: TracedTerm

    def adjoint(self, x: PyTree, y: Rows) -> PyTree:
        return self.backward(x, varying.over(varying.axes_of(x), y))

    def tangent(self, x: PyTree, v: PyTree) -> Rows:
        return self.sideways(x, varying.over(varying.axes_of(x), v))

    def value(self, z: Rows) -> Array:
        return _value_in_domain(self.term, z)

    def ignores_infinities(self, x: PyTree) -> Array:
        """Whether h is flat where Kx is infinite, as a bound on the other side is."""
        image = self.forward(x)
        farther = jax.tree.map(lambda v: jnp.where(jnp.abs(v) == _ABSENT, 2 * v, v), image)
        near, far = (self.value(onto_domain(self.term, v, None)) for v in (image, farther))
        return ~(jnp.abs(far - near) > jnp.abs(near) / 10)


@record
class CompositeObjective:
    """φ = f + Ψ + h∘K."""

    plain: Objective
    coupling: Coupling

    has_value = property(lambda self: self.plain.term.has_value and self.coupling.term.has_value)
    is_valid = property(lambda self: self.plain.term.is_valid & self.coupling.term.is_valid)
    has_aux = property(lambda self: self.plain.has_aux)
    smooth = property(lambda self: self.plain.smooth)

    def own_value(self, x: PyTree) -> Array:
        return _value_in_domain(self.plain.term, x)

    def total(self, x: PyTree, smooth_value: Array) -> Array:
        """φ(x) given f(x), without the ∞ of a constraint that Kx misses."""
        nearest = onto_domain(self.coupling.term, self.coupling.forward(x), None)
        return self.plain.total(x, smooth_value) + self.coupling.value(nearest)


def _value_in_domain(term: TracedTerm, z: PyTree) -> Array:
    """At an output of the prox, which only rounding can put outside a set."""
    value = term.value(z)
    return jnp.where(value == jnp.inf, 0, value)


def onto_domain(term: TracedTerm, v: PyTree, weights: PyTree | None) -> PyTree:
    """The nearest point where `term` is finite, which a vanishing step finds."""
    return term.prox(v, in_range(jnp.zeros((), tree.real_dtype(v))), weights)


def composite_objective_and_start(
    problem: Problem,
    composites: tuple[Composite, ...],
    x0: PyTree,
    whole: Callable[[PyTree], PyTree],
    settings: PyTree,
    has_aux: bool,
) -> tuple[CompositeObjective, PyTree]:
    """Under `shard_map`, x differs between the devices wherever its problem does."""
    coupling = coupling_of(composites, x0, whole)
    plain, x = objective_and_start(problem, x0, (settings, coupling), has_aux)
    return CompositeObjective(plain, coupling if x is x0 else coupling_of(composites, x, whole)), x


def coupling_of(
    composites: tuple[Composite, ...], x: PyTree, whole: Callable[[PyTree], PyTree]
) -> Coupling:
    """A fresh trace of `composites`, for inputs like `x`."""
    dtype = tree.real_dtype(x)
    data, layout = split_static([composite.operator for composite in composites])

    def forward(data: list[Any], x: PyTree) -> Rows:
        rows, x = [], unpack(x)
        for index, operator in enumerate(merge_static(data, layout)):
            with _naming(index), full_precision():
                rows.append(_in_precision(applied(operator, x, whole), dtype))
        return tuple(rows)

    staged = stage(forward, x, data=narrowed(data, dtype))
    rows = varying.over(varying.axes_of(x), like_rows(staged, x))
    for index, (composite, own) in enumerate(zip(composites, rows, strict=True)):
        if tree.size(own):
            with _naming(index, own):
                jax.eval_shape(lambda v, c=composite: apply_prox(c.term, v, dtype.type(1)), own)
    term: Term = Separable(tuple(composite.term for composite in composites))
    if len(jax.tree.leaves(rows)) > _FEW_LEAVES:
        (term, rows), by_term = packed_term(narrowed_term(term, x), rows), staged
        staged = stage(lambda x: pack(by_term(x), like=rows), x)

    def backward(x: PyTree, y: Rows) -> PyTree:
        with full_precision():
            return _adjoint(staged, x, y)

    def sideways(x: PyTree, v: PyTree) -> Rows:
        # The adjoint's adjoint needs no forward rule, which `custom_vjp` lacks.
        with full_precision():
            return _adjoint(lambda y: backward(x, y), tree.zeros_like(staged(x)), v)

    def finite(x: PyTree) -> Rows:
        return jax.tree.map(_without_infinities, staged(x))

    return Coupling(
        stage(finite, x), stage(backward, x, rows), stage(sideways, x, x), term_of(term, rows)
    )


def _without_infinities(leaf: Array) -> Array:
    if jnp.iscomplexobj(leaf):
        return leaf
    return jnp.where(jnp.isinf(leaf), jax.lax.stop_gradient(jnp.sign(leaf)) * _ABSENT, leaf)


def _adjoint(function: Callable[[PyTree], PyTree], point: PyTree, y: PyTree) -> PyTree:
    (pulled,) = jax.vjp(function, point)[1](jax.tree.map(jnp.conj, y))
    return jax.tree.map(jnp.conj, pulled)


def _in_precision(rows: PyTree, dtype: Any) -> PyTree:
    def convert(leaf: Any) -> Array:
        is_complex = jnp.iscomplexobj(leaf)
        return jnp.asarray(leaf, np.result_type(dtype, np.complex64) if is_complex else dtype)

    if not jax.tree.leaves(rows):
        raise TypeError(f"its operator must return arrays, not {rows!r}")
    return jax.tree.map(convert, rows)


def like_rows(function: Staged, x: PyTree) -> Rows:
    """Zeros like Kx, made on the host where that serves."""
    if any(map(tree.is_placed, jax.tree.leaves(x))):
        return tree.zeros_like(function(jax.lax.stop_gradient(x)))
    outputs = (np.zeros(v.aval.shape, v.aval.dtype) for v in function.program.jaxpr.outvars)
    return function.program.outputs.unflatten(outputs)


@contextlib.contextmanager
def _naming(index: int, rows: PyTree = None) -> Iterator[None]:
    """Say which `Composite` an error is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        shape = "" if rows is None else f", whose Kx has shape {jax.tree.map(jnp.shape, rows)}"
        reason = str(error).replace("where x needs", "where Kx needs")
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"composite {index}{shape}: {reason}") from error
