"""What a solve takes from an earlier `Solution`."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxadareg._core.inputs import split_model
from jaxadareg._driver.solution import Solution, Status
from jaxadareg._driver.solve import Request, cold_scales
from jaxadareg._jax import tree
from jaxadareg._jax.control import is_traced
from jaxadareg._jax.tree import PyTree


def from_earlier(earlier: Solution, x0: PyTree, request: Request) -> tuple[PyTree, Request]:
    """A `Solution` of zeros stands for none, so that a scan needs no first step of its own."""
    x, solver = _warm_point(earlier, x0), request.solver
    warm = x, solver.warm_start(x0, earlier.state, earlier.tolerance), earlier._scales
    cold = x0, solver.warm_start(x0), cold_scales(x0)
    if is_traced(earlier.num_evals):
        chosen = tree.where(earlier.num_evals == 0, cold, tree.astype(warm, tree.real_dtype(x0)))
    else:
        chosen = warm if np.any(np.asarray(earlier.num_evals)) else cold
    return chosen[0], request._replace(warm=chosen[1], scales=chosen[2])


def warm_duals(earlier: Solution, zeros: PyTree) -> PyTree:
    """Those of a problem with no solution have grown without bound, and are of no use."""
    duals = _conformed("duals", earlier.duals, "Kx", zeros)
    if is_traced(earlier.status):
        return tree.where(earlier.status <= int(Status.PRECISION_LIMIT), duals, zeros)
    return duals if np.all(np.asarray(earlier.status) <= Status.PRECISION_LIMIT) else zeros


def _warm_point(warm_start: Solution, x0: PyTree) -> PyTree:
    if not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a Solution, not {type(warm_start).__name__}")
    return _conformed("x", split_model(warm_start.x)[0], "x0", x0)


def _conformed(name: str, earlier: PyTree, like_name: str, like: PyTree) -> PyTree:
    given, wanted = (jax.tree.map(jnp.shape, values) for values in (earlier, like))
    if wanted != given:
        raise ValueError(f"warm_start has {name} of shape {given}, where {like_name} has {wanted}")
    return jax.tree.map(lambda old, leaf: jnp.asarray(old, leaf.dtype), earlier, like)
