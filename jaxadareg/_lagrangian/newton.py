"""A cycle by Newton's method with a dense Hessian, for a small x on which the solver is slow.

Linear programs and high differences make subproblems that no gradient method solves in time. Here
Ψ gets a multiplier like h, so the subproblem is smooth, and piecewise quadratic for a QP. The
steps are semismooth Newton steps with an exact line search (Hermans, Themelis and Patrinos, 2022).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxadareg._jax import tree, varying
from jaxadareg._jax.jaxprs import has_primitive, sparse_entries
from jaxadareg._jax.platform import has_explicit_sharding
from jaxadareg._jax.precision import full_precision, matmul
from jaxadareg._jax.tree import PyTree
from jaxadareg._lagrangian.descent import Orders
from jaxadareg._lagrangian.hessian import Hessian, renewed
from jaxadareg._lagrangian.subproblem import Outcome, Split, Subproblem
from jaxadareg._problem.coupling import CompositeObjective
from jaxadareg._problem.metric import divided

MOST_UNKNOWNS = 1024
_FALL, _MOST_STEPS = 0.01, 100
# A step of this share of x needs no line search, which the floor would blind.
_SHORT = 1e-3
# A line search ends when the slope has fallen by this much.
_LEVEL, _MOST_TRIALS = 1e-3, 40
_ENTRIES_AT_ONCE = 2**20


def applies(problem: CompositeObjective, x: PyTree) -> bool:
    operator = problem.coupling.backward.program.jaxpr
    can_batch = not (operator.effects or has_primitive(operator, "pure_callback", "ffi_call"))
    leaves = jax.tree.leaves(x)
    is_plain = not any(map(jnp.iscomplexobj, leaves)) and not any(
        map(has_explicit_sharding, leaves)
    )
    has_derivatives = problem.plain.term.has_derivative and problem.coupling.term.has_derivative
    return tree.size(x) <= MOST_UNKNOWNS and can_batch and is_plain and has_derivatives


def floor_of(least_goal: Array) -> Array:
    """The residual at which a cycle has done what it can. f has more rounding than x shows."""
    return tree.epsilon(least_goal) ** -0.2 * least_goal


def evals_before(x: PyTree) -> int:
    """The solver goes first, for about as long as Newton's method would take."""
    return tree.size(x) + tree.size(x) ** 2 // 50


def least_evals(x: PyTree) -> int:
    """Those of the Hessian, the start, and one line search."""
    return tree.size(x) + 3 + _MOST_TRIALS


class _Smoothed(NamedTuple):
    """The subproblem as a function of the vector v = x/D."""

    problem: CompositeObjective
    subproblem: Subproblem
    subgrad: PyTree  # the multiplier of Ψ

    def to_x(self, v: Array) -> PyTree:
        unravel = ravel_pytree(self.subproblem.centre)[1]
        return tree.times(self.subproblem.scaling.columns, unravel(v))

    def from_x(self, x: PyTree) -> Array:
        return ravel_pytree(divided(x, self.subproblem.scaling.columns))[0]

    def from_slope(self, slope: PyTree) -> Array:
        return ravel_pytree(tree.times(self.subproblem.scaling.columns, slope))[0]

    def splits(self, v: Array) -> tuple[Split, Split, Callable[[Array], Array]]:
        """Those of h and of Ψ, and the product with the Hessian of all but f."""
        problem, subproblem, subgrad = self
        coupling, x, damping = problem.coupling, self.to_x(v), subproblem.damping
        outer, outer_change = subproblem.envelope(problem).linearized(coupling.forward(x))
        own, own_change = subproblem.own_envelope(problem, subgrad).linearized(x)

        def bend(d: Array) -> Array:
            move = self.to_x(d)
            reaction = coupling.adjoint(x, outer_change(coupling.tangent(x, move)))
            return self.from_slope(tree.add(reaction, own_change(move))) + damping * d

        return outer, own, bend

    def lagrangian_gradient(self, v: Array, duals: PyTree) -> Array:
        x = self.to_x(v)
        value, grad = self.problem.plain.value_and_grad(x)
        slope = self.from_slope(tree.add(grad, self.problem.coupling.adjoint(x, duals)))
        return jnp.where(jnp.isfinite(value), slope, jnp.nan)

    def gradient(self, v: Array) -> tuple[Array, Callable[[Array], Array]]:
        outer, own, bend = self.splits(v)
        pull = self.subproblem.damping * (v - self.from_x(self.subproblem.centre))
        return self.lagrangian_gradient(v, outer.duals) + self.from_slope(own.duals) + pull, bend


class _NewtonIterate(NamedTuple):
    v: Array
    grad: Array
    direction: Array
    goal: Array
    steps: Array
    evals: Array
    is_stuck: Array


def descend(
    problem: CompositeObjective,
    subproblem: Subproblem,
    subgrad: PyTree,
    earlier: Hessian,
    orders: Orders,
) -> tuple[Outcome, Hessian]:
    """`subgrad` need only be near ∂Ψ at the centre."""
    smoothed = _Smoothed(problem, subproblem, subgrad)
    start = smoothed.from_x(subproblem.centre)
    used, evals = renewed(
        earlier, lambda v: smoothed.lagrangian_gradient(v, subproblem.duals), start
    )
    hessian = used.matrix

    def has_arrived(now: _NewtonIterate) -> Array:
        return tree.norm(now.grad) <= now.goal

    def is_due(now: _NewtonIterate) -> Array:
        has_budget = (now.steps < _MOST_STEPS) & (now.evals + _MOST_TRIALS <= orders.max_evals)
        return (now.steps < 0) | (has_budget & ~now.is_stuck & ~has_arrived(now))

    def step(now: _NewtonIterate) -> _NewtonIterate:
        """The first has no direction, and only evaluates the start."""
        v, grad, trials = _line_search(smoothed, hessian, now)
        goal = jnp.where(now.steps < 0, orders.goal(_FALL * tree.norm(grad)), now.goal)
        is_stuck = tree.norm(v - now.v) <= 2 * tree.epsilon(v) * tree.norm(v)
        is_stuck |= tree.norm(now.grad) <= jnp.minimum(
            2 * tree.norm(grad), floor_of(orders.least_goal)
        )
        direction = _direction(smoothed, hessian, v, grad)
        is_stuck = (is_stuck & (now.steps >= 0)) | ~jnp.all(jnp.isfinite(direction))
        return _NewtonIterate(v, grad, direction, goal, now.steps + 1, now.evals + trials, is_stuck)

    zeros, zero = jnp.zeros_like(start), jnp.zeros((), start.dtype)
    first = _NewtonIterate(start, zeros, zeros, zero, jnp.int32(-1), evals, jnp.bool_(False))
    last = varying.while_loop(is_due, step, first)
    # On the floor, a last step reaches the multipliers though it is too short to change x.
    is_on_floor = tree.norm(last.grad) <= floor_of(orders.least_goal)
    is_short = (step_length := tree.norm(last.direction)) <= _SHORT * tree.norm(last.v)
    x, move = map(smoothed.to_x, (last.v, jnp.where(is_on_floor & is_short, last.direction, 0)))
    softer, coupling = jnp.minimum(subproblem.penalty, orders.stiffness), problem.coupling
    outer = subproblem.envelope(problem).moved(
        coupling.forward(x), coupling.tangent(x, move), softer
    )
    own = subproblem.own_envelope(problem, subgrad).moved(x, move, softer)
    found = own.target, x, outer.target, outer.duals, own.duals
    counts = last.evals, jnp.int32(1)
    return Outcome(
        *found, (zero, zero), step_length, has_arrived(last) | is_on_floor, *counts
    ), used


def _direction(smoothed: _Smoothed, hessian: Array, v: Array, grad: Array) -> Array:
    bend, identity = smoothed.splits(v)[2], jnp.eye(v.size, dtype=v.dtype)
    # A sparse product holds all of the matrix's entries for each vector.
    entries = sparse_entries(smoothed.problem.coupling.forward.program.jaxpr)
    at_once = max(_ENTRIES_AT_ONCE // (entries + tree.size(smoothed.subproblem.duals) + v.size), 1)
    identity = varying.over(varying.axes_of(v), identity)
    if at_once >= v.size:
        matrix = hessian + jax.vmap(bend)(identity)
    else:
        matrix = hessian + lax.map(bend, identity, batch_size=at_once)
    diagonal = jnp.diagonal(matrix)
    rounding = 4 * tree.epsilon(v) * (v.size**0.5 * diagonal + jnp.max(diagonal))
    with full_precision():
        factor = jax.scipy.linalg.cho_factor(matrix + jnp.diag(rounding), lower=True)
        return -jax.scipy.linalg.cho_solve(factor, grad)


class _Search(NamedTuple):
    length: Array  # to try next
    low: Array
    high: Array
    v: Array  # at `low`, or where the search has ended
    grad: Array
    trials: Array
    is_done: Array


def _line_search(
    smoothed: _Smoothed, hessian: Array, now: _NewtonIterate
) -> tuple[Array, Array, Array]:
    """Newton's method on the slope along the direction, inside a bracket."""
    d = now.direction
    first_slope, own_curvature = tree.dot(now.grad, d), tree.dot(d, matmul(hessian, d))

    def trial(search: _Search) -> _Search:
        t = search.length
        grad, bend = smoothed.gradient(v := now.v + t * d)
        slope = tree.dot(grad, d)
        low = jnp.where(slope < 0, t, search.low)
        high = jnp.where(slope < 0, search.high, t)
        lead = t - slope / (own_curvature + tree.dot(d, bend(d)))
        blind = jnp.where(high == jnp.inf, 4 * t, jnp.where(low > 0, (low + high) / 2, high / 8))
        is_level = jnp.abs(slope) <= -_LEVEL * first_slope
        is_done = is_level | (now.steps < 0) | (high - low <= _LEVEL**2 * low)
        v, grad = tree.where((slope < 0) | is_done, (v, grad), (search.v, search.grad))
        length = jnp.where((lead > low) & (lead < high), lead, blind)
        return _Search(length, low, high, v, grad, search.trials + 1, is_done)

    zero = jnp.zeros_like(first_slope)
    first = _Search(zero + 1, zero, zero + jnp.inf, now.v, now.grad, jnp.int32(0), zero > 0)
    last = varying.while_loop(lambda s: ~s.is_done & (s.trials < _MOST_TRIALS), trial, first)
    return last.v, last.grad, last.trials
