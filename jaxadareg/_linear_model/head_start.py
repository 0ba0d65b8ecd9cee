"""The head start as a whole: its passes, and what they tell the solver of the full problem."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import once_if
from jaxadareg._jax.tree import PyTree
from jaxadareg._linear_model import passes
from jaxadareg._linear_model.design import Design
from jaxadareg._linear_model.frame import frame_of, shifted
from jaxadareg._problem.coupling import onto_domain
from jaxadareg._problem.objective import TracedTerm
from jaxadareg._problem.point import in_range
from jaxadareg._solvers.state import WarmStart
from jaxadareg._stop.request import Request, Scales

# The solver's first step passes at once with an L that is this much too large.
_MARGIN = 8
# The solver keeps this many evaluations for itself, and half of the rest.
_RESERVE = 8


def head_start(
    design: Design, term: TracedTerm, x0: PyTree, request: Request
) -> tuple[PyTree, Request, Array]:
    """Where the solver is to start, what it is to be asked, and the evaluations spent."""
    design = replace(design, matrix=design.matrix.astype(tree.real_dtype(x0)))
    cold, share = (x0, request.warm, request.scales), jnp.int32(request.max_evals - _RESERVE) // 2

    frame = frame_of(design, term, x0)
    # With every column and no Gram matrix, centring is all that it has to offer.
    pays = frame.is_off_centre | (design.bend is not None or not design.is_whole)

    def advanced(_: PyTree) -> tuple[PyTree, Array]:
        model = passes.Model(design, term, frame, replace(request, max_evals=share))
        last = passes.run(model, onto_domain(term, x0, None))
        has_run = (last.state.num_steps > 0) & jnp.isfinite(last.review.residual)
        ahead = shifted(design, -frame.means, last.fit.x), *_learned(model, last)
        return tree.where(has_run, ahead, cold), last.num_evals + 1

    runs = pays & (share > passes.LEAST_EVALS)
    (x, warm, scales), spent = once_if(runs, advanced, (cold, jnp.int32(0)))
    return x, replace(request, warm=warm, scales=scales, max_evals=request.max_evals - spent), spent


def _learned(model: passes.Model, last: passes.Pass) -> tuple[WarmStart, Scales]:
    raw, centred, request = model.frame.raw, model.frame.centred, model.request
    curvature = in_range(raw.level * passes.loss_curvature(model.design, last.fit))
    lipschitz = jnp.maximum(curvature, last.state.lipschitz * (raw.level / centred.level))
    zero = jnp.zeros_like(curvature)
    warm = request.warm.forgetting_pairs()._replace(
        lipschitz=in_range(_MARGIN * lipschitz),
        tolerance=zero,
        scales=raw.scales,
        curvature=curvature,
    )
    return warm, Scales.of(request.scales.first_norm(last.first_norm), zero + jnp.inf)
