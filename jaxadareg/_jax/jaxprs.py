"""Comparing traced programs by what they compute, whichever function they came from."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# A custom derivative is a fresh closure at every trace. It has no part in the values computed.
_RULES = {"jvp_jaxpr_fun", "jvp_jaxpr_thunk", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy"}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"}
# XLA turns these powers into products and roots, if it can see them.
_CHEAP_EXPONENTS = -1, -0.5, 0.5, 1, 2, 3


class Identity:
    """A key that equals only another for the same object, and keeps that object alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def inner_jaxprs(eqn: Any) -> Iterator[Any]:
    for value in eqn.params.values():
        yield from filter(_is_jaxpr, value if isinstance(value, tuple | list) else [value])


def has_primitive(jaxpr: Any, *names: str) -> bool:
    """Or a call of a jitted function with such a name."""
    return any(
        eqn.primitive.name in names
        or (eqn.primitive.name in _CALLS and eqn.params.get("name") in names)
        or any(has_primitive(body, *names) for body in inner_jaxprs(eqn))
        for eqn in jaxpr.eqns
    )


def reads(jaxpr: Any, inputs: Iterable[int]) -> bool:
    """Whether any output may depend on the inputs at these places."""
    return any(_reached(jaxpr, set(inputs)))


def _reached(closed: Any, inputs: set[int]) -> list[bool]:
    jaxpr = opened(closed)[0]
    reached = {id(jaxpr.invars[at]) for at in inputs}
    for eqn in jaxpr.eqns:
        own = {at for at, atom in enumerate(eqn.invars) if id(atom) in reached}
        is_call = eqn.primitive.name in _CALLS
        flags = _reached(next(inner_jaxprs(eqn)), own) if is_call else itertools.repeat(bool(own))
        reached |= set(map(id, itertools.compress(eqn.outvars, flags)))
    return [id(atom) in reached for atom in jaxpr.outvars]


def rewritten(jaxpr: Any, change: Callable[[Any], Any]) -> Any:
    """`jaxpr` with `change` applied to each equation, at any depth. What was shared stays so."""
    done: dict[int, Any] = {}

    def of_value(value: Any) -> Any:
        if type(value) is tuple and any(map(_is_jaxpr, value)):
            new = tuple(map(of_value, value))
            return value if all(map(operator.is_, new, value)) else new
        if hasattr(value, "_fields") and any(map(_is_jaxpr, value)):
            return value._make(map(of_value, value))
        if _is_jaxpr(value) and id(value) not in done:
            done[id(value)] = with_equations(value, list(map(of_eqn, opened(value)[0].eqns)))
        return done.get(id(value), value)

    def of_eqn(eqn: Any) -> Any:
        params = {name: of_value(value) for name, value in eqn.params.items()}
        is_same = all(map(operator.is_, params.values(), eqn.params.values()))
        return change(eqn if is_same else eqn.replace(params=params))

    return of_value(jaxpr)


def with_equations(jaxpr: Any, eqns: list[Any], **others: Any) -> Any:
    """The same object if no equation has changed, since JAX's caches go by identity."""
    inner = opened(jaxpr)[0]
    if list(map(id, eqns)) == list(map(id, inner.eqns)):
        return jaxpr
    changed = inner.replace(eqns=eqns, **others)
    return changed if inner is jaxpr else jaxpr.replace(jaxpr=changed)


def sparse_entries(jaxpr: Any) -> int:
    """The most stored entries in any product with a sparse matrix, or moved by any indexing."""

    def of_eqn(eqn: Any) -> int:
        name = eqn.primitive.name
        if name.startswith(("bcoo_", "bcsr_", "coo_", "csr_")):
            return eqn.invars[0].aval.size
        if name.startswith(("gather", "scatter")):
            return (eqn.outvars[0] if name == "gather" else eqn.invars[2]).aval.size
        return max(map(sparse_entries, inner_jaxprs(eqn)), default=0)

    return max(map(of_eqn, jaxpr.eqns), default=0)


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def _is_closure(eqn: Any) -> bool:
    """Whether `eqn` is a call that holds arrays, or rules that may hold some."""
    if eqn.primitive.name not in _CALLS:
        return False
    jaxpr, constants = opened(next(inner_jaxprs(eqn)))
    return bool(constants or _RULES & eqn.params.keys()) or any(map(_is_closure, jaxpr.eqns))


def without_closures(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr with the same values that holds no data, and the data that it takes first.

    Calls that hold arrays or derivative rules are replaced by their bodies. Floats are data too.
    """
    hoisted: dict[Any, Any] = {}
    eqns = []

    def inline(closed: Any, inputs: Sequence[Any]) -> list[Any]:
        body, constants = opened(closed)
        names = dict(zip(body.invars, inputs, strict=True))
        for var, constant in zip(body.constvars, constants, strict=True):
            names[var] = core.Var(var.aval)
            hoisted[names[var]] = constant

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

        for eqn in body.eqns:
            if _is_closure(eqn):
                outputs = inline(next(inner_jaxprs(eqn)), read(eqn.invars))
            else:
                outputs = [core.Var(var.aval) for var in eqn.outvars]
                eqns.append(eqn.replace(invars=read(eqn.invars), outvars=outputs))
            names.update(zip(eqn.outvars, outputs, strict=True))
        return read(body.outvars)

    top = opened(jaxpr)[0]
    outputs = inline(jaxpr, top.invars)
    eqns = _without_floats(eqns, hoisted)
    flat = top.replace(constvars=[], invars=[*hoisted, *top.invars], outvars=outputs, eqns=eqns)
    return flat, list(hoisted.values())


def _without_floats(eqns: list[Any], hoisted: dict[Any, Any]) -> list[Any]:
    """`eqns` with a variable for each float, but for those that XLA makes faster code from."""
    exponents: set[Any] = set()
    changed = []

    def as_input(atom: Any, kept: Sequence[float]) -> Any:
        is_float = hasattr(atom, "val") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)
        if not is_float or atom.aval.shape or np.asarray(atom.val) in kept:
            return atom
        hoisted[var := core.Var(atom.aval)] = np.asarray(atom.val, atom.aval.dtype)[()]
        return var

    for eqn in reversed(eqns):
        name, is_exponent = eqn.primitive.name, not exponents.isdisjoint(eqn.outvars)
        operands = eqn.invars[1:] if name == "pow" else eqn.invars if is_exponent else []
        exponents.update(atom for atom in operands if isinstance(atom, core.Var))
        kept = _CHEAP_EXPONENTS if operands else [0] if name in ("pad", "broadcast_in_dim") else []
        changed.append(eqn.replace(invars=[as_input(atom, kept) for atom in eqn.invars]))
    return changed[::-1]


def structure_key(closed: Any) -> Hashable:
    """Equal for two jaxprs only if they compute the same values from their constants and inputs.

    Their derivatives may differ.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for var in variables:
            numbers[var] = len(numbers)
        return tuple(var.aval for var in variables)

    def use(atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, _value_key(atom.val)) if isinstance(atom, core.Literal) else numbers[atom]
            for atom in atoms
        )

    def equation(eqn: Any) -> Hashable:
        params = tuple((k, _value_key(v)) for k, v in sorted(eqn.params.items()) if k not in _RULES)
        return eqn.primitive, params, _settings(eqn.ctx), use(eqn.invars), define(eqn.outvars)

    inputs = define(jaxpr.constvars), define(jaxpr.invars)
    return inputs, tuple(map(equation, jaxpr.eqns)), use(jaxpr.outvars)


def _settings(context: Any) -> Hashable:
    """The settings of JAX that an equation was traced with, and will be lowered with."""
    names = getattr(context, "__slots__", None) or vars(context)
    # Some versions of JAX declare a slot that they never fill.
    return tuple(_value_key(getattr(context, name, None)) for name in names if name[0] != "_")


def _value_key(value: Any) -> Hashable:
    if _is_jaxpr(value):
        return structure_key(value), tuple(map(_value_key, getattr(value, "consts", ())))
    if isinstance(value, tuple | list):
        return tuple(map(_value_key, value))
    if isinstance(value, dict):
        return tuple((key, _value_key(entry)) for key, entry in value.items())
    if hasattr(value, "expand") and hasattr(value, "in_avals"):  # It stands for other primitives.
        return _value_key(jax.make_jaxpr(value.expand)(*value.in_avals))
    if callable(value):
        return _function_key(value)
    is_on_host = isinstance(value, float | complex | np.generic | np.ndarray)
    if is_on_host or (hasattr(value, "val") and hasattr(value, "__array__")):
        array = np.asarray(value)  # By its bytes: 0.0 equals −0.0, and NaN equals nothing.
        return array.dtype, array.shape, array.tobytes()
    return _as_key(value)


def _function_key(value: Any) -> Hashable:
    """For a callback or a rule, which is often a fresh closure at each trace, and what it holds.

    The variables of a user's closure may change later, so they must be the very same.
    """
    module = (
        value.__globals__.get("__name__")
        if isinstance(value, FunctionType)
        else type(value).__module__
    )
    is_jax = str(module).startswith("jax.")
    if isinstance(value, FunctionType):
        cells = value.__closure__ or ()
        held = [cell.cell_contents if is_jax else Identity(cell) for cell in cells]
        parts = Identity(value.__globals__), *held, value.__defaults__, value.__kwdefaults__
        return Identity(value.__code__), _function_key(parts)
    if isinstance(value, functools.partial):
        return _function_key((value.func, value.args, tuple(value.keywords.items())))
    if type(value) is tuple or (type(value) is dict and not value):
        return tuple(map(_function_key, value))
    if is_jax and dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return _function_key((type(value), *(getattr(value, field.name) for field in fields)))
    return Identity(type(value)), _as_key(value)


def _as_key(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value
