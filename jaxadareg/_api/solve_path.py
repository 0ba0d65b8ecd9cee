"""All the solves of a path as one loop, which holds one compiled copy of `solve`."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._api import largest_factor
from jaxadareg._api.largest_factor import PROBES, Search, Witness
from jaxadareg._api.solution import Solution
from jaxadareg._api.solve import solve
from jaxadareg._diff.implicit import Context
from jaxadareg._diff.optimality_map import AnyObjective
from jaxadareg._jax import tree, varying
from jaxadareg._jax.tree import PyTree
from jaxadareg._linear_model.design import Design
from jaxadareg._problem.dual_norm import holding_factor
from jaxadareg._problem.factor import with_factor
from jaxadareg._problem.objective import Objective, TracedTerm
from jaxadareg._solvers.state import cold_start, warm_start
from jaxadareg._stop.request import Request, Status


class Start(NamedTuple):
    """Of the next solve. The last three are fields of its `Request`."""

    x: PyTree
    warm: Any
    scales: Any
    duals: PyTree


class Solves(NamedTuple):
    """Each has a leading axis."""

    factors: Array
    solution: Solution
    context: Context


def solve_path(
    objective: AnyObjective,
    x0: PyTree,
    request: Request,
    design: Design | None,
    factors: Array,
    norm: TracedTerm | None,
    *,
    on_rows: bool,
) -> tuple[Solves, Search | None]:
    """With a `norm`, the `factors` are shares of the largest, which the first solves find."""

    @jax.jit  # It is traced once, though the search asks for its shapes too.
    def advance(start: Start, factor: Array) -> tuple[Start, Solves]:
        own = replace(request, warm=start.warm, scales=start.scales, duals=start.duals)
        solution, context = solve(with_factor(objective, factor, on_rows), start.x, own, design)
        return _next_start(start, request, solution), Solves(factor, solution, context)

    is_plain = isinstance(objective, Objective)
    warm = (request.warm or cold_start(x0, request.solver.keeps_pairs)) if is_plain else None
    first = tree.astype(Start(x0, warm, request.scales, request.duals), tree.real_dtype(x0))
    if norm is None:
        return _scan(advance, first, factors)[1], None

    # Without terms on Kx, the solve that begins the search is also that of the first factor.
    searches, skipped = (1, 0) if is_plain else (1 + PROBES, 1 + PROBES)
    shares = jnp.concatenate([jnp.ones(skipped, factors.dtype), factors])
    step = functools.partial(_searching_step, advance, objective, norm, searches)
    search = _blank_search(objective, norm, jax.eval_shape(advance, first, holding_factor(x0))[1])
    indices = jnp.arange(len(shares), dtype=jnp.int32)
    (_, search), rows = _scan(step, (first, search), (indices, shares))
    return jax.tree.map(lambda leaf: leaf[skipped:], rows), search


def _scan(step: Any, first: PyTree, inputs: PyTree) -> tuple[Any, Solves]:
    """Under `shard_map`, all that is carried varies if any of it does."""
    axes = varying.axes_of((first, inputs))

    def marked(carry: PyTree, row: PyTree) -> tuple[PyTree, Solves]:
        carry, output = step(carry, row)
        return varying.over(axes, carry), output

    return lax.scan(marked, varying.over(axes, first), inputs)


def _next_start(start: Start, request: Request, solution: Solution) -> Start:
    """A solve that has broken or run away leaves nothing, so the next starts where it did."""
    learned = warm_start(start.x, request.solver.keeps_pairs, solution.state, solution.tolerance)
    reached = Start(solution.x, start.warm and learned, solution._scales, solution.duals)
    return tree.where(solution.status <= int(Status.PRECISION_LIMIT), reached, start)


def _witness(row: Solves) -> Witness:
    return Witness(row.solution.x, row.solution.duals, row.factors, row.context)


def _blank_search(objective: AnyObjective, norm: TracedTerm, like: Solves) -> Search:
    shapes = jax.eval_shape(largest_factor.begun, objective, norm, _witness(like))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return blank._replace(next_factor=holding_factor(blank.direction))


def _searching_step(
    advance: Any,
    objective: AnyObjective,
    norm: TracedTerm,
    searches: int,
    carry: tuple[Start, Search],
    place: tuple[Array, Array],
) -> tuple[tuple[Start, Search], Solves]:
    (start, search), (index, share) = carry, place
    factor = jnp.where(index < searches, search.next_factor, share * search.largest)
    start, row = advance(start, factor)
    axes = varying.axes_of(search)

    def begin() -> tuple[Search, Array]:
        """The rounding of Ψ, times the overwhelming factor, must not stay in the value."""
        found, x = largest_factor.begun(objective, norm, _witness(row)), row.solution.x
        value = with_factor(objective, found.largest, False).total(x, objective.smooth(x)[0])
        return varying.over(axes, (found, value))

    def go_on() -> tuple[Search, Array]:
        if searches == 1:
            return search, row.solution.value
        found = largest_factor.probed(objective, norm, search, _witness(row))
        return tree.where(index < searches, found, search), row.solution.value

    # All members of a batch have the same index, so this stays a branch.
    search, value = lax.cond(index == 0, begin, go_on)
    status = jnp.where(jnp.isnan(search.largest), int(Status.NONFINITE), row.solution.status)
    solution = replace(row.solution, value=value, status=status)
    return (start, search), Solves(share * search.largest, solution, row.context)
