"""Derivatives of the solution and of the optimal value, with respect to the problem.

The solution is a fixed point of T(x) = prox(x − t·∇f(x), t). With J the prox's derivative and H
the Hessian of f, its tangent solves (I − J + t·J·H)·dx = dT, where dT is T's tangent at fixed x.
That matrix is not symmetric, but dx = dT + J·v leaves a symmetric, positive semidefinite system:

    J·(I − J + t·H·J)·v = J·(I − t·H)·dT.

All of it is in the coordinates where the solver's metric is Euclidean, which precondition it. With
terms on Kx the multipliers join x, as `optimality_map` says, and the system becomes indefinite.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxadareg._core.coupling import CompositeObjective
from jaxadareg._core.metric import Metric
from jaxadareg._core.staging import run_sealed
from jaxadareg._diff import conjugate_gradient, minres, optimality_map
from jaxadareg._diff.conjugate_gradient import Linear
from jaxadareg._diff.optimality_map import AnyObjective, turned
from jaxadareg._diff.symmetric import symmetric_derivative
from jaxadareg._driver.solution import Solution
from jaxadareg._driver.solve import Context
from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import record
from jaxadareg._jax.precision import full_precision
from jaxadareg._jax.tree import PyTree
from jaxadareg._outer.batches import run_members

_POWER_STEPS = 3


def with_derivatives(objective: AnyObjective, solution: Solution, context: Context) -> Solution:
    """`solution`, whose x, duals, value and extra output depend on the fresh trace `objective`."""
    if isinstance(objective, CompositeObjective):
        point = x, duals = solution_of(objective, (solution.x, solution.duals), context)
        smooth = objective.plain.smooth
    else:
        point = x = solution_of(objective, solution.x, context)
        duals, smooth = (), objective.smooth
    value = optimal_value(objective, point, solution.value, context)
    aux = smooth(x)[1] if objective.has_aux else None
    return dataclasses.replace(solution, x=x, duals=duals, value=value, aux=aux)


@jax.custom_jvp
def solution_of(objective: AnyObjective, x: PyTree, context: Context) -> PyTree:
    """`x`, with the derivatives of the solution of `objective`."""
    return x


@jax.custom_jvp
def optimal_value(objective: AnyObjective, x: PyTree, value: Array, context: Context) -> Array:
    """`value`, with the derivatives of the least value of `objective`, whose solution is `x`."""
    return value


def _at_full_precision(rule: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Custom derivatives inside `fun` are traced only when a rule runs, long after `fun` was."""

    def wrapped(primals: Any, tangents: Any) -> Any:
        with full_precision():
            return rule(primals, tangents)

    return wrapped


@_at_full_precision
def _solution_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    objective, x, context = primals
    x = solution_of(objective, x, context)  # So that this rule has derivatives too.
    metric, is_saddle = Metric(None, context.units), isinstance(objective, CompositeObjective)
    z = metric.from_x(x)

    def gradient(objective: AnyObjective, z: PyTree) -> PyTree:
        return metric.to_x(optimality_map.gradient(objective, metric.to_x(z)))

    def prox(objective: AnyObjective, u: PyTree) -> PyTree:
        return metric.from_x(optimality_map.prox(objective, metric.to_x(u), step, metric.weights))

    grad, hessian = symmetric_derivative(lambda z: gradient(objective, z), z)
    step = run_sealed(_balanced_step, *lax.stop_gradient((z, grad, hessian, context.step)))
    u = tree.add_scaled(z, -step, turned(is_saddle, grad))
    _, free = symmetric_derivative(lambda u: prox(objective, u), u)

    # dT in two parts, so that the change in ∇f needs no other derivative of the prox than J.
    changes = _tangent(lambda o: (gradient(o, z), prox(o, u)), objective, tangents[0], context)
    push = tree.add_scaled(changes[1], -step, free(turned(is_saddle, changes[0])))
    damping = None if context.budget is None else _damping(z, grad, step, prox(objective, u))
    return x, metric.to_x(_solve(_System(free, hessian, step, damping, is_saddle), push, context))


def _damping(z: PyTree, grad: PyTree, step: Array, stepped: PyTree) -> Array:
    """Curvature that is small beside the residual is not known yet (Levenberg and Marquardt)."""
    size = tree.norm(z) + step * tree.norm(grad)
    return lax.stop_gradient(tree.norm(tree.sub(z, stepped)) / tree.as_unit(size))


def _balanced_step(x: PyTree, grad: PyTree, hessian: Linear, solver_step: Array) -> Array:
    """A step near 1/‖H‖. Every step has the same fixed point, but others lose digits.

    The solver's M is the curvature along its last steps, or a mere guess if it needed none.
    """

    def power_step(_: int, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        image = hessian(tree.scale(1 / tree.as_unit(carry[1]), carry[0]))
        return image, tree.norm(image)

    start = varying.over(varying.axes_of(x), (tree.noise_like(x), jnp.ones_like(solver_step)))
    curvature = lax.fori_loop(0, _POWER_STEPS, power_step, start)[1]
    # Where f is nearly linear, a step of 1/‖H‖ would leave nothing of x in x − t·∇f(x).
    slope = jnp.minimum(tree.norm(grad) / tree.as_unit(tree.norm(x)), 1 / solver_step)
    step = 1 / jnp.maximum(curvature, slope)
    return jnp.where((step > 0) & (step < jnp.inf), step, solver_step)


@_at_full_precision
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem, which needs no linear solve, nor a unique solution."""
    objective, x, _, context = primals
    metric, grad = Metric(None, context.units), optimality_map.gradient(objective, x)
    field = turned(isinstance(objective, CompositeObjective), grad)
    u = tree.sub(x, metric.step(context.step, field))

    def lagrangian(objective: AnyObjective) -> Array:
        return optimality_map.lagrangian(objective, x, grad, u, context.step, metric.weights)

    def checked(_: Linear, tangent: Array) -> Array:
        return _nan_unless((context.is_solved & objective.has_value) | (tangent == 0), tangent)

    slope = _tangent(lagrangian, objective, tangents[0], context)
    return optimal_value(*primals), lax.custom_linear_solve(lambda v: v, slope, checked, checked)


solution_of.defjvp(_solution_jvp, symbolic_zeros=True)
optimal_value.defjvp(_value_jvp, symbolic_zeros=True)


def _tangent(
    function: Callable[[AnyObjective], PyTree],
    objective: AnyObjective,
    tangent: Any,
    context: Context,
) -> PyTree:
    """The tangent of `function(objective)`, at no cost for the leaves that do not move."""
    leaves, structure = jax.tree.flatten(objective)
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
    if spread := varying.axes_of(link) - varying.axes_of(context):
        link = lax.psum(link, tuple(spread))
    link *= jnp.logical_not(context.is_solved).astype(dtype)
    return jax.tree.map(lambda leaf: leaf + jnp.asarray(link, leaf.dtype), result)


@record
class _System:
    """The matrix I − J·(I − t·H)."""

    free: Linear  # J
    hessian: Linear
    step: Array
    damping: Array | None  # added to t·H, if the derivative is approximate
    is_saddle: bool = dataclasses.field(metadata={"static": True})

    def turned(self, v: PyTree) -> PyTree:
        return turned(self.is_saddle, v)

    def descent(self, v: PyTree) -> PyTree:
        """(I − t·H)·v."""
        return tree.sub(v, self.bend(v))

    def bend(self, v: PyTree) -> PyTree:
        bent = tree.scale(self.step, self.turned(self.hessian(v)))
        return bent if self.damping is None else tree.add_scaled(bent, self.damping, v)

    def symmetric(self, v: PyTree) -> PyTree:
        """J·(I − J + t·H·J)·v."""
        free_v = self.free(v)
        return self.turned(self.free(tree.add(tree.sub(v, free_v), self.bend(free_v))))


def _solve(system: _System, push: PyTree, context: Context) -> PyTree:
    """The inverse of `system` times `push`, or NaN if that fails."""

    def solver(is_transposed: bool) -> Callable[[Linear, PyTree], PyTree]:
        return lambda _, b: run_members(_inverse, system, b, context, is_transposed=is_transposed)

    def matrix(v: PyTree) -> PyTree:
        return tree.sub(v, system.free(system.descent(v)))

    result = lax.custom_linear_solve(matrix, push, solver(False), solver(True))
    # JAX takes the result to vary wherever the data does, though it is the same on those devices.
    spread = varying.axes_of(result) - varying.axes_of(push)
    return lax.pmean(result, tuple(spread)) if spread else result


def _inverse(system: _System, b: PyTree, context: Context, *, is_transposed: bool) -> PyTree:
    if is_transposed:
        b = system.turned(jax.tree.map(jnp.conj, b))  # JAX's transpose is not the adjoint.
        free_v, is_found = _correction(system, b, context)
        result = jax.tree.map(jnp.conj, system.turned(tree.add(b, system.descent(free_v))))
    else:
        free_v, is_found = _correction(system, system.descent(b), context)
        result = tree.add(b, free_v)
    # A zero stays a zero, so that a failed member of a batch can be masked out of a loss.
    return tree.where(tree.max_abs(b) == 0, b, _nan_unless(is_found & context.is_solved, result))


def _correction(system: _System, b: PyTree, context: Context) -> tuple[PyTree, Array]:
    """J·v, where v solves the symmetric system for J·`b`, and whether it was found."""
    # Of a `b` that is normal to a set, J leaves only rounding, which no solve can match.
    rounding, b = 8 * tree.epsilon(b) * tree.norm(b), system.turned(system.free(b))
    unit = tree.as_unit(tree.max_abs(b))
    b = tree.scale(1 / unit, b)
    method = minres if system.is_saddle else conjugate_gradient
    v, is_found = method.solve(system.symmetric, b, context.rtol, rounding / unit, context.budget)
    is_found |= context.budget is not None
    return tree.scale(unit, system.free(v)), is_found


def _nan_unless(condition: Array, values: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, jnp.nan), values)
