"""A problem as the solvers see it: traced for one shape of x, with its data bound."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import is_traced, once_if, record
from jaxadareg._jax.jaxprs import has_primitive
from jaxadareg._jax.modulus import off_zero
from jaxadareg._jax.precision import full_precision
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.foreign import traced_with_any_data
from jaxadareg._problem.inputs import explaining_mistakes
from jaxadareg._problem.problem import (
    Problem,
    apply_prox,
    evaluate,
    merge_static,
    narrowed,
    penalty,
    split_static,
)
from jaxadareg._problem.staging import Program, Staged, is_staging, on_device, stage
from jaxadareg.prox import Term
from jaxadareg.prox._base import is_self_contained, is_valid
from jaxadareg.prox._metric import curvature, is_curved, pooled, takes_weights

# (a change in x, a change in the step) ↦ the change in the prox
ProxDerivative = Callable[[PyTree, Array], PyTree]
_INDEXING = "gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"


@record
class LibraryTerm:
    """A term that runs no user code, so that its structure and its leaves determine it."""

    term: Term

    has_value = property(lambda self: self.term.has_value)
    has_derivative = True
    takes_weights = property(lambda self: takes_weights(self.term))
    is_valid = property(lambda self: is_valid(self.term))

    def value(self, x: PyTree) -> Array:
        return penalty(self.term, x)

    def pooled(self, scales: PyTree) -> PyTree:
        return pooled(self.term, scales)

    def with_own_bends(self, bends: PyTree, grad: PyTree, scales: PyTree, unit: Array) -> PyTree:
        """`bends` of f in these scales and this unit, with those of the term near the solution."""
        if not is_curved(self.term):
            return bends
        own = tree.times(scales, tree.scale(1 / unit, curvature(self.term, grad)))
        return tree.add(bends, tree.times(scales, own))

    def prox(self, x: PyTree, step: Array, weights: PyTree | None) -> PyTree:
        return apply_prox(self.term, x, step, weights)

    def linearized(
        self, x: PyTree, step: Array, weights: PyTree | None
    ) -> tuple[PyTree, ProxDerivative]:
        return jax.linearize(functools.partial(self.prox, weights=weights), x, step)


@record
class UserTerm:
    """A term that runs user code, as staged functions."""

    value: Staged
    pooled: Any  # staged, or None if the prox takes no weights
    weighted_prox: Staged
    weighted_jvp: Staged | None
    is_valid: Array
    has_value: bool = dataclasses.field(metadata={"static": True})

    has_derivative = property(lambda self: self.weighted_jvp is not None)
    takes_weights = property(lambda self: self.pooled is not None)

    def with_own_bends(self, bends: PyTree, grad: PyTree, scales: PyTree, unit: Array) -> PyTree:
        return bends

    def _traced_with(self, x: PyTree, step: Array, weights: PyTree | None) -> tuple[Any, ...]:
        weights = tree.real_ones_like(x) if self.takes_weights and weights is None else weights
        return varying.over(varying.axes_of(x), (x, step, weights))

    def prox(self, x: PyTree, step: Array, weights: PyTree | None) -> PyTree:
        return self.weighted_prox(*self._traced_with(x, step, weights))

    def linearized(
        self, x: PyTree, step: Array, weights: PyTree | None
    ) -> tuple[PyTree, ProxDerivative]:
        if self.weighted_jvp is None:
            output = self.prox(x, step, weights)
            moved = functools.partial(self.prox, step=step, weights=weights)
            return output, lambda change, _: _difference(moved, x, output, change, None)
        # The rules have been applied. This only parts what is linear from what is not.
        jvp = functools.partial(self.weighted_jvp, *self._traced_with(x, step, weights))
        (output, _), linear = jax.linearize(jvp, *tree.zeros_like((x, step)))
        return output, lambda *changes: linear(*changes)[1]


TracedTerm = LibraryTerm | UserTerm


@record
class Objective:
    """φ = f + Ψ."""

    smooth: Staged  # x ↦ f(x), the extra output of `fun`, and ∇f(x)
    term: TracedTerm
    has_aux: bool = dataclasses.field(metadata={"static": True})
    hessian: Staged | None = None  # (x, v) ↦ f(x), ∇f(x), and the Hessian times v

    has_value = property(lambda self: self.term.has_value)
    is_valid = property(lambda self: self.term.is_valid)

    def value_and_grad(self, x: PyTree) -> tuple[Array, PyTree]:
        value, _, grad = self.smooth(x)
        return value, grad

    def linearized(
        self, x: PyTree, scales: PyTree
    ) -> tuple[Array, PyTree, Callable[[PyTree], PyTree]]:
        """f, ∇f, and the product with the Hessian, for which differences can stand in."""

        def by_differences(v: PyTree) -> PyTree:
            return _difference(lambda x: self.smooth(x)[2], x, grad, v, scales)

        def checked(v: PyTree) -> PyTree:
            image = linear(v)[2]
            return once_if(~jnp.isfinite(tree.norm(image)), lambda _: by_differences(v), image)

        if self.hessian is None:
            value, grad = self.value_and_grad(x)
            return value, grad, by_differences
        # The rules have been applied. This only parts what is linear from what is not.
        (value, grad, _), linear = jax.linearize(
            functools.partial(self.hessian, x), tree.zeros_like(x)
        )
        # A power can have a first derivative at 0 and no second.
        may_fail = has_primitive(self.hessian.program.jaxpr, "pow")
        return value, grad, checked if may_fail else lambda v: linear(v)[2]

    def total(self, x: PyTree, smooth_value: Array) -> Array:
        """φ(x) given f(x), or f(x) if Ψ has no value."""
        return smooth_value + self.term.value(x)


def _difference(
    function: Callable[[PyTree], PyTree], x: PyTree, output: PyTree, v: PyTree, scales: PyTree
) -> PyTree:
    """The derivative of `function` along `v`, from a step that is short beside x in `scales`."""
    weights = None if scales is None else jax.tree.map(jnp.reciprocal, scales)
    length, reach = tree.norms(tree.times(weights, x), tree.times(weights, v))
    stride = tree.epsilon(x) ** 0.4 * jnp.where(length > 0, length, reach) / tree.as_unit(reach)
    return tree.scale(
        1 / tree.as_unit(stride), tree.sub(function(tree.add_scaled(x, stride, v)), output)
    )


def twice_differentiable(smooth: Staged) -> Staged:
    return Staged(smooth.constants, Program(off_zero(smooth.program.jaxpr), smooth.program.outputs))


def with_hessian(objective: Objective, x: PyTree) -> Objective:
    """A sealed trace must not be differentiated, so the product is traced beforehand."""
    smooth = dataclasses.replace(
        objective.smooth, constants=list(map(on_device, objective.smooth.constants))
    )
    program = twice_differentiable(smooth).program

    def product(constants: list[Array], x: PyTree, v: PyTree) -> tuple[Array, PyTree, PyTree]:
        def gradient(x: PyTree) -> tuple[PyTree, Array]:
            value, _, grad = Staged(constants, program)(x)
            return grad, value

        grad, image, value = jax.jvp(gradient, (x,), (v,), has_aux=True)
        return value, grad, image

    return dataclasses.replace(
        objective, smooth=smooth, hessian=_if_possible(product, x, x, data=smooth.constants)
    )


def show_to_checkify(problem: Any, x: PyTree, value: Array) -> None:
    """`checkify` cannot see into a rule for `vmap`, so give it work outside, which XLA drops.

    A NaN shows in the value. A bad index shows nowhere, so code that indexes runs once more.
    """
    if not (is_traced(x) and is_staging()):
        return
    objective: Objective = getattr(problem, "plain", problem)
    jax.lax.add(value, value)
    calls: list[tuple[Staged, Any]] = [(objective.smooth, objective.smooth)]
    if isinstance(term := objective.term, UserTerm):
        calls.append((term.weighted_prox, lambda x: term.prox(x, jnp.ones_like(value), None)))
    if objective is not problem:
        calls.append((problem.coupling.forward, problem.coupling.forward))
    for staged, call in calls:
        if has_primitive(staged.program.jaxpr, *_INDEXING) and not staged.program.jaxpr.effects:
            call(x)


def objective_of(problem: Problem, x: PyTree, has_aux: bool = False) -> Objective:
    """A fresh trace of `problem`, for inputs like `x`."""
    with explaining_mistakes(x):
        trace = functools.partial(_smooth, x=x, has_aux=has_aux)
        smooth = traced_with_any_data(trace, problem.fun, problem.args, x)
    return Objective(smooth, term_of(problem.prox, x), bool(has_aux))


def objective_and_start(
    problem: Problem, x0: PyTree, settings: PyTree, has_aux: bool = False
) -> tuple[Objective, PyTree]:
    """Under `shard_map`, x differs between the devices wherever its problem does."""
    objective = objective_of(problem, x0, has_aux)
    axes = varying.axes_of((objective.term, x0, settings))
    axes |= varying.axes_of_type(objective.smooth.program.jaxpr.outvars[0].aval)
    if all(varying.axes_of(leaf) == axes for leaf in jax.tree.leaves(x0)):
        return objective, x0
    x0 = varying.over(axes, x0)
    return objective_of(problem, x0, has_aux), x0


def _smooth(fun: Callable[..., Any], args: tuple[Any, ...], x: PyTree, has_aux: bool) -> Staged:
    dtype = tree.real_dtype(x)
    data, layout = split_static(args)
    data = [dtype.type(leaf) if type(leaf) is float else leaf for leaf in data]

    def smooth(data: list[Any], x: PyTree) -> tuple[Array, PyTree, PyTree]:
        return evaluate(fun, has_aux, x, merge_static(data, layout))

    return stage(smooth, x, data=data)


def term_of(term: Term, x: PyTree) -> TracedTerm:
    dtype = tree.real_dtype(x)
    if is_self_contained(term):
        return LibraryTerm(narrowed(term, dtype))
    step, weights = dtype.type(1), tree.real_ones_like(x) if takes_weights(term) else None
    step, weights = varying.over(varying.axes_of(x), (step, weights))
    prox = _staged_for(term, apply_prox, x, step, weights)
    return UserTerm(
        value=_staged_for(term, penalty, x),
        pooled=None if weights is None else stage(functools.partial(pooled, term), weights),
        weighted_prox=prox,
        weighted_jvp=_jvp_of(prox, x, step, weights),
        is_valid=is_valid(term),
        has_value=term.has_value,
    )


def _staged_for(term: Term, function: Callable[..., PyTree], *inputs: PyTree) -> Staged:
    """The term's floats are data even inside its own loops, unless its code needs their values."""
    structure: Any
    leaves, structure = jax.tree.flatten(term)
    floats = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, float | np.floating)}

    def with_floats(data: list[Any], *inputs: PyTree) -> PyTree:
        traced = dict(zip(floats, data, strict=True))
        return function(
            structure.unflatten(traced.get(*item) for item in enumerate(leaves)), *inputs
        )

    with contextlib.suppress(Exception):  # A real mistake shows again below.
        return stage(
            with_floats, *inputs, data=narrowed(list(floats.values()), tree.real_dtype(inputs[0]))
        )
    return stage(functools.partial(function, term), *inputs)


def _jvp_of(prox: Staged, x: PyTree, step: Array, weights: PyTree | None) -> Staged | None:
    """The forward derivative of `prox`, if JAX has one."""

    def jvp(x: PyTree, step: Array, weights: PyTree | None, *changes: PyTree) -> PyTree:
        return jax.jvp(lambda x, step: prox(x, step, weights), (x, step), changes)

    return _if_possible(jvp, x, step, weights, x, step)


def _if_possible(
    derivative: Callable[..., PyTree], *inputs: PyTree, data: Any = None
) -> Staged | None:
    try:
        with full_precision():
            staged = stage(derivative, *inputs, data=data)
    except (TypeError, ValueError, NotImplementedError):
        return None
    # What `custom_vjp` leaves of a forward derivative fails only when it is compiled.
    return None if has_primitive(staged.program.jaxpr, "custom_lin") else staged
