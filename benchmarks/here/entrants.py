"""How each library is called. A solve returns its answer, and whether it says that it converged."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxadareg as jar
from benchmarks import problems
from benchmarks.peers.iterations import jaxopt
from benchmarks.problems import Case

MAX_STEPS = 5000

# It takes the case's `args`, and JAXopt's then takes a tolerance.
Solve = Callable[..., tuple[Array, Array]]


def _outcome(sol: jar.Solution) -> tuple[Array, Array]:
    return sol.x, sol.success


def ours(case: Case) -> Solve:
    return lambda args: _outcome(jar.minimize(case.fun, case.x0, case.term, args=args))


def ours_as_linear_model(case: Case) -> Solve:
    return ours(Case(problems.LINEAR_MODELS[case.fun], case.x0, case.term))


def ours_with_rows(case: Case) -> Solve:
    def solve(args: Any) -> tuple[Array, Array]:
        A, b, K, upper = args
        rows = jar.Composite(jar.prox.Box(-jnp.inf, upper), K)
        return _outcome(jar.minimize(case.fun, case.x0, args=(A, b), composite=rows))

    return solve


def proximal_gradients(case: Case) -> dict[str, Solve]:
    """With JAXopt's own prox. For the step 1/L it is given L at no cost."""
    A = np.asarray(case.args[0])
    curvature = 0.25 if case.fun is problems.logistic else 1.0
    gram = A @ A.T if len(A) < A.shape[1] else A.T @ A
    lipschitz = curvature * float(np.linalg.eigvalsh(gram)[-1]) / len(A)
    if isinstance(case.term, jar.prox.Simplex):
        prox = jaxopt.prox.make_prox_from_projection(jaxopt.projection.projection_simplex)
        parameter = 1.0
    else:
        prox, parameter = jaxopt.prox.prox_lasso, float(case.term.weight)
    # The fastest on a lasso in `benchmarks.derivatives`.
    linear = functools.partial(jaxopt.linear_solve.solve_bicgstab, tol=1e-6, maxiter=200)
    shared = {"maxiter": MAX_STEPS, "implicit_diff_solve": linear}

    def solve(args: Any, tol: Array, **settings: Any) -> tuple[Array, Array]:
        solver = jaxopt.ProximalGradient(case.fun, prox, tol=tol, **shared, **settings)
        x, state = solver.run(case.x0, parameter, *args)
        return x, state.error <= tol

    steps = {"step 1/L": 1 / lipschitz, "line search": 0.0}
    return {
        f"{name}{label}": functools.partial(solve, stepsize=size, acceleration=is_accelerated)
        for name, size in steps.items()
        for label, is_accelerated in (("", True), (", no momentum", False))
    }


def box_osqps(case: Case) -> dict[str, Solve]:
    def solve(method: str, args: Any, tol: Array) -> tuple[Array, Array]:
        A, b, K, upper = args
        solver = jaxopt.BoxOSQP(tol=tol, maxiter=MAX_STEPS, eq_qp_solve=method)
        objective, bounds = (A.T @ A / len(A), -b @ A / len(A)), (upper - jnp.inf, upper)
        found, state = solver.run(None, objective, K, bounds)
        return found.primal[0], state.error <= tol

    return {f"BoxOSQP, {method}": functools.partial(solve, method) for method in ("lu", "cg")}


def batched(solve: Solve) -> Solve:
    """For each row of b."""
    return lambda args, *tol: jax.vmap(lambda b: solve((args[0], b), *tol))(args[1])


def differentiated(solve: Solve) -> Solve:
    """The gradient of ‖x‖²/2 in b."""

    def loss(b: Array, A: Array, *tol: Array) -> tuple[Array, Array]:
        x, has_converged = solve((A, b), *tol)
        return jnp.sum(x**2) / 2, has_converged

    return lambda args, *tol: jax.grad(loss, has_aux=True)(args[1], args[0], *tol)
