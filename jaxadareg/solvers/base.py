"""What all solvers share: their settings, their state, and how the loop drives them."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxadareg import _tree
from jaxadareg._control import NEVER, once_if, record
from jaxadareg._point import Point
from jaxadareg._problem import Problem, as_parameters
from jaxadareg._tree import PyTree

# A setting is a number, which may be traced.
Setting = Any


@record
class State:
    """The part of a solver's state that the loop reads."""

    point: Point  # the newest point with a certificate
    lipschitz: Array  # the last M
    sigma: Array
    first_mapping_norm: Array  # ‖g_M(x0)‖
    num_evals: Array
    num_steps: Array

    @property
    def x(self) -> PyTree:
        """The newest iterate."""
        return self.point.x

    @property
    def residual(self) -> Array:
        return self.point.residual

    def _hints(self, tolerance: Array) -> "Hints":
        return Hints(self.lipschitz, self.sigma, tolerance, None)


class Limits(NamedTuple):
    """When the solve will end, which lets a step confirm success, or cut a line search short."""

    tolerance: Array | float = 0.0
    max_evals: Array | int = NEVER


class Hints(NamedTuple):
    """What an earlier solve learned."""

    lipschitz: Array
    sigma: Array
    tolerance: Array
    hessian: Any  # the quasi-Newton shortcut's, or None


class Leg(NamedTuple):
    """One kind of step. Each kind gets a loop of its own, so `vmap` never pays for another."""

    applies: Callable[[Any], Array]
    advance: Callable[[Problem, Any, Limits], Any]
    least_evals: int

    @property
    def is_fast(self) -> bool:
        """Whether it takes one gradient, and so holds no line search."""
        return self.least_evals == 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    """Frozen settings with two pure functions, `init` and `step`. The numbers are pytree leaves."""

    gamma_inc: Setting = 2.0
    gamma_dec: Setting = 1.1
    gamma_reg: Setting = 32.0
    beta: Setting = 1.0
    lipschitz_init: Setting | None = None
    lipschitz_min: Setting | None = None
    sigma_init: Setting | None = None

    # How long the residual may rest without a stall, as a multiple of the work so far.
    _patience: ClassVar[float]
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for name in self._numbers():
            value = getattr(self, name)
            if value is not None and (np.ndim(value) or isinstance(value, str)):
                raise TypeError(f"{type(self).__name__}: {name} must be a number, not {value!r}")
            if value is not None and not isinstance(value, jax.core.Tracer):
                object.__setattr__(self, name, float(value))
        for holds, message in self._requirements():
            if not isinstance(holds, jax.core.Tracer) and not holds:
                raise ValueError(f"{type(self).__name__}: {message}")

    def init(self, problem: Problem, x0: PyTree) -> Any:
        """The state at the start `x0`."""
        return _init(self, problem, as_parameters(x0))

    def step(self, problem: Problem, state: Any) -> Any:
        """The state after one more step."""
        return _step(self, problem, state)

    def _start(self, problem: Problem, x0: PyTree, limits: Limits, hints: Hints | None) -> Any:
        raise NotImplementedError

    def _legs(self, state: Any) -> Sequence[Leg]:
        """The kinds of step, of which exactly one applies to any state."""
        raise NotImplementedError

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self.gamma_inc > 1) & (self.gamma_inc < np.inf), "gamma_inc must be above 1"
        yield (self.gamma_dec >= 1) & (self.gamma_dec < np.inf), "gamma_dec must be at least 1"
        yield (self.gamma_reg > 1) & (self.gamma_reg < np.inf), "gamma_reg must be above 1"
        yield (self.beta > 0) & (self.beta <= 1), "beta must be in (0, 1]"
        for name in ("lipschitz_init", "lipschitz_min", "sigma_init"):
            if (value := getattr(self, name)) is not None:
                yield (value > 0) & (value < np.inf), f"{name} must be positive and finite"
        if self.lipschitz_init is not None and self.lipschitz_min is not None:
            holds = self.lipschitz_init >= self.lipschitz_min
            yield holds, "lipschitz_init must be at least lipschitz_min"

    def _is_valid(self) -> Array:
        return functools.reduce(jnp.logical_and, (holds for holds, _ in self._requirements()))

    def _for(self, x: PyTree) -> Self:
        """These settings in the precision of `x`."""
        return jax.tree.map(lambda value: jnp.asarray(value, _tree.real_dtype(x)), self)

    @classmethod
    def _numbers(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if field.name not in cls._static]

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        numbers = [getattr(self, name) for name in self._numbers()]
        return numbers, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], numbers: Any) -> Self:
        solver = object.__new__(cls)  # JAX's placeholders would not pass the checks.
        vars(solver).update(zip([*cls._numbers(), *cls._static], [*numbers, *static], strict=True))
        return solver


def as_solver(solver: Any) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as AdaReg(), not {solver!r}")
    return solver


@jax.jit
def _init(solver: Solver, problem: Problem, x0: PyTree) -> Any:
    return solver._for(x0)._start(*lax.stop_gradient((problem, x0)), Limits(), None)


@jax.jit
def _step(solver: Solver, problem: Problem, state: State) -> Any:
    legs = solver._for(state.point.x)._legs(state)
    if len(legs) == 1:
        return legs[0].advance(problem, state, Limits())
    for leg, applies in [(leg, leg.applies(state)) for leg in legs]:
        state = once_if(applies, lambda now, leg=leg: leg.advance(problem, now, Limits()), state)  # type: ignore[misc]
    return state
