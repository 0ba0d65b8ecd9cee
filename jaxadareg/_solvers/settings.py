"""What a solver is: the paper's settings, and a `Method` that is put together from them."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.metric import Metric
from jaxadareg._problem.objective import Objective
from jaxadareg._solvers.phases import Phase, Setup
from jaxadareg._solvers.state import Limits, S, WarmStart

Number = float | Array

_POSITIVE = lambda value: value > 0, "positive and finite"
_RANGES: dict[str, tuple[Callable[[Number], bool | Array], str]] = {
    "gamma_inc": (lambda value: value > 1, "above 1"),
    "gamma_dec": (lambda value: value >= 1, "at least 1"),
    "gamma_reg": (lambda value: value > 1, "above 1"),
    "beta": (lambda value: (value > 0) & (value <= 1), "in (0, 1]"),
    "theta": (lambda value: (value > 0) & (value < 1), "in (0, 1)"),
    **dict.fromkeys(("lipschitz_init", "lipschitz_min", "sigma_init"), _POSITIVE),
}


class FastStep(NamedTuple, Generic[S]):
    """A step of one evaluation. Each kind gets a loop of its own, so none pays for another."""

    advance: Callable[[Setup, S], S]
    pause: Callable[[S], Array]  # the step at which to stop, and to ask what is pending


class Method(NamedTuple, Generic[S]):
    """All that `run` knows of a solver."""

    blank_state: Callable[[PyTree, WarmStart], S]  # at x0, for the phase START
    phases: Sequence[Phase]
    pending: Callable[[S, Limits], tuple[S, Array]]  # the next phase, or READY for fast steps
    fast_steps: Sequence[FastStep[S]] = ()
    metric: Callable[[S], Metric] = lambda state: Metric(state.scales, None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings(abc.ABC):
    """The numbers are pytree leaves, and the strings are static."""

    gamma_inc: Number = 2.0
    gamma_dec: Number = 1.1
    gamma_reg: Number = 32.0
    beta: Number = 1.0
    lipschitz_init: Number | None = None
    lipschitz_min: Number | None = None
    sigma_init: Number | None = None

    @abc.abstractmethod
    def method(self, objective: Objective, x: PyTree, has_given_scales: bool = False) -> Method:
        """With given scales it keeps those of its warm start, and measures none."""

    @property
    def keeps_pairs(self) -> bool:
        """Whether a warm start brings it the pairs of quasi-Newton steps."""
        return False

    def is_valid(self) -> Array:
        conditions = (jnp.asarray(holds) for holds, _ in self._requirements())
        return functools.reduce(jnp.logical_and, conditions)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for name in self._names(is_static=False):
            value = getattr(self, name)
            if value is not None and (np.ndim(value) or isinstance(value, str)):
                raise TypeError(f"{type(self).__name__}: {name} must be a number, not {value!r}")
            if value is not None and not isinstance(value, jax.core.Tracer):
                object.__setattr__(self, name, float(value))
        for holds, message in self._requirements():
            if not isinstance(holds, jax.core.Tracer) and not holds:
                raise ValueError(f"{type(self).__name__}: {message}")

    def _requirements(self) -> Iterator[tuple[bool | Array, str]]:
        for name, (is_in_range, wanted) in _RANGES.items():
            if (value := getattr(self, name, None)) is not None:
                yield is_in_range(value) & (value < np.inf), f"{name} must be {wanted}"
        if self.lipschitz_init is not None and self.lipschitz_min is not None:
            holds = self.lipschitz_init >= self.lipschitz_min
            yield holds, "lipschitz_init must be at least lipschitz_min"

    @classmethod
    def _names(cls, is_static: bool) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if (field.type is str) == is_static]

    def _flatten(self) -> Any:
        return tuple(tuple(getattr(self, name) for name in self._names(s)) for s in (False, True))

    @classmethod
    def _unflatten(cls, static: tuple[str, ...], numbers: Any) -> Self:
        settings = object.__new__(cls)  # JAX's placeholders would not pass the checks.
        names = cls._names(is_static=False) + cls._names(is_static=True)
        vars(settings).update(zip(names, [*numbers, *static], strict=True))
        return settings
