"""The peers written in JAX, each as a first state and a step. The iterate leads the state.

All use this library's prox terms, so that only the solvers differ.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from benchmarks import problems
from jaxadareg.prox import Box, Term, Zero

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import jaxopt


@dataclasses.dataclass(frozen=True, eq=False)
class Smooth:
    fun: Callable[..., Array]
    args: Any

    def __call__(self, x: Array) -> Array:
        return self.fun(x, *self.args)


class Iteration(NamedTuple):
    init: Callable[[Smooth, Term, Array], Any]
    step: Callable[[Smooth, Term, Any], Any]


def _settled(init: Callable[..., Any], step: Callable[..., Any]) -> Iteration:
    """For a peer whose first state is weakly typed: it takes the dtypes that a step gives."""

    def first(f: Smooth, term: Term, x0: Array) -> Any:
        state = init(f, term, x0)
        later = jax.eval_shape(lambda state: step(f, term, state), state)
        return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), state, later)

    return Iteration(first, step)


def _jaxopt_solver(f: Smooth) -> Any:
    return jaxopt.ProximalGradient(f, lambda x, term, step: term.prox(x, step))


def _jaxopt_init(f: Smooth, term: Term, x0: Array) -> Any:
    state = _jaxopt_solver(f).init_state(x0, term)
    return x0, state._replace(t=state.t.astype(x0.dtype))


def _jaxopt_step(f: Smooth, term: Term, state: Any) -> Any:
    return tuple(_jaxopt_solver(f).update(*state, term))


def _of_jaxopt(build: Callable[[Smooth, Term, Array], tuple[Any, ...]]) -> Iteration:
    """`build` gives one of JAXopt's solvers, and then the further arguments of its methods."""

    def init(f: Smooth, term: Term, x0: Array) -> Any:
        solver, *rest = build(f, term, x0)
        return x0, solver.init_state(x0, *rest)

    def step(f: Smooth, term: Term, state: Any) -> Any:
        solver, *rest = build(f, term, state[0])
        return tuple(solver.update(*state, *rest))

    return _settled(init, step)


def _lbfgsb(f: Smooth, box: Any, x: Array) -> tuple[Any, ...]:
    bounds = tuple(jnp.full_like(x, bound) for bound in (box.lower, box.upper))
    return jaxopt.LBFGSB(f), bounds


def _with_full_steps(loss: Any) -> Any:
    """One of JAXopt's losses. They are means, but their column constants are those of sums."""

    class Corrected(type(loss)):
        def columnwise_lipschitz_const(self, data: Any) -> Array:
            return super().columnwise_lipschitz_const(data) / len(data[0])

    return Corrected()


def _coordinate_descent(f: Smooth, l1: Any, x: Array) -> tuple[Any, ...]:
    (A, b), loss = f.args, jaxopt.objective.least_squares
    if f.fun is problems.logistic:
        b, loss = (b + 1) / 2, jaxopt.objective.binary_logreg
    solver = jaxopt.BlockCoordinateDescent(_with_full_steps(loss), jaxopt.prox.prox_lasso)
    return solver, jnp.asarray(l1.weight, x.dtype), (A, b)


def _extrapolated(x: Array, y: Array, z: Array, t: Array) -> tuple[Array, Array, Array]:
    """FISTA's momentum with gradient restart, after the step from y to z."""
    t = jnp.where(jnp.sum((y - z) * (z - x)) > 0, 1, t)
    next_t = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
    return z, z + (t - 1) / next_t * (z - x), next_t


def _fista_init(f: Smooth, term: Term, x0: Array) -> Any:
    one = jnp.ones((), x0.dtype)
    return x0, x0, one, one


def _fista_step(f: Smooth, term: Term, state: Any) -> Any:
    """With backtracking, and a step that grows by 1.1."""
    x, y, t, L = state
    value, grad = jax.value_and_grad(f)(y)
    rounding = 8 * jnp.finfo(x.dtype).eps * jnp.abs(value)

    def trial(carry: Any) -> Any:
        L = 2 * carry[1]
        z = term.prox(y - grad / L, 1 / L)
        model = value + jnp.sum((grad + L / 2 * (z - y)) * (z - y))
        return z, L, (f(z) <= model + rounding) | ~jnp.isfinite(L)

    z, L, _ = lax.while_loop(lambda carry: ~carry[2], trial, (x, L / 2, False))
    return *_extrapolated(x, y, z, t), L / 1.1


def fista_told(lipschitz: float | Array) -> Iteration:
    """With the fixed step 1/L, and so with no value of f."""

    def step(f: Smooth, term: Term, state: Any) -> Any:
        x, y, t = state
        return _extrapolated(x, y, term.prox(y - jax.grad(f)(y) / lipschitz, 1 / lipschitz), t)

    return Iteration(lambda f, term, x0: _fista_init(f, term, x0)[:3], step)


def jaxopt_told(lipschitz: Array) -> Iteration:
    """`ProximalGradient` with the fixed step 1/L, which it takes as a function of the count."""

    def build(f: Smooth, term: Term, x: Array) -> tuple[Any, ...]:
        return dataclasses.replace(_jaxopt_solver(f), stepsize=lambda _: 1 / lipschitz), term

    return _of_jaxopt(build)


def _lbfgs_step(f: Smooth, term: Term, state: Any) -> Any:
    x, inner = state
    value, grad = optax.value_and_grad_from_state(f)(x, state=inner)
    updates, inner = optax.lbfgs().update(grad, inner, x, value=value, grad=grad, value_fn=f)
    return optax.apply_updates(x, updates), inner


JAXOPT = Iteration(_jaxopt_init, _jaxopt_step)


def for_case(case: problems.Case, lipschitz: float) -> dict[str, Iteration]:
    """Those that apply. `lipschitz` is the curvature of f at the start."""
    found = {
        "JAXopt": JAXOPT,
        "FISTA": Iteration(_fista_init, _fista_step),
        "FISTA told L": fista_told(lipschitz),
    }
    if isinstance(case.term, Zero):
        found["JAXopt LBFGS"] = _of_jaxopt(lambda f, term, x: (jaxopt.LBFGS(f),))
        found["optax.lbfgs"] = _settled(lambda f, term, x: (x, optax.lbfgs().init(x)), _lbfgs_step)
    if isinstance(case.term, Box):
        found["JAXopt LBFGSB"] = _of_jaxopt(_lbfgsb)
    if case.is_sparse_model and isinstance(case.args[0], Array):
        found["JAXopt BCD"] = _of_jaxopt(_coordinate_descent)
    return found
