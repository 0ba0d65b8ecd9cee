"""The abstract solver. `init`, `step` and `restore` are for users, and the rest for the driver."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxadareg._core.metric import Metric
from jaxadareg._core.objective import Objective, objective_and_start, objective_of
from jaxadareg._core.problem import Problem, as_parameters, narrowed
from jaxadareg._core.staging import run_differentiable, run_sealed
from jaxadareg._jax import tree, varying
from jaxadareg._jax.control import NEVER, is_traced, once_if
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers import phases
from jaxadareg._solvers.formats import restored_state
from jaxadareg._solvers.phases import Phase, Setup, run_phases
from jaxadareg._solvers.state import Limits, State, WarmStart

# A setting is a number, which may be traced.
Setting = Any


class FastStep(NamedTuple):
    """A step of one evaluation. Each kind gets a loop of its own, so none pays for another."""

    applies: Callable[[Any], Any]
    advance: Callable[[Setup, Any], Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """Frozen settings with two pure functions, `init` and `step`. The numbers are pytree leaves."""

    # How long the residual may rest without a stall, as a multiple of the work so far.
    patience: ClassVar[float]
    starts_over: ClassVar[bool]  # whether it often leaves its best point far behind
    static_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for name in self._numbers():
            value = getattr(self, name)
            if value is not None and (np.ndim(value) or isinstance(value, str)):
                raise TypeError(f"{type(self).__name__}: {name} must be a number, not {value!r}")
            if value is not None and not isinstance(value, jax.core.Tracer):
                object.__setattr__(self, name, float(value))
        for holds, message in self.requirements():
            if not isinstance(holds, jax.core.Tracer) and not holds:
                raise ValueError(f"{type(self).__name__}: {message}")

    def init(self, problem: Problem, x0: PyTree) -> Any:
        """The state at the start `x0`."""
        objective, x0 = objective_and_start(problem, as_parameters(x0), self)
        inputs = narrowed(self, tree.real_dtype(x0)), objective, x0
        return run_sealed(
            first_state, *(lax.stop_gradient(inputs) if is_traced(inputs) else inputs)
        )

    def step(self, problem: Problem, state: Any) -> Any:
        """The state after one more step."""
        x = state.point.x
        inputs = narrowed(self, tree.real_dtype(x)), objective_of(problem, x), state
        return (run_differentiable if is_traced(inputs) else run_sealed)(next_state, *inputs)

    def restore(self, problem: Problem, x0: PyTree, leaves: Any) -> Any:
        """The state whose `jax.tree.leaves` were saved, by this release or by an earlier one.

        `problem` and `x0` are those of the saved run. Only the shapes and dtypes of `x0` count.
        """
        x0 = as_parameters(x0)
        return restored_state(state_layout(self, objective_of(problem, x0), x0), leaves)

    @abc.abstractmethod
    def requirements(self) -> Iterator[tuple[Any, str]]:
        """Each condition on the settings, which may be traced, with its message."""

    @abc.abstractmethod
    def blank_state(self, objective: Objective, x0: PyTree, warm: WarmStart) -> Any:
        """The state on which the phase START begins."""

    @abc.abstractmethod
    def phases(self) -> Sequence[Phase]:
        """Every phase that `pending` or another phase can name."""

    @abc.abstractmethod
    def pending(self, state: Any, limits: Limits) -> tuple[Any, Array]:
        """The phase that must run next, or READY if a fast step is due."""

    def fast_steps(self, objective: Objective, x: PyTree) -> Sequence[FastStep]:
        return ()

    def pause(self, state: Any) -> Array | int:
        """The step at which fast steps must stop, and ask what is pending."""
        return NEVER

    def rested(self, state: Any) -> Any:
        """`state`, whose residual has not fallen for about as long as it fell before."""
        return state

    def metric_of(self, objective: Objective, state: Any) -> Metric:
        return Metric(state.scales, None)

    def idle_steps(self, state: Any) -> Array:
        """The steps since the last good one, or NEVER if none can see below the rounding noise."""
        return jnp.int32(NEVER)

    def rescaled(self, setup: Setup, state: Any, size: Array) -> Any:
        """`state`, whose scales have just changed, and whose point has this `size` in them."""
        return state

    def forgetful(self, state: Any, lipschitz: Array) -> Any:
        """`state`, as a warm start for other scales, where L is about `lipschitz`."""
        return dataclasses.replace(state, lipschitz=lipschitz, sigma=lipschitz)

    def warm_start(self, x0: PyTree, earlier: State | None = None, tolerance: Any = 0) -> WarmStart:
        """What this solver takes from an `earlier` state, which any solver may have left."""
        dtype = tree.real_dtype(x0)
        if earlier is None:
            zero: Any = np.zeros((), dtype)
            return WarmStart(zero, zero, zero, tree.real_ones_like(x0), zero, None)
        kept = earlier.lipschitz, earlier.sigma, tolerance, earlier.scales, earlier.curvature
        return WarmStart._make((*tree.astype(kept, dtype), None))

    def is_valid(self) -> Array:
        return functools.reduce(jnp.logical_and, (holds for holds, _ in self.requirements()))

    @classmethod
    def _numbers(cls) -> list[str]:
        names = (field.name for field in dataclasses.fields(cls))
        return [name for name in names if name not in cls.static_fields]

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        numbers = [getattr(self, name) for name in self._numbers()]
        return numbers, tuple(getattr(self, name) for name in self.static_fields)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], numbers: Any) -> Self:
        solver = object.__new__(cls)  # JAX's placeholders would not pass the checks.
        names = *cls._numbers(), *cls.static_fields
        vars(solver).update(zip(names, [*numbers, *static], strict=True))
        return solver


def as_solver(solver: Any) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as AdaReg(), not {solver!r}")
    return solver


def setup_of(
    solver: Solver,
    objective: Objective,
    state: State,
    limits: Limits,
    warm: WarmStart | None = None,
) -> Setup:
    return Setup(solver, objective, solver.metric_of(objective, state), limits, warm)


def state_layout(solver: Solver, objective: Objective, x: PyTree) -> Any:
    """The structure and shapes of the solver's state, which do not depend on f."""
    return jax.eval_shape(lambda x: solver.blank_state(objective, x, solver.warm_start(x)), x)


def first_state(solver: Solver, objective: Objective, x0: PyTree) -> Any:
    solver = tree.astype(solver, tree.real_dtype(x0))
    state = solver.blank_state(objective, x0, solver.warm_start(x0))
    starting = [phase for phase in solver.phases() if phase.code in phases.STARTING]
    setup = setup_of(solver, objective, state, Limits())
    return run_phases(setup, starting, state, jnp.asarray(phases.START)).state


def next_state(solver: Solver, objective: Objective, state: State) -> Any:
    """Whatever is pending, up to the end of one step."""
    solver, before = tree.astype(solver, tree.real_dtype(state.point.x)), state.num_steps
    stepping = [phase for phase in solver.phases() if phase.code not in phases.STARTING]

    def turn(state: State) -> State:
        state, phase = solver.pending(state, Limits())
        setup = setup_of(solver, objective, state, Limits())
        state = run_phases(setup, stepping, state, phase).state
        for applies, advance in solver.fast_steps(objective, state.point.x):
            is_due = (phase == phases.READY) & applies(state)
            state = once_if(is_due, functools.partial(advance, setup), state)
        return state

    return varying.while_loop(lambda state: state.num_steps == before, turn, state)
