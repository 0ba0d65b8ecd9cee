"""A whole solve of a `LinearModel`: the head start, and then the solver on the full problem."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxadareg._core.coupling import onto_domain
from jaxadareg._core.point import in_range
from jaxadareg._driver.loop import Options
from jaxadareg._driver.progress import RAW_FLATNESS
from jaxadareg._driver.solution import Scales, Solution
from jaxadareg._driver.solve import Context, Request, cold_scales, solve
from jaxadareg._jax import tree
from jaxadareg._jax.control import once_if
from jaxadareg._jax.tree import PyTree
from jaxadareg._outer.linear import rounds
from jaxadareg._outer.linear.design import LinearObjective, in_precision
from jaxadareg._outer.linear.frame import frame_of, shifted

# The solver's first step passes at once with an L that is this much too large.
_MARGIN = 8
# The solver keeps this many evaluations for itself, and half of the rest.
_RESERVE = 8


def solve_linear(
    objective: LinearObjective, x0: PyTree, request: Request, *, options: Options
) -> tuple[Solution, Context]:
    dtype, term = tree.real_dtype(x0), objective.plain.term
    warm = request.warm or request.solver.warm_start(x0)
    request = tree.astype(
        request._replace(warm=warm, scales=request.scales or cold_scales(x0)), dtype
    )
    design, budget = (
        in_precision(objective.design, dtype),
        jnp.asarray(request.max_evals, jnp.int32),
    )
    share = (budget - _RESERVE) // 2

    def head_start(_: Any) -> tuple[Any, Array]:
        assert request.scales is not None
        frame, kept = frame_of(design, term, x0), request.scales.mapping_norm
        task = rounds.Task(design, term, frame, request.tolerances, kept, share, options.unroll)
        last = rounds.run(task, onto_domain(term, x0, None))
        has_run = (last.descent.steps > 0) & jnp.isfinite(last.review.residual)
        ahead = shifted(design, -frame.means, last.fit.x), *_informed(request, task, last)
        return tree.where(has_run, ahead, cold), last.num_evals + 1

    cold = x0, request.warm, request.scales
    is_wanted = term.is_valid & request.is_valid() & (share > rounds.LEAST_EVALS)
    (start, warm, scales), spent = once_if(is_wanted, head_start, (cold, jnp.int32(0)))
    rest = request._replace(warm=warm, scales=scales, max_evals=budget - spent)
    solution, context = solve(objective.plain, start, rest, options=options)
    history = solution.history and solution.history._replace(
        num_evals=solution.history.num_evals + spent
    )
    return dataclasses.replace(
        solution, num_evals=solution.num_evals + spent, history=history
    ), context


def _informed(request: Request, task: rounds.Task, last: rounds.Run) -> tuple[Any, Any]:
    """What the rounds have learned, as the `warm` and `scales` of a request."""
    assert request.warm is not None and request.scales is not None
    raw, centred = task.frame.raw, task.frame.centred
    curvature = in_range(raw.level * rounds.loss_curvature(task.design, last.fit))
    lipschitz = jnp.maximum(curvature, last.descent.lipschitz * (raw.level / centred.level))
    warm = request.warm._replace(
        lipschitz=in_range(_MARGIN * lipschitz),
        tolerance=jnp.zeros_like(curvature),
        scales=raw.scales,
        curvature=curvature,
        hessian=request.warm.hessian._replace(count=jnp.int32(0)),
    )
    is_raw = ~(raw.is_even & centred.is_even) | (raw.level > 2 * centred.level)
    flatness = jnp.fmax(
        jnp.fmax(request.scales.flatness, last.flatness), jnp.where(is_raw, RAW_FLATNESS, 0)
    )
    kept, own = request.scales.mapping_norm, last.first_norm
    first_norm = jnp.fmax(kept, jnp.minimum(kept + own, 10 * own))  # As in `Rule.first_norm`.
    zero = jnp.zeros_like(first_norm)
    return warm, Scales(first_norm, zero, zero, flatness)
