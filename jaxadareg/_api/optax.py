"""The solvers as an Optax transformation, for those who own their loop."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxadareg._api.formats import restored_state
from jaxadareg._api.solvers import (
    NO_REVERSE_MODE,
    AdaReg,
    Solver,
    as_solver,
    first_state,
    next_state,
    state_layout,
)
from jaxadareg._diff.forward_only import forward_only
from jaxadareg._jax import tree
from jaxadareg._jax.control import is_traced, once_if
from jaxadareg._jax.packing import pack, unpack
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.objective import Objective, objective_of
from jaxadareg._problem.problem import Problem, as_parameters, as_term, narrowed, packed_problem
from jaxadareg._problem.staging import run_differentiable, run_sealed
from jaxadareg.prox import Term


class ProximalState(NamedTuple):
    """`value` and `grad` are those of f at the new parameters, as in `optax.lbfgs`'s state."""

    count: Array  # type: ignore[assignment]  # Optax's name, which hides a method of tuples.
    value: Array
    grad: PyTree
    residual: Array
    expected: PyTree  # the parameters after the last update, before any rounding to half precision
    # Flat, because `optax.tree_utils.tree_get` must find only one `value` and one `grad`.
    solver_leaves: list[Array]


def as_optax(
    prox: Term | None = None,
    solver: Solver = AdaReg(),  # noqa: B008 (it is frozen)
) -> optax.GradientTransformationExtraArgs:
    """A transformation whose every update is one `step` of `solver` on `value_fn` + `prox`.

    Call it as you would `optax.lbfgs`. `value_fn(params)` is f alone, without Ψ, and must be
    deterministic: the same function at every update, so no minibatches and no dropout. Further
    keywords of `update` go to `value_fn`. The state's `residual` is the certificate. The solver
    starts afresh if anything else changes the parameters.

    >>> import jax, jax.numpy as jnp, optax
    >>> import jaxadareg as jar
    >>> def loss(x):
    ...     return jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
    >>> optimizer = jar.as_optax(jar.prox.L1(1.0))
    >>> @jax.jit
    ... def step(x, state):
    ...     value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
    ...     updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
    ...     return optax.apply_updates(x, updates), state
    >>> x, state = jnp.zeros(2), optimizer.init(jnp.zeros(2))
    >>> while state.residual > 1e-5:
    ...     x, state = step(x, state)
    >>> print(x.round(3))
    [2. 0.]
    """
    solver, term = as_solver(solver), as_term(prox.term if isinstance(prox, _Uncalled) else prox)

    def init(params: PyTree) -> ProximalState:
        x = as_parameters(params)
        kinds = _kinds(params, x)
        # These get past `jax_debug_infs`.
        value, residual = (jax.device_put(np.full((), np.inf, _widest(v))) for v in (kinds, x))
        problem, packed = packed_problem(Problem(tree.squared_norm, term), x)
        shapes = jax.tree.leaves(state_layout(solver, objective_of(problem, packed), packed))
        leaves = list(map(jnp.zeros_like, shapes))
        zeros = tree.zeros_like(x)
        return ProximalState(jnp.int32(0), value, _rounded(zeros, kinds), residual, zeros, leaves)

    def update(
        updates: PyTree,
        state: ProximalState,
        params: PyTree = None,
        *,
        value_fn: Callable[..., Array],
        value: Array | None = None,
        grad: PyTree = None,
        **keywords: Any,
    ) -> tuple[PyTree, ProximalState]:
        if params is None:
            raise ValueError("as_optax needs the parameters: call update(grad, state, params, ...)")
        problem = Problem(_call, term, (value_fn, _taken_by(value_fn, keywords)))
        kinds = _kinds(params, x := as_parameters(params))
        problem, x = packed_problem(problem, x)
        inputs = narrowed(solver, tree.real_dtype(x)), objective_of(problem, x), x, kinds, state
        if not is_traced(inputs):
            return run_sealed(_advance, *inputs)
        return forward_only(run_differentiable(_advance, *inputs), NO_REVERSE_MODE)

    return optax.GradientTransformationExtraArgs(init, update)


class _Uncalled(NamedTuple):
    term: Term


class _Signature(inspect.Signature):
    """`optax.inject_hyperparams` binds the arguments, and takes any callable for a schedule."""

    def bind(self, /, *args: Any, **kwargs: Any) -> inspect.BoundArguments:
        bound = super().bind(*args, **kwargs)
        if isinstance(bound.arguments.get("prox"), Term):
            bound.arguments["prox"] = _Uncalled(bound.arguments["prox"])
        return bound


as_optax.__signature__ = _Signature.from_callable(as_optax)  # type: ignore[attr-defined]


def _taken_by(function: Callable[..., Array], keywords: dict[str, Any]) -> dict[str, Any]:
    """Those of `keywords` that `function` takes. In a chain, the rest are for other links."""
    parameters = inspect.signature(function).parameters if keywords else {}
    takes_all = any(entry.kind is entry.VAR_KEYWORD for entry in parameters.values())
    return {name: value for name, value in keywords.items() if takes_all or name in parameters}


def _call(x: PyTree, function: Callable[..., Array], keywords: dict[str, Any]) -> Array:
    return function(x, **keywords)


def _kinds(params: PyTree, x: PyTree) -> PyTree:
    """A zero for each leaf, in the precision that `optax.apply_updates` rounds it to."""

    def zero(given: Any, leaf: Array) -> np.ndarray:
        own = getattr(given, "dtype", leaf.dtype)
        is_narrow = isinstance(own, np.dtype) and own.itemsize < leaf.dtype.itemsize
        return np.zeros((), own if is_narrow and jnp.issubdtype(own, jnp.inexact) else leaf.dtype)

    return jax.tree.map(zero, params, x)


def _widest(values: PyTree) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        return tree.real_dtype(values)


def _rounded(values: PyTree, kinds: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, kind: leaf.astype(kind.dtype), values, kinds)


def _drift(leaf: Array, expected: Array, kind: Array) -> Array:
    """How far something other than rounding to `kind` has moved each entry."""
    info = jnp.finfo(kind.dtype)
    rounding = float(info.eps) * (jnp.abs(expected) + float(info.tiny))
    return jnp.maximum(jnp.abs(leaf - expected) - rounding, 0)


def _advance(
    solver: Solver, objective: Objective, x: PyTree, kinds: PyTree, state: ProximalState
) -> tuple[PyTree, ProximalState]:
    inner = pack(restored_state(state_layout(solver, objective, x), state.solver_leaves), like=x)
    drift = tree.max_abs(jax.tree.map(_drift, unpack(x), state.expected, kinds))
    is_new = (state.count == 0) | ~(drift <= 2 * tree.epsilon(x) * tree.max_abs(x))
    inner = once_if(
        is_new, lambda _: first_state(solver, *lax.stop_gradient((objective, x))), inner
    )
    inner = next_state(solver, objective, inner)

    # A broken problem must show in the parameters, since nobody may be reading the state.
    is_sound = objective.term.is_valid & solver.is_valid() & inner.point.is_finite
    updates = tree.scale(jnp.where(is_sound, 1, jnp.nan), tree.sub(inner.point.x, x))
    return unpack(updates), ProximalState(
        count=state.count + 1,
        value=inner.point.value.astype(_widest(kinds)),
        grad=_rounded(unpack(jax.tree.map(jnp.conj, inner.point.grad)), kinds),
        residual=inner.residual,
        expected=unpack(tree.add(x, updates)),
        solver_leaves=jax.tree.leaves(unpack(inner)),
    )
