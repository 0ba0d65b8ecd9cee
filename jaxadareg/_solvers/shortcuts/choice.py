"""Which shortcut goes first, judged from the traced program, so the same on every run."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import Array

from jaxadareg._jax import batching, tree
from jaxadareg._jax.jaxprs import inner_jaxprs
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.objective import Objective
from jaxadareg._problem.point import Point
from jaxadareg._problem.staging import Staged
from jaxadareg._solvers.phases import Setup
from jaxadareg._solvers.shortcuts import momentum, quasi_newton
from jaxadareg._solvers.shortcuts.memory import Memory, Move

Shortcut = Callable[[Setup, Point, Array, Memory], Move]  # The array is L.

# Work is counted in entries passed over by a fused elementwise kernel. These are CPU figures.
_KERNEL = 200
_MOMENTUM_PASSES, _MOMENTUM_KERNELS = 30, 50
_QUASI_NEWTON_PASSES, _QUASI_NEWTON_KERNELS = 150, 110
# Quasi-Newton steps are two to four times fewer on most problems, but not on all.
_WORTHWHILE_RATIO = 2.4
# Beyond this size its pairs leave the cache, and it must win by more.
_CACHED_SIZE, _UNCACHED_RATIO = 2**15, 1.5
_LOOP_TRIPS = 8
_DEAR_FUNCTIONS = {"exp", "expm1", "log", "log1p", "logistic", "tanh", "pow", "sin", "cos", "erf"}
_FACTORIZATIONS = {"svd", "eigh", "eig", "qr", "lu", "cholesky"}
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "transpose"}


def shortcuts(name: str, objective: Objective, x: PyTree, is_scaled: bool) -> Sequence[Shortcut]:
    """The shortcuts that `name` asks for, in the order of their turns."""
    newton = functools.partial(quasi_newton.step, is_scaled=is_scaled)
    if name == "momentum" or not objective.term.has_derivative:
        return [momentum.step]
    is_first = name == "quasi-newton" or quasi_newton_pays(objective, x)
    return [newton] if is_first else [momentum.step, newton]


def quasi_newton_pays(objective: Objective, x: PyTree, *others: Staged) -> bool:
    """Whether a quasi-Newton step costs little enough beside a momentum step.

    `others` run with each gradient.
    """
    n = tree.size(x)
    # Side by side the members share each kernel, and their pairs leave the cache together.
    is_alone = not batching.is_side_by_side()
    kernel = _KERNEL * len(jax.tree.leaves(x)) if is_alone else 0
    gradient = sum(_work(staged.program.jaxpr) for staged in (objective.smooth, *others))
    step = tree.real_dtype(x).type(1)
    prox = _work(jax.make_jaxpr(lambda u, step: objective.term.prox(u, step, None))(x, step))
    plain = gradient + prox + _MOMENTUM_PASSES * n + _MOMENTUM_KERNELS * kernel
    newton = gradient + 2.5 * prox + _QUASI_NEWTON_PASSES * n + _QUASI_NEWTON_KERNELS * kernel
    return newton <= plain * (
        _WORTHWHILE_RATIO if is_alone and n <= _CACHED_SIZE else _UNCACHED_RATIO
    )


def _equations(jaxpr: Any, repeats: float = 1) -> Iterator[tuple[Any, float]]:
    """Each innermost equation, with how often it runs."""
    for eqn in jaxpr.eqns:
        inner = list(inner_jaxprs(eqn))
        trips = _LOOP_TRIPS if eqn.primitive.name == "while" else eqn.params.get("length", 1)
        if not inner or eqn.primitive.name.startswith(("scatter", "reduce", "custom_lin")):
            yield eqn, repeats
        for body in inner:
            yield from _equations(body, repeats * trips)


def _work(jaxpr: Any) -> float:
    return sum(repeats * _equation_work(eqn) for eqn, repeats in _equations(jaxpr))


def _equation_work(eqn: Any) -> float:
    name = eqn.primitive.name
    shapes = [getattr(var.aval, "shape", ()) for var in (*eqn.invars, *eqn.outvars)]
    sizes = [math.prod(shape) for shape in shapes]
    largest = max(sizes, default=0)
    if name in _FREE:
        return 0
    if name == "dot_general":
        (contracted, _), _ = eqn.params["dimension_numbers"]
        products = sizes[-1] * math.prod(shapes[0][axis] for axis in contracted)
        # A batch turns products with a shared matrix into one, which reads it once.
        return products / 32 if batching.shares_data() else max(largest / 2, products / 8)
    if name == "conv_general_dilated":
        return sizes[-1] * min(sizes[:2]) / 2
    if name in _FACTORIZATIONS:
        return 8 * largest * min(shapes[0][-2:])
    if name in ("sort", "fft"):
        return (20 if name == "sort" else 1) * largest * math.log2(largest + 1)
    if name.startswith(("gather", "scatter", "bcoo", "bcsr")):
        return (20 if name.startswith("bc") else 4) * largest
    return largest * (6 if name in _DEAR_FUNCTIONS else 0.3)
