"""The cost of `jax.grad` through a solve: `python -m benchmarks.derivatives [problem ...]`.

The gradient is that of a quadratic loss on the solution, in the term's parameter and in a linear
tilt of f, so it has an entry for each entry of x. It is timed with its solve, in float64.

Accuracy is judged against a dense reference that shares no derivative code with this library:
Newton's method on the fixed point of JAXopt's prox, then a direct linear solve. For the race each
library gets the loosest tolerances that reach `ACCURACY`, and JAXopt its best linear solver.
"""

import argparse
import dataclasses
import functools
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxadareg as jar
from benchmarks import page
from benchmarks.peers.iterations import jaxopt
from benchmarks.problems import SMALL, Case
from benchmarks.timing import best_seconds
from jaxadareg import prox

ACCURACY = 1e-5
TOLERANCES = [10.0**-digits for digits in range(2, 14)]
SEARCH_SECONDS = 60
JAXOPT_STEPS = 20_000
# With their most iterations, each worth 4,000 products. One of GMRES has 20.
JAXOPT_LINEAR_SOLVERS = {"gmres": 200, "bicgstab": 2000, "normal_cg": 2000}

Theta = tuple[Array, Array]  # the term's parameter, and the tilt


def _group_lasso(x: Array, weight: Array, step: Array) -> Array:
    # The norm in JAXopt's prox has no derivative on a row of zeros.
    rows = jnp.where(jnp.all(x == 0, axis=1, keepdims=True), 1e-100, x)
    return jax.vmap(jaxopt.prox.prox_group_lasso, (0, None, None))(rows, weight, step)


def _nuclear(x: Array, weight: Array, step: Array) -> Array:
    u, s, vh = jnp.linalg.svd(x, full_matrices=False)
    return (u * jnp.maximum(s - step * weight, 0)) @ vh


@dataclasses.dataclass(frozen=True)
class Family:
    """A term as a function of its parameter, for both libraries."""

    parameter: str
    term: Callable[[Array], prox.Term]
    jaxopt_prox: Callable[[Array, Array, Any], Array]


LASSO = Family("weight", prox.L1, jaxopt.prox.prox_lasso)
FAMILIES = {
    "lasso-gaussian": LASSO,
    "logistic": LASSO,
    "softmax": Family("weight", functools.partial(prox.GroupL2, axis=1), _group_lasso),
    "svm": Family("upper", functools.partial(prox.Box, 0.0), lambda x, c, _: jnp.clip(x, 0, c)),
    "simplex": Family(
        "total", prox.Simplex, lambda x, total, _: jaxopt.projection.projection_simplex(x, total)
    ),
    "nuclear": Family("weight", prox.Nuclear, _nuclear),
}


@dataclasses.dataclass(frozen=True)
class Task:
    case: Case
    family: Family

    @property
    def theta(self) -> Theta:
        parameter = getattr(self.case.term, self.family.parameter)
        return jnp.asarray(parameter, float), jnp.zeros_like(self.case.x0)

    def inner(self, x: Array, tilt: Array, args: tuple[Any, ...]) -> Array:
        return self.case.fun(x, *args) - jnp.vdot(tilt, x)

    def outer(self, x: Array) -> Array:
        return jnp.sum((x - np.random.default_rng(0).normal(size=x.shape)) ** 2) / 2

    def solve(self, theta: Theta, args: tuple[Any, ...], rtol: Any = None) -> Array:
        term = self.family.term(theta[0])
        return jar.minimize(self.inner, self.case.x0, term, args=(theta[1], args), rtol=rtol).x

    def jaxopt_solve(
        self, method: str, theta: Theta, args: tuple[Any, ...], tol: Array, linear_tol: Array
    ) -> Array:
        linear = getattr(jaxopt.linear_solve, f"solve_{method}")
        most = JAXOPT_LINEAR_SOLVERS[method]
        solver = jaxopt.ProximalGradient(
            self.inner,
            self.family.jaxopt_prox,
            maxiter=JAXOPT_STEPS,
            tol=tol,
            implicit_diff_solve=functools.partial(linear, tol=linear_tol, maxiter=most),
        )
        return solver.run(self.case.x0, *theta, args).params

    def gradient(self, solve: Callable[..., Array]) -> Callable[..., Theta]:
        """(θ, args, *tolerances) ↦ the gradient, compiled."""
        return jax.jit(jax.grad(lambda *inputs: self.outer(solve(*inputs))))


def reference(task: Task, x: Array) -> np.ndarray:
    """The gradient by dense linear algebra, from an `x` near the solution."""
    args, shape = task.case.args, x.shape
    hessian = jax.jit(jax.hessian(task.inner))(x, task.theta[1], args).reshape(x.size, x.size)
    step = 1 / np.abs(hessian).sum(axis=1).max()

    def gap(flat: Array, theta: Theta) -> Array:
        x = flat.reshape(shape)
        source = x - step * jax.grad(task.inner)(x, theta[1], args)
        return (x - task.family.jaxopt_prox(source, theta[0], step)).ravel()

    flat, jacobian = x.ravel(), jax.jit(jax.jacfwd(gap))
    for _ in range(3):
        flat -= np.linalg.solve(jacobian(flat, task.theta), gap(flat, task.theta))
    miss, pullback = jax.vjp(functools.partial(gap, flat), task.theta)
    if not np.linalg.norm(miss) <= 1e-13 * np.linalg.norm(flat):
        raise RuntimeError("the reference has not reached the fixed point")
    slope = jax.grad(task.outer)(flat.reshape(shape)).ravel()
    return _flat(pullback(-jnp.asarray(np.linalg.solve(jacobian(flat, task.theta).T, slope))))


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def loosest(error: Callable[[float], float]) -> tuple[float, float]:
    """The first tolerance that is accurate enough, or else the best found, with its error."""
    errors: dict[float, float] = {}
    deadline = time.monotonic() + SEARCH_SECONDS
    for tolerance in TOLERANCES:
        found = np.nan_to_num(error(tolerance), nan=np.inf)
        is_capped = found in errors.values() and tolerance < 1e-7
        errors[tolerance] = found
        if found <= ACCURACY or is_capped or time.monotonic() > deadline:
            break
    return min(errors.items(), key=lambda item: item[1])


def measure(name: str) -> list[str]:
    task = Task(SMALL[name]().astype(np.float64), FAMILIES[name])
    inputs = task.theta, task.case.args
    solve, gradient = jax.jit(task.solve), task.gradient(task.solve)
    expected = reference(task, solve(*inputs))

    def error(function: Callable[..., Theta], *settings: Any) -> float:
        miss = _flat(function(*inputs, *settings)) - expected
        return float(np.linalg.norm(miss) / np.linalg.norm(expected))

    def milliseconds(function: Callable[..., Any], *settings: Any) -> float:
        return 1e3 * best_seconds(lambda: function(*inputs, *settings))

    default_error = error(gradient)
    alone, whole = milliseconds(solve), milliseconds(gradient)
    rtol, our_error = loosest(functools.partial(error, gradient))
    ours = milliseconds(gradient, rtol)

    peers = {
        method: task.gradient(functools.partial(task.jaxopt_solve, method))
        for method in JAXOPT_LINEAR_SOLVERS
    }

    def least_error(tol: float) -> float:
        least = np.inf
        for theirs in peers.values():
            if least > ACCURACY:
                least = np.fmin(least, error(theirs, tol, 1e-9))
        return least

    tol, _ = loosest(least_error)
    entries = []
    for method, theirs in peers.items():
        linear_tol, their_error = loosest(functools.partial(error, theirs, tol))
        their_time = milliseconds(theirs, tol, linear_tol)
        entries.append((max(their_error, ACCURACY), their_time, their_error, method))
    _, their_time, their_error, method = min(entries)

    # Where JAXopt falls short of the accuracy, its time is a lower bound.
    cells = [name, f"{alone:.3g}", f"{whole:.3g}", f"{whole / alone:.2f}", f"{default_error:.0e}"]
    bound = "" if their_error <= ACCURACY else "> "
    return [
        *cells,
        f"{ours:.3g} ({our_error:.0e})",
        f"{bound}{their_time:.0f} ({their_error:.0e}, {method})",
        f"{bound}{their_time / ours:.1f}",
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options = parser.parse_args(argv)
    names = options.problems or list(FAMILIES)
    if unknown := set(names) - FAMILIES.keys():
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    header = "problem", "solve (ms)", "solve and gradient (ms)", "ratio", "error"
    race = "race: ms (error)", "JAXopt: ms (error, method)", "speed-up"
    rows = []
    for name in names:
        rows.append(measure(name))
        print(rows[-1], file=sys.stderr, flush=True)
    print(table := page.table([*header, *race], rows))
    if options.publish:
        page.rewrite(page.DOCS / "benchmarks.md", {"derivatives": table})


if __name__ == "__main__":
    main()
