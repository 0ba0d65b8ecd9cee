"""The solvers as an Optax transformation, for those who own their loop."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxadareg import _tree
from jaxadareg._control import once_if
from jaxadareg._problem import Problem, as_parameters, as_term
from jaxadareg._tree import PyTree
from jaxadareg.prox import Term
from jaxadareg.prox._base import is_valid
from jaxadareg.solvers.adareg import AdaReg
from jaxadareg.solvers.base import Solver, as_solver


class ProximalState(NamedTuple):
    """`value` and `grad` are those of f at the new parameters, as in `optax.lbfgs`'s state."""

    count: Array  # type: ignore[assignment]  # Optax's name, which hides a method of tuples.
    value: Array
    grad: PyTree
    residual: Array
    expected: PyTree  # the parameters after the last update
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
    solver, term = as_solver(solver), as_term(prox)

    def init(params: PyTree) -> ProximalState:
        x = as_parameters(params)
        unknown = jnp.asarray(jnp.inf, _tree.real_dtype(x))
        shapes = jax.tree.leaves(_layout(solver, term, x))
        leaves = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
        zeros = _tree.zeros_like(x)
        return ProximalState(jnp.int32(0), unknown, zeros, unknown, zeros, leaves)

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
        return _advance(solver, problem, as_parameters(params), state)

    return optax.GradientTransformationExtraArgs(init, update)


def _taken_by(function: Callable[..., Array], keywords: dict[str, Any]) -> dict[str, Any]:
    """Those of `keywords` that `function` takes. In a chain, the rest are for other links."""
    parameters = inspect.signature(function).parameters if keywords else {}
    takes_all = any(entry.kind is entry.VAR_KEYWORD for entry in parameters.values())
    return {name: value for name, value in keywords.items() if takes_all or name in parameters}


def _call(x: PyTree, function: Callable[..., Array], keywords: dict[str, Any]) -> Array:
    return function(x, **keywords)


def _layout(solver: Solver, term: Term, x: PyTree) -> Any:
    """The shapes of the solver's state, which do not depend on f."""
    return jax.eval_shape(solver.init, Problem(_tree.squared_norm, term), x)


@jax.jit
def _advance(
    solver: Solver, problem: Problem, x: PyTree, state: ProximalState
) -> tuple[PyTree, ProximalState]:
    structure = jax.tree.structure(_layout(solver, problem.prox, x))
    inner = jax.tree.unflatten(structure, state.solver_leaves)
    drift = _tree.max_abs(_tree.sub(x, state.expected))
    is_new = (state.count == 0) | ~(drift <= 2 * _tree.epsilon(x) * _tree.max_abs(x))
    inner = solver.step(problem, once_if(is_new, lambda _: solver.init(problem, x), inner))

    # A broken problem must show in the parameters, since nobody may be reading the state.
    is_sound = is_valid(problem.prox) & solver._is_valid() & inner.point.is_finite
    updates = _tree.scale(jnp.where(is_sound, 1, jnp.nan), _tree.sub(inner.point.x, x))
    return updates, ProximalState(
        count=state.count + 1,
        value=inner.point.value,
        grad=jax.tree.map(jnp.conj, inner.point.grad),
        residual=inner.residual,
        expected=_tree.add(x, updates),
        solver_leaves=jax.tree.leaves(inner),
    )
