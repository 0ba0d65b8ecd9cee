"""Everything that users store, and how it opens in later releases.

Format 1 is the leaves of a state, and a pickled `Solution`, before the metric. Format 2 has
today's leaves, and a `Solution` without multipliers. Format 3 is today's. With `has_aux`, the
leaves of the extra output follow those of the state.
Leaves carry no version, so their shapes and kinds tell the formats apart. A pickle carries one, and
holds only dictionaries, NumPy arrays and the user's own pytrees.
"""

import dataclasses
import functools
from collections import namedtuple
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export

from jaxadareg._jax import tree
from jaxadareg._jax.control import NEVER
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.point import Point
from jaxadareg._solvers.shortcuts import lbfgs
from jaxadareg._solvers.shortcuts.memory import Memory, Offset, blank_memory
from jaxadareg._solvers.state import (
    AdaAPGState,
    AdaRegState,
    RAdaAPGState,
    Round,
    State,
    StateWithAux,
)

VERSION = 3

_STATES = {kind.__name__: kind for kind in (AdaAPGState, RAdaAPGState, AdaRegState)}
# The fields that hold records of ours. Any other may hold a user's pytree.
_RECORDS: dict[str, Any] = {
    "point": Point,
    "round": Round,
    "memory": Memory,
    "offset": Offset,
    "hessian": lbfgs.InverseHessian,
    "history": dict,
    "_scales": dict,
    "state": lambda kind, **fields: _STATES[kind](**fields),
}

# The records of format 1, by the modules that its pickles name.
_PAPER_FIELDS = "point lipschitz sigma first_mapping_norm num_evals num_steps round"
_ADAREG_FIELDS = "reference reference_noise credit allowance paused paused_lipschitz memories"
_OLD_FIELDS = {
    "_point.Point": "x value grad residual size",
    "_history.History": "residual value lipschitz sigma num_evals num_steps",
    "_solution.Scales": "mapping_norm floor",
    "solvers.apg_iter.Round": "anchor x shift weight lipschitz",
    "solvers.momentum.Velocity": "x grad t",
    "solvers.lbfgs.InverseHessian": "moves changes inverse diagonal oldest",
    "solvers.quasi_newton.Offset": "x value grad",
    "solvers.quasi_newton.Curvature": "hessian offset trust setbacks",
    "solvers.adaapg.AdaAPGState": _PAPER_FIELDS,
    "solvers.radaapg.RAdaAPGState": f"{_PAPER_FIELDS} goal",
    "solvers.adareg.AdaRegState": f"{_PAPER_FIELDS} goal {_ADAREG_FIELDS} handover",
}
_OLD: dict[str, Any] = {
    (name := path.rpartition(".")[2]): namedtuple(name, fields)  # type: ignore[misc]
    for path, fields in _OLD_FIELDS.items()
}
_OLD_PAIRS = 8


class _OldState:
    """A pickled state of format 1, which turns into today's as it is loaded."""

    def __setstate__(self, stored: dict[str, Any]) -> None:
        kind = _STATES[type(self).__name__]

        def migrate(old: dict[str, Any]) -> State:
            if jnp.ndim(old["sigma"]):  # a batch
                return jax.vmap(migrate)(old)
            return _migrated(kind, old, "quasi-newton" in old.get("memories", ()))

        vars(self).update(vars(migrate(stored)))
        self.__class__ = kind  # type: ignore[assignment]


FORMAT_1 = {
    path: type(name, (_OldState,), {}) if name in _STATES else _OLD[name]
    for path, name in zip(_OLD_FIELDS, _OLD, strict=True)
}


def restored_state(like: Any, leaves: Any, aux: PyTree = None) -> Any:
    """The state with the layout `like`, from its saved leaves in any format, less any of `aux`."""
    leaves = list(leaves.values() if isinstance(leaves, Mapping) else leaves)
    if len(leaves) == len(jax.tree.leaves((like, aux))):
        leaves = leaves[: len(jax.tree.leaves(like))]
    if (state := _filled(like, leaves)) is not None:
        return state
    for layout in _format_1_layouts(like):
        if (old := _filled(layout, leaves)) is not None:
            has_hessian = isinstance(like, AdaRegState) and like.memory.hessian is not None
            return _migrated(type(like), old._asdict(), has_hessian)
    raise ValueError(
        f"these {len(leaves)} leaves are not a saved {type(like).__name__} of any release for an x "
        f"of shape {jax.tree.map(jnp.shape, like.point.x)}. Pass all of jax.tree.leaves(state), in "
        "order, with the solver and the x0 of the saved run."
    )


def _filled(layout: PyTree, leaves: list[Any]) -> PyTree | None:
    """`layout` with `leaves` in it, if they fit."""
    slots, structure = jax.tree.flatten(layout)

    def fits(slot: Any, leaf: Any) -> bool:
        kind = np.dtype(getattr(leaf, "dtype", type(leaf))).kind
        return kind == slot.dtype.kind and np.shape(leaf) == slot.shape

    if len(slots) != len(leaves) or not all(map(fits, slots, leaves)):
        return None
    pairs = zip(leaves, slots, strict=True)
    return jax.tree.unflatten(structure, [jnp.asarray(leaf, slot.dtype) for leaf, slot in pairs])


def _format_1_layouts(like: Any) -> Iterator[PyTree]:
    x, real, count = like.point.x, like.sigma, like.num_steps
    point = _OLD["Point"](x, real, x, real, real)
    fields = [point, real, real, real, count, count, like.round, real]
    kind = _OLD[type(like).__name__]
    if not isinstance(like, AdaRegState):
        yield kind._make(fields[: len(kind._fields)])
        return
    ring = jax.tree.map(lambda v: jax.ShapeDtypeStruct((_OLD_PAIRS, *v.shape), v.dtype), x)
    triangle = jax.ShapeDtypeStruct((_OLD_PAIRS, _OLD_PAIRS), real.dtype)
    hessian = _OLD["InverseHessian"](ring, ring, triangle, like.scales, count)
    momentum = {"momentum": _OLD["Velocity"](x, x, real)}
    newton = {"quasi-newton": _OLD["Curvature"](hessian, (x, real, x), real, count)}
    for memories in (momentum, momentum | newton):
        yield kind(*fields, point, real, real, real, point, real, memories, count)


def _migrated(kind: type[State], old: dict[str, Any], has_hessian: bool) -> State:
    """A state of format 1, as one whose metric is Euclidean and has yet to be measured."""
    point, steps = Point._make((*old["point"], old["point"].residual)), old["num_steps"]
    fields: dict[str, Any] = {field.name: old.get(field.name) for field in dataclasses.fields(kind)}
    fields["point"], fields["round"] = point, Round._make(old["round"])
    fields["scales"] = jax.tree.map(jnp.asarray, tree.real_ones_like(point.x))
    fields["curvature"] = zero = jnp.zeros_like(point.value)
    if kind is not AdaRegState:
        return kind(**fields)
    # Only at the reference point is f known, so a printed round in progress starts again there.
    reference, credit = old["reference"], jnp.fmin(jnp.fmax(old["credit"], 0), NEVER // 2)
    hessian = _migrated_hessian(old["memories"].get("quasi-newton"), point.x)
    fields.update(
        {
            "round": fields["round"]._replace(anchor=reference.x, weight=zero),
            "anchor_value": reference.value,
            "deadline": steps + credit.astype(jnp.int32),
            "measure_at": steps + 1,
            "handover": jnp.where(old["handover"] > steps, old["handover"], 0),
            "memory": blank_memory(point.x, hessian if has_hessian else None),
        }
    )
    return kind(**fields)


def _migrated_hessian(old: Any, x: PyTree) -> lbfgs.InverseHessian:
    """The old pairs, oldest first, at the start of a ring that may be longer."""
    new = jax.tree.map(jnp.asarray, lbfgs.empty(x))
    if old is None:
        return new
    moves, changes, inverse, diagonal, oldest = old.hessian

    def placed(ring: Array, rows: Array) -> Array:
        return ring.at[:_OLD_PAIRS].set(jnp.roll(rows, -oldest, 0))

    rings = jax.tree.map(placed, (new.moves, new.changes), (moves, changes))
    inverse = jnp.roll(inverse, (-oldest, -oldest), (0, 1))
    inverse = new.inverse.at[:_OLD_PAIRS, :_OLD_PAIRS].set(inverse)
    return lbfgs.InverseHessian(rings[0], rings[1], inverse, diagonal, jnp.int32(_OLD_PAIRS))


def pickled(fields: dict[str, Any]) -> dict[str, Any]:
    """What a pickle holds of a `Solution` with these fields."""
    return {"version": VERSION, "fields": _plain(fields)}


def unpickled(stored: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Solution` from any pickle, with the stop's records as dictionaries."""
    version = stored.get("version", 1)
    if version > VERSION:
        raise ValueError(f"this Solution has format {version}: upgrade jaxadareg to open it")
    fields = _rebuilt(stored["fields"]) if version > 1 else _migrated_solution(stored)
    if version < 3:
        fields |= {"duals": (), "violation": jnp.zeros_like(fields["residual"])}
    return fields


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    def on_host(leaf: Any) -> Any:
        is_array = isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer)
        is_key = is_array and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.asarray(leaf) if is_array and not is_key else leaf

    def of_field(name: str, value: Any) -> Any:
        if name not in _RECORDS or value is None:
            return jax.tree.map(on_host, value)
        if name == "state":
            return {"kind": type(value).__name__, **_plain(vars(value))}
        return _plain(value._asdict())

    return {name: of_field(name, value) for name, value in fields.items()}


def _rebuilt(fields: dict[str, Any]) -> dict[str, Any]:
    def of_field(name: str, value: Any) -> Any:
        if name in _RECORDS and value is not None:
            return _RECORDS[name](**_rebuilt(value))
        return jax.tree.map(lambda v: jnp.asarray(v) if isinstance(v, np.ndarray) else v, value)

    return {name: of_field(name, value) for name, value in fields.items()}


def _migrated_solution(old: dict[str, Any]) -> dict[str, Any]:
    # Its x was never judged, so a warm start from it must show that x is right.
    unjudged = dict.fromkeys(("minus_error", "spare"), jnp.zeros_like(old["residual"]))
    return old | {
        "history": old["history"] and old["history"]._asdict(),
        "_scales": old["_scales"]._asdict() | unjudged,
    }


def register_for_export(*records: Any) -> None:
    """Name `records` and those inside a state, so that `jax.export` can serialise a `Solution`."""
    inner = (kind for kind in _RECORDS.values() if hasattr(kind, "_fields"))
    for kind in (*records, *_STATES.values(), StateWithAux, *inner):
        name = f"jaxadareg.{VERSION}.{kind.__name__}"
        export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=lambda _: b"",
            deserialize_auxdata=lambda _: (),
            from_children=functools.partial(_by_position, kind),
        )


def _by_position(kind: type, _: Any, children: Any) -> Any:
    """An older export may hold names of fields that have changed since."""
    return kind(*children)
