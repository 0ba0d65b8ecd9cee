"""All the solves of a path as one loop, which holds one compiled copy of `solve`."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadareg._api import largest_factor
from jaxadareg._api.largest_factor import PROBES, FactorSearch, Witness
from jaxadareg._api.solution import Solution
from jaxadareg._api.solve import solve
from jaxadareg._diff.implicit import Context
from jaxadareg._diff.optimality_map import AnyObjective
from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import once_if
from jaxadareg._jax.tree import PyTree
from jaxadareg._linear_model.design import Design
from jaxadareg._problem.dual_norm import holding_factor
from jaxadareg._problem.factor import with_factor
from jaxadareg._problem.objective import Objective, TracedTerm
from jaxadareg._solvers.state import cold_start, warm_start
from jaxadareg._stop.request import Request, Status


class Start(NamedTuple):
    """Of a solve. The last three are fields of its `Request`."""

    x: PyTree
    warm: Any
    scales: Any
    duals: PyTree


class Leg(NamedTuple):
    """The last solve. The next starts at its end, unless its start is the better guess."""

    start: Start
    end: Start
    status: Array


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
) -> tuple[Solves, FactorSearch | None]:
    """With a `norm`, the `factors` are shares of the largest, which the first solves find."""

    @jax.jit  # It is traced once, though the search asks for its shapes too.
    def advance(last: Leg, factor: Array) -> tuple[Leg, Solves]:
        return _advance(with_factor(objective, factor, on_rows), request, design, last, factor)

    is_plain = isinstance(objective, Objective)
    warm = (request.warm or cold_start(x0, request.solver.keeps_pairs)) if is_plain else None
    start = tree.astype(Start(x0, warm, request.scales, request.duals), tree.real_dtype(x0))
    first = varying.over(varying.axes_of((x0, factors)), Leg(start, start, jnp.int32(0)))
    if norm is None:
        return _scan(advance, first, factors)[1], None

    probes = 0 if is_plain else PROBES
    shares = jnp.concatenate([jnp.ones(probes, factors.dtype), factors])
    step = functools.partial(_searching_step, advance, objective, norm, probes)
    search = _blank_search(objective, norm, jax.eval_shape(advance, first, holding_factor(x0))[1])
    indices = jnp.arange(len(shares), dtype=jnp.int32)
    (_, search), rows = _scan(step, (first, search), (indices, shares))
    if probes:
        rows = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf[1 + probes :]]), rows)
    solution = _with_first_row(objective, search, rows.solution)
    return Solves(factors * search.largest, solution, rows.context), search


def _scan(step: Any, first: PyTree, inputs: PyTree) -> tuple[Any, Solves]:
    """Under `shard_map`, all that is carried varies if any of it does."""
    axes = varying.axes_of((first, inputs))

    def marked(carry: PyTree, row: PyTree) -> tuple[PyTree, Solves]:
        carry, output = step(carry, row)
        return varying.over(axes, carry), output

    return lax.scan(marked, varying.over(axes, first), inputs)


def _advance(
    objective: AnyObjective, request: Request, design: Design | None, last: Leg, factor: Array
) -> tuple[Leg, Solves]:
    """One solve of an `objective` that has its `factor`."""

    def is_lower(_: Array) -> Array:
        """A solve that has failed may have run away, or may have come most of the way."""
        points = jax.tree.map(lambda *pair: jnp.stack(pair), last.start.x, last.end.x)
        before, after = lax.map(lambda x: objective.total(x, objective.smooth(x)[0]), points)
        return objective.has_value & (after < jnp.fmin(before, jnp.inf))

    is_doubtful = (last.status > 0) & (last.status <= int(Status.PRECISION_LIMIT))
    start = tree.where(once_if(is_doubtful, is_lower, last.status == 0), last.end, last.start)
    spent = 2 * is_doubtful.astype(jnp.int32)
    known = {"warm": start.warm, "scales": start.scales, "duals": start.duals}
    request = replace(request, max_evals=request.max_evals - spent, **known)
    solution, context = solve(objective, start.x, request, design)

    learned = warm_start(start.x, request.solver.keeps_pairs, solution.state, solution.tolerance)
    end = Start(solution.x, start.warm and learned, solution._scales, solution.duals)
    solution = replace(solution, num_evals=solution.num_evals + spent)
    return Leg(start, end, solution.status), Solves(factor, solution, context)


def _witness(row: Solves) -> Witness:
    return Witness(row.solution.x, row.solution.duals, row.factors, row.context)


def _blank_search(objective: AnyObjective, norm: TracedTerm, like: Solves) -> FactorSearch:
    shapes = jax.eval_shape(largest_factor.begun, objective, norm, _witness(like))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return blank._replace(next_factor=holding_factor(blank.direction))


def _searching_step(
    advance: Any,
    objective: AnyObjective,
    norm: TracedTerm,
    probes: int,
    carry: tuple[Leg, FactorSearch],
    place: tuple[Array, Array],
) -> tuple[tuple[Leg, FactorSearch], Solves]:
    (last, search), (index, share) = carry, place
    factor = jnp.where(index <= probes, search.next_factor, share * search.largest)
    last, row = advance(last, factor)

    def begin() -> FactorSearch:
        found = largest_factor.begun(objective, norm, _witness(row))
        return varying.over(varying.axes_of(search), found)

    def go_on() -> FactorSearch:
        if not probes:
            return search
        found = largest_factor.probed(objective, norm, search, _witness(row))
        return tree.where(index <= probes, found, search)

    # All members of a batch have the same index, so this stays a branch.
    return (last, lax.cond(index == 0, begin, go_on)), row


def _with_first_row(objective: AnyObjective, search: FactorSearch, solution: Solution) -> Solution:
    """The solve that began the search serves for the largest factor, and has exact zeros.

    Its value has the rounding of Ψ times the overwhelming factor, and its multipliers suit that.
    """
    x = search.held.x
    value = with_factor(objective, search.largest, False).total(x, objective.smooth(x)[0])
    rows, first = (solution.value, solution.duals), (value, search.probe.duals)
    value, duals = jax.tree.map(lambda leaf, row: leaf.at[0].set(row), rows, first)
    status = jnp.where(jnp.isnan(search.largest), int(Status.NONFINITE), solution.status)
    return replace(solution, value=value, duals=duals, status=status)
