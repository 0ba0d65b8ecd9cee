"""The front door."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._api.call import Options, delivered, differentiable, traced_call
from jaxadareg._api.keywords import explaining_keywords
from jaxadareg._api.solution import Solution
from jaxadareg._api.solve import solve
from jaxadareg._api.solvers import AdaReg, Solver
from jaxadareg._jax.control import is_traced
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.composite import Composite
from jaxadareg._problem.objective import show_to_checkify
from jaxadareg._problem.problem import Problem
from jaxadareg._run.batches import run_members
from jaxadareg.prox import Term


@explaining_keywords
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    prox: Term | None = None,
    *,
    args: tuple[Any, ...] = (),
    solver: Solver = AdaReg(),  # noqa: B008 (it is frozen)
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_evals: int | Array = 100_000,
    has_aux: bool = False,
    warm_start: Solution | None = None,
    history: int = 0,
    progress: bool = False,
    unroll: int | None = None,
    derivative: str = "checked",
    composite: Composite | Sequence[Composite] = (),
    smoothing: ArrayLike = 0.0,
) -> Solution:
    """Minimise φ(x) = f(x) + Ψ(x), where f is smooth and convex, and Ψ is convex with a prox.

    It works under `jit`, `vmap` and `grad`. Outside them a failed solve warns; inside them
    nothing does, so read `Solution.success`.

    Args:
        fun: f, as `fun(x, *args)`, which returns a real scalar. A `LinearModel` is solved sooner.
        x0: the start, any pytree. Its numbers are the unknowns, and set the precision of the
            solve. Other leaves, such as a model's activation functions, are carried along.
        prox: Ψ, a term of `jaxadareg.prox`. By default Ψ = 0.
        args: further arguments of `fun`. Arrays and floats are traced, as are tables and SciPy's
            sparse matrices. The rest is static.
        solver: `AdaReg`, `RAdaAPG` or `AdaAPG`.
        rtol, atol: success is a residual of at most atol + rtol·(the gradient mapping norm at the
            start). If one is given, the other is 0. With neither, `Solution.error`
            must be at most 1e-6 in float64, or 1e-3 in float32.
        max_evals: the most calls of `fun`, where a product with its Hessian counts as one.
        has_aux: whether `fun` returns a pair (value, aux).
        warm_start: a `Solution` to start from in place of `x0`, keeping what that solve learned.
        history: the number of rows in `Solution.history`, which cover the whole run.
        progress: whether to show a live bar.
        unroll: the steps for each test of the loop's condition, which makes a GPU wait. By
            default it is 1 on a CPU and 4 elsewhere.
        derivative: "checked" gives NaN unless x is a solution and the linear solve behind the
            derivative has succeeded. "approximate" differentiates at whatever point was reached,
            with at most `max_evals` steps of that linear solve.
        composite: a `Composite` or a sequence of them: further terms h(Kx) of φ, such as
            constraints on A @ x or `total_variation`. With any, the tolerances apply to
            `Solution.violation` too, and rtol is relative to the terms of each.
        smoothing: from 0 to 1. Above 0, what `grad` and `jvp` give for x is not its derivative,
            but a direction for learning that also sees past the kinks of the terms. x is as it was.

    >>> import jax.numpy as jnp
    >>> import jaxadareg as jar
    >>> def loss(x, b):
    ...     return jnp.sum((x - b) ** 2) / 2
    >>> sol = jar.minimize(loss, jnp.zeros(2), jar.prox.L1(1.0), args=(jnp.array([3.0, 0.5]),))
    >>> print(sol.x.round(3), sol.success)
    [2. 0.] True
    """
    stop, watch = (rtol, atol, max_evals), (history, progress, unroll)
    options = Options(solver, *stop, warm_start, *watch, derivative, composite, smoothing)
    with jax.transfer_guard("allow"):  # The settings go to the device, and the status comes back.
        call = traced_call(Problem(fun, prox, args, has_aux=has_aux), x0, options)
        inputs = call.objective, call.x, call.request, call.design
        fixed = lax.stop_gradient(inputs) if is_traced(inputs) else inputs
        # With a head start, each member of a batch has columns of its own.
        solution, context = run_members(solve, *fixed, may_share=call.design is None)
        show_to_checkify(fixed[0], solution.x, solution.value)
        if is_traced(inputs):
            solution = differentiable(call, call.objective, solution, context)
        return delivered(call, solution)
