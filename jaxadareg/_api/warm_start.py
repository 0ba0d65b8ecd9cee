"""What a solve takes from an earlier `Solution`."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxadareg._api.solution import Solution
from jaxadareg._jax import tree
from jaxadareg._jax.control import is_traced
from jaxadareg._jax.packing import pack, unpack
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.inputs import split_model
from jaxadareg._solvers.state import WarmStart, cold_start, warm_start
from jaxadareg._stop.request import Scales, Status, cold_scales


def first_point(
    x0: PyTree, packed: PyTree, has_pairs: bool, earlier: Solution | None
) -> tuple[PyTree, WarmStart | None, Scales]:
    """The start as the engine holds it, and what is known there.

    A `Solution` of zeros stands for none, so that a scan needs no first step of its own.
    """
    if earlier is None:
        return packed, None, cold_scales(packed)
    if not isinstance(earlier, Solution):
        raise TypeError(f"warm_start must be a Solution, not {type(earlier).__name__}")
    x = pack(_conformed("x", split_model(earlier.x)[0], "x0", x0), like=packed)
    learned = pack(warm_start(x0, has_pairs, earlier.state, earlier.tolerance), like=packed)
    warm, cold = (
        (x, learned, earlier._scales),
        (packed, cold_start(packed, has_pairs), cold_scales(x0)),
    )
    if is_traced(earlier.num_evals):
        return tree.where(earlier.num_evals == 0, cold, tree.astype(warm, tree.real_dtype(x0)))
    return warm if np.any(np.asarray(earlier.num_evals)) else cold


def warm_duals(earlier: Solution, zeros: PyTree) -> PyTree:
    """Those of a problem with no solution have grown without bound, and are of no use."""
    duals = pack(_conformed("duals", earlier.duals, "Kx", unpack(zeros)), like=zeros)
    if is_traced(earlier.status):
        return tree.where(earlier.status <= int(Status.PRECISION_LIMIT), duals, zeros)
    return duals if np.all(np.asarray(earlier.status) <= Status.PRECISION_LIMIT) else zeros


def _conformed(name: str, earlier: PyTree, like_name: str, like: PyTree) -> PyTree:
    given, wanted = (jax.tree.map(jnp.shape, values) for values in (earlier, like))
    if wanted != given:
        raise ValueError(f"warm_start has {name} of shape {given}, where {like_name} has {wanted}")
    return jax.tree.map(lambda old, leaf: jnp.asarray(old, leaf.dtype), earlier, like)
