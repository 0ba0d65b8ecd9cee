"""Derivatives of the solution and of the optimal value, with respect to the problem.

The solution is a fixed point of T(x) = prox(x − t·∇f(x), t). Its tangent solves Newton's system
for dT, which is T's tangent at fixed x. All of it is in the coordinates where the solver's metric
is Euclidean, which precondition it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxadareg._diff import optimality_map
from jaxadareg._diff.optimality_map import AnyObjective
from jaxadareg._jax import tree, varying
from jaxadareg._jax.precision import full_precision, with_plain_cpu_products
from jaxadareg._jax.tree import PyTree
from jaxadareg._linalg.conjugate_gradient import Linear
from jaxadareg._linalg.newton_system import NewtonSystem, turned
from jaxadareg._linalg.symmetric import symmetric_derivative
from jaxadareg._problem.coupling import CompositeObjective
from jaxadareg._problem.metric import Metric
from jaxadareg._problem.staging import run_sealed
from jaxadareg._run.batches import run_members

_POWER_STEPS = 3
# Smoothing shortens the step by no more than this factor, by which it worsens Newton's system.
_LEAST_REACH = 1e-4


class Context(NamedTuple):
    """What the derivatives need to know about a solve."""

    step: Array  # 1/M
    units: PyTree | None  # of the metric
    rtol: Array  # for the linear solve
    is_solved: Array  # whether x counts as a solution, without which it has no derivative
    budget: Array | None = None  # of the linear solve, if the derivative is approximate
    smoothing: Array | None = None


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
        x = metric.to_x(z)
        return metric.to_x(with_plain_cpu_products(optimality_map.gradient, objective, x))

    def exact_prox(objective: AnyObjective, u: PyTree) -> PyTree:
        return metric.from_x(optimality_map.prox(objective, metric.to_x(u), step, metric.weights))

    def prox(objective: AnyObjective, u: PyTree) -> PyTree:
        output, share = exact_prox(objective, u), context.smoothing
        return output if share is None else optimality_map.smoothed(objective, u, output, share)

    grad, hessian = symmetric_derivative(lambda z: gradient(objective, z), z)
    step = run_sealed(_balanced_step, *lax.stop_gradient((z, grad, hessian, context.step)))
    if context.smoothing is not None:
        step = _smoothing_step(*lax.stop_gradient((z, grad, step)))
    u = tree.add_scaled(z, -step, turned(is_saddle, grad))
    _, free = symmetric_derivative(lambda u: prox(objective, u), u)

    # dT in two parts, so that the change in ∇f needs no other derivative of the prox than J.
    changes = _tangent(lambda o: (gradient(o, z), prox(o, u)), objective, tangents[0], context)
    push = tree.add_scaled(changes[1], -step, free(turned(is_saddle, changes[0])))
    damping = None if context.budget is None else _damping(z, grad, step, exact_prox(objective, u))
    return x, metric.to_x(
        _solve(NewtonSystem(free, hessian, step, None, damping, is_saddle), push, context)
    )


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


def _smoothing_step(x: PyTree, grad: PyTree, step: Array) -> Array:
    """One that moves x by no more than its length. Smoothing lets held entries move in proportion.

    So they move less as the forces that hold them grow. With a fixed step, training would push
    those forces up without end, and the entries that are free would count for less and less.
    """
    length, force = tree.norms(x, grad)
    reach = jnp.clip(length / tree.as_unit(force), _LEAST_REACH * step, step)
    return jnp.where(length > 0, reach, step)


@_at_full_precision
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem, which needs no linear solve, nor a unique solution."""
    objective, x, _, context = primals
    metric = Metric(None, context.units)
    grad = with_plain_cpu_products(optimality_map.gradient, objective, x)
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


def _solve(system: NewtonSystem, push: PyTree, context: Context) -> PyTree:
    """The inverse of `system` times `push`, or NaN if that fails."""

    def solver(is_transposed: bool) -> Callable[[Linear, PyTree], PyTree]:
        return lambda _, b: run_members(_inverse, system, b, context, is_transposed=is_transposed)

    result = lax.custom_linear_solve(system, push, solver(False), solver(True))
    # JAX takes the result to vary wherever the data does, though it is the same on those devices.
    spread = varying.axes_of(result) - varying.axes_of(push)
    return lax.pmean(result, tuple(spread)) if spread else result


def _inverse(system: NewtonSystem, b: PyTree, context: Context, *, is_transposed: bool) -> PyTree:
    result, is_found = system.solve(b, context.rtol, context.budget, is_transposed)
    result = _nan_unless((is_found | (context.budget is not None)) & context.is_solved, result)
    # A zero stays a zero, so that a failed member of a batch can be masked out of a loss.
    return tree.where(tree.max_abs(b) == 0, b, result)


def _nan_unless(condition: Array, values: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, jnp.nan), values)
