"""Derivatives of the solution and of the optimal value, with respect to the problem.

The solution is a fixed point of T(x) = prox(x − t·∇f(x), t). With J the prox's derivative and H
the Hessian of f, its tangent solves (I − J + t·J·H)·dx = dT, where dT is T's tangent at fixed x.
That matrix is not symmetric, but dx = dT + J·v leaves a symmetric, positive semidefinite system:

    J·(I − J + t·H·J)·v = J·(I − t·H)·dT.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxadareg import _conjugate_gradient, _tree
from jaxadareg._conjugate_gradient import Linear
from jaxadareg._precision import full_precision
from jaxadareg._problem import Problem, apply_prox, penalty
from jaxadareg._tree import PyTree

_POWER_STEPS = 3


class Context(NamedTuple):
    step: Array  # 1/M
    rtol: Array  # for the linear solve
    is_solved: Array  # whether x is a solution, without which it has no derivative


@jax.custom_jvp
def solution_of(problem: Problem, x: PyTree, context: Context) -> PyTree:
    """`x`, with the derivatives of the solution of `problem`."""
    return x


@jax.custom_jvp
def optimal_value(problem: Problem, x: PyTree, value: Array, context: Context) -> Array:
    """`value`, with the derivatives of the least value of `problem`, whose solution is `x`."""
    return value


def _at_full_precision(rule: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Custom derivatives inside `fun` are traced only when a rule runs, long after `fun` was."""

    def wrapped(primals: Any, tangents: Any) -> Any:
        with full_precision():
            return rule(primals, tangents)

    return wrapped


def _gradient_step(problem: Problem, x: PyTree, step: Array) -> PyTree:
    return _tree.add_scaled(x, -step, problem._evaluate(x)[2])


@_at_full_precision
def _solution_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    problem, x, context = primals
    x = solution_of(problem, x, context)  # So that this rule has derivatives too.
    grad, hessian = jax.linearize(lambda x: problem._evaluate(x)[2], x)
    step = lax.stop_gradient(_balanced_step(x, grad, hessian, context.step))

    def fixed_point_map(problem: Problem) -> PyTree:
        return apply_prox(problem.prox, _gradient_step(problem, x, step), step)

    push = _tangent(fixed_point_map, problem, tangents[0], context)
    u = _tree.add_scaled(x, -step, grad)
    _, free = jax.linearize(lambda u: apply_prox(problem.prox, u, step), u)
    return x, _solve(free, lambda v: _tree.scale(step, hessian(v)), push, context)


def _balanced_step(x: PyTree, grad: PyTree, hessian: Linear, solver_step: Array) -> Array:
    """A step near 1/‖H‖. Every step has the same fixed point, but others lose digits.

    The solver's M is the curvature along its last steps, or a mere guess if it needed none.
    """

    def power_step(_: int, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        image = lax.stop_gradient(hessian(_tree.scale(1 / _tree.as_unit(carry[1]), carry[0])))
        return image, _tree.norm(image)

    start = _tree.scattered_like(x), jnp.ones_like(solver_step)
    curvature = lax.fori_loop(0, _POWER_STEPS, power_step, start)[1]
    # Where f is nearly linear, a step of 1/‖H‖ would leave nothing of x in x − t·∇f(x).
    x, grad = lax.stop_gradient((x, grad))
    slope = jnp.minimum(_tree.norm(grad) / _tree.as_unit(_tree.norm(x)), 1 / solver_step)
    step = 1 / jnp.maximum(curvature, slope)
    return jnp.where((step > 0) & (step < jnp.inf), step, solver_step)


@_at_full_precision
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem, which needs no linear solve, nor a unique solution."""
    problem, x, _, context = primals
    grad = problem._evaluate(x)[2]
    u = _tree.add_scaled(x, -context.step, grad)

    def lagrangian(problem: Problem) -> Array:
        # A set that moves has no derivative of its own, but it carries the prox's output along.
        moved = apply_prox(problem.prox, u, context.step)
        return problem._evaluate(x)[0] + penalty(problem.prox, moved) + _tree.dot(grad, moved)

    def checked(_: Linear, tangent: Array) -> Array:
        return _nan_unless((context.is_solved & problem.prox.has_value) | (tangent == 0), tangent)

    slope = _tangent(lagrangian, problem, tangents[0], context)
    return optimal_value(*primals), lax.custom_linear_solve(lambda v: v, slope, checked, checked)


solution_of.defjvp(_solution_jvp, symbolic_zeros=True)
optimal_value.defjvp(_value_jvp, symbolic_zeros=True)


def _tangent(
    function: Callable[[Problem], PyTree], problem: Problem, tangent: Any, context: Context
) -> PyTree:
    """The tangent of `function(problem)`, at no cost for the leaves that do not move."""
    leaves, structure = jax.tree.flatten(problem)
    moving = {
        index: leaf
        for index, leaf in enumerate(jax.tree.leaves(tangent))
        if not isinstance(leaf, SymbolicZero) and jnp.result_type(leaf) != jax.dtypes.float0
    }

    def of_moving(moved: dict[int, Array]) -> PyTree:
        merged = (moved.get(index, leaf) for index, leaf in enumerate(leaves))
        return function(jax.tree.unflatten(structure, merged))

    result = jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))[1]

    # A failure must reach every input, even one that the prox cuts off at this x.
    dtype = context.step.dtype
    link = sum(jnp.real(jnp.sum(leaf)).astype(dtype) for leaf in moving.values())
    link *= jnp.logical_not(context.is_solved).astype(dtype)
    return jax.tree.map(lambda leaf: leaf + jnp.asarray(link, leaf.dtype), result)


def _solve(free: Linear, bend: Linear, push: PyTree, context: Context) -> PyTree:
    """(I − J + J·t·H)⁻¹·push, with J = `free` and t·H = `bend`, or NaN if that fails."""

    def unbent(v: PyTree) -> PyTree:
        return _tree.sub(v, bend(v))

    def symmetric(v: PyTree) -> PyTree:
        free_v = free(v)
        return free(_tree.add(_tree.sub(v, free_v), bend(free_v)))

    def correction(b: PyTree) -> tuple[PyTree, Array]:
        # Of a `b` that is normal to a set, J leaves only rounding, which no solve can match.
        rounding, b = 8 * _tree.epsilon(b) * _tree.norm(b), free(b)
        unit = _tree.as_unit(_tree.max_abs(b))
        b = _tree.scale(1 / unit, b)
        v, is_found = _conjugate_gradient.solve(symmetric, b, context.rtol, rounding / unit)
        return _tree.scale(unit, free(v)), is_found

    def checked(b: PyTree, addition: PyTree, is_found: Array) -> PyTree:
        # A zero stays a zero, so that a failed member of a batch can be masked out of a loss.
        result = _nan_unless(is_found & context.is_solved, _tree.add(b, addition))
        return _tree.where(_tree.max_abs(b) == 0, b, result)

    def forward(_: Linear, b: PyTree) -> PyTree:
        return checked(b, *correction(unbent(b)))

    def transposed(_: Linear, cotangent: PyTree) -> PyTree:
        b = jax.tree.map(jnp.conj, cotangent)  # JAX's transpose is not the adjoint.
        free_v, is_found = correction(b)
        return jax.tree.map(jnp.conj, checked(b, unbent(free_v), is_found))

    return lax.custom_linear_solve(
        lambda v: _tree.sub(v, free(unbent(v))), push, forward, transposed
    )


def _nan_unless(condition: Array, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, jnp.nan), tree)
