"""Giving `fun` tables, lists and SciPy's matrices, so that they keep their meaning.

`X.mean()` is by column for a table, and `A * x` a matrix product for a `csr_matrix`. So the user's
object does each operation that it can, and becomes an array only where it meets JAX.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxadareg._jax import tree
from jaxadareg._jax.arrays import is_sparse, is_spmatrix
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.inputs import as_jax_data, is_foreign, is_list_of_numbers
from jaxadareg._problem.meaning import check_labels, check_values
from jaxadareg._problem.staging import on_device

T = TypeVar("T")

_BINARY = "add sub mul truediv floordiv mod pow matmul and or xor"
_OTHERS = "neg pos abs invert lt le gt ge eq ne getitem setitem"
# `array * matrix` and `array @ matrix` arrive as these, which SciPy takes only as operators.
_UFUNCS = {"multiply": "mul", "matmul": "matmul"}


@jax.tree_util.register_pytree_node_class
class _StandIn:
    """Stands for `theirs`. It flattens to an array, which is what `jit` and `vmap` pass on."""

    def __init__(self, theirs: Any, lender: "_Lender", convert: Callable[[], Any]) -> None:
        self._theirs, self._lender, self._convert = theirs, lender, convert
        self._number = lender.count

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [self._ours], None

    @classmethod
    def tree_unflatten(cls, _: None, children: list[Any]) -> Any:
        return children[0]

    _ours = property(lambda self: self._convert())
    dtype = property(lambda self: self._ours.dtype)

    def __getattr__(self, name: str) -> Any:
        if name == "__jax_array__":
            self._lender.last_offered = self._number
            if not is_sparse(self._theirs):
                return self._convert
        if name.startswith("_") or not hasattr(self._theirs, name):
            return getattr(None if name.startswith("__") else self._ours, name)
        value = getattr(self._theirs, name)
        if name == "T":  # The device gets one copy for both.
            return self._lender.lent(value, lambda: self._ours.T)
        if callable(value) and not hasattr(value, "__getitem__"):  # `X.loc` is callable too.
            return functools.partial(self._lender.apply, functools.partial(_call, name), self)
        return self._lender.lent(value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._theirs, dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if ufunc.__name__ in _UFUNCS and method == "__call__" and inputs[-1] is self:
            return getattr(self, f"__r{_UFUNCS[ufunc.__name__]}__")(inputs[0])
        return self._lender.apply(getattr(ufunc, method), *inputs, **keywords)

    def __len__(self) -> int:
        return self._theirs.shape[0] if is_sparse(self._theirs) else len(self._theirs)

    def __iter__(self) -> Iterator[Any]:
        return map(self._lender.lent, self._theirs)

    def __bool__(self) -> bool:
        return bool(self._theirs)

    def __contains__(self, item: Any) -> bool:
        return item in self._theirs


def _call(name: str, owner: Any, *args: Any, **keywords: Any) -> Any:
    return getattr(owner, name)(*args, **keywords)


def _operator(name: str, is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: _StandIn, *others: Any) -> Any:
        is_product = name == "mul" and is_spmatrix(self._theirs) and np.ndim(others[0])
        function = getattr(operator, "__matmul__" if is_product else f"__{name}__")
        return self._lender.apply(function, *((*others, self) if is_reflected else (self, *others)))

    return method


for _name in f"{_BINARY} {_OTHERS}".split():
    setattr(_StandIn, f"__{_name}__", _operator(_name))
for _name in _BINARY.split():
    setattr(_StandIn, f"__r{_name}__", _operator(_name, is_reflected=True))


def _is_stand_in(node: Any) -> bool:
    return isinstance(node, _StandIn)


class _Lender:
    """Makes the stand-ins for a `fun` whose x has the precision `dtype`, and numbers them."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count, self.last_offered = dtype, 0, 0
        self.refused = {0}  # Those that JAX does not take, as an index or in `lax`, are arrays.

    def lent(self, value: Any, convert: Callable[[], Any] | None = None) -> Any:
        # pandas' indexers and groups lead on to further tables.
        if not (is_foreign(value) or type(value).__module__.startswith("pandas.core.")):
            return value
        self.count += 1
        convert = convert or functools.cache(lambda: self._converted(value))
        return convert() if self.count in self.refused else _StandIn(value, self, convert)

    def learns_from(self, error: Exception) -> bool:
        """Whether another trace may succeed, with an array in place of one more stand-in."""
        is_named = _StandIn.__name__ in str(error) or "__jax_array__" in str(error)
        is_new = is_named and self.last_offered not in self.refused
        self.refused.add(self.last_offered)
        return is_new

    def _converted(self, value: Any) -> Any:
        with jax.ensure_compile_time_eval():  # It outlives any loop of `fun` that asks for it.
            return jax.tree.map(on_device, as_jax_data(value, self.dtype))

    def apply(self, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        """`function` of the users' objects, or of arrays if it meets JAX or is one for arrays."""
        structure: Any
        leaves, structure = jax.tree.flatten((args, keywords), is_leaf=_is_stand_in)

        def on(side: str) -> Any:
            args, keywords = structure.unflatten(
                getattr(leaf, side) if _is_stand_in(leaf) else leaf for leaf in leaves
            )
            return function(*args, **keywords)

        if not any(isinstance(leaf, jax.Array) for leaf in leaves):
            with contextlib.suppress(Exception):
                return self.lent(on("_theirs"))
        return on("_ours")

    def bound(self, fun: Callable[..., Any], args: PyTree) -> tuple[Callable[..., Any], PyTree]:
        """`fun` with stand-ins for the foreign leaves of `args`, and the leaves that remain."""
        structure: Any
        leaves, structure = jax.tree.flatten(args, is_leaf=is_list_of_numbers)

        def with_stand_ins(x: PyTree, rest: dict[int, Any]) -> Any:
            self.count = 0
            given = (rest[at] if at in rest else self.lent(v) for at, v in enumerate(leaves))
            return fun(x, *structure.unflatten(given))

        return with_stand_ins, ({at: v for at, v in enumerate(leaves) if not is_foreign(v)},)


def traced_with_any_data(
    trace: Callable[..., T], fun: Callable[..., Any], args: PyTree, x: PyTree
) -> T:
    """`trace(fun, args)` with the data as it is, or else stand-ins, or else plain arrays.

    The last is for a `fun` that cannot have meant a table, as when `X.sum()` must be one number.
    """
    if not any(map(is_foreign, jax.tree.leaves(args, is_leaf=is_list_of_numbers))):
        return trace(fun, args)
    with contextlib.suppress(Exception):  # A real mistake shows again below.
        return trace(fun, args)
    check_labels(args)
    lender = _Lender(tree.real_dtype(x))

    def as_arrays(fun: Callable[..., Any], args: PyTree) -> tuple[Callable[..., Any], PyTree]:
        return fun, as_jax_data(args, lender.dtype)

    converted: Callable[..., Any] = lender.bound
    while True:
        try:
            traced = trace(*converted(fun, args))
            break
        except Exception as error:
            if converted is as_arrays:
                raise
            converted = converted if lender.learns_from(error) else as_arrays
    check_values(fun, args, x, converted)
    return traced
