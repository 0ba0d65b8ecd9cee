"""The solvers as users see them: frozen settings, with `init`, `step` and `restore`."""

import dataclasses
from collections.abc import Iterable, Mapping

import jax
from jax import lax
from jax.typing import ArrayLike

from jaxadareg._api.formats import restored_state
from jaxadareg._diff.forward_only import forward_only
from jaxadareg._jax import tree
from jaxadareg._jax.control import is_traced
from jaxadareg._jax.packing import pack, unpack
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.objective import Objective, objective_and_start, objective_of
from jaxadareg._problem.problem import Problem, as_parameters, narrowed, packed_problem
from jaxadareg._problem.staging import run_differentiable, run_sealed
from jaxadareg._run.loop import Run, Until, run
from jaxadareg._solvers import adareg
from jaxadareg._solvers.paper import adaapg, radaapg
from jaxadareg._solvers.phases import STARTING
from jaxadareg._solvers.safeguard import Safeguard
from jaxadareg._solvers.settings import Method, Number, Settings
from jaxadareg._solvers.shortcuts import choice
from jaxadareg._solvers.state import S, State, StateWithAux, cold_start

_CHOICES = {"shortcut": ("auto", "momentum", "quasi-newton"), "metric": ("auto", "none")}
AnyState = State | StateWithAux

NO_REVERSE_MODE = (
    "jax.grad cannot go through a solver's step, whose line searches are loops of unknown length. "
    "Differentiate minimize instead: with warm_start, max_evals and "
    'derivative="approximate", it too takes only a few steps. jax.jvp and jax.jacfwd do work here.'
)


class Solver(Settings):
    def init(self, problem: Problem, x0: PyTree) -> AnyState:
        """The state at the start `x0`."""
        problem, x0 = packed_problem(problem, as_parameters(x0))
        objective, x0 = objective_and_start(problem, x0, self, problem.has_aux)
        inputs = narrowed(self, tree.real_dtype(x0)), objective, x0
        inputs = lax.stop_gradient(inputs) if is_traced(inputs) else inputs
        return unpack(run_sealed(_started, *inputs))

    def step(self, problem: Problem, state: AnyState) -> AnyState:
        """The state after one more step. It has derivatives in forward mode only."""
        state = state.plain if isinstance(state, StateWithAux) else state
        problem, x = packed_problem(problem, state.point.x)
        objective = objective_of(problem, x, problem.has_aux)
        inputs = narrowed(self, tree.real_dtype(x)), objective, x, state
        if not is_traced(inputs):
            return run_sealed(_stepped, *inputs)
        return forward_only(run_differentiable(_stepped, *inputs), NO_REVERSE_MODE)

    def restore(
        self, problem: Problem, x0: PyTree, leaves: Iterable[ArrayLike] | Mapping[str, ArrayLike]
    ) -> AnyState:
        """The state whose `jax.tree.leaves` were saved, by this release or by an earlier one.

        `problem` and `x0` are those of the saved run. Only the shapes and dtypes of `x0` count.
        """
        problem, x0 = packed_problem(problem, as_parameters(x0))
        objective = objective_of(problem, x0, problem.has_aux)
        aux = jax.eval_shape(objective.smooth, x0)[1] if problem.has_aux else None
        state = restored_state(state_layout(self, objective, x0), leaves, aux)
        if not problem.has_aux:
            return state
        return StateWithAux(state, objective.smooth(pack(state.x, like=x0))[1])


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaAPG(Solver):
    """Algorithm 3 of Ito and Fukuda, as printed. One `step` is one APGIter.

    It reaches ‖g_M(x)‖ ≤ ε in O(√(L·D/ε)·log(L·D/ε)) steps, knowing neither the Lipschitz
    constant L nor the distance D to a solution. It gains nothing from the growth of φ, so
    float64's default tolerance is often beyond its budget.

    Args:
        gamma_inc: γ_inc > 1, by which a failed trial raises L.
        gamma_dec: γ_dec ≥ 1, by which each step lowers L.
        gamma_reg: γ_reg > 1, by which a failed round lowers σ.
        beta: β in (0, 1]. A smaller β makes the rounds longer.
        lipschitz_init: the first L. By default it is measured at the start.
        lipschitz_min: L_min, a lower limit for L. By default there is none.
        sigma_init: the first σ. By default, the largest that Corollary 4.3 allows.

    >>> import jaxadareg as jar
    >>> solver = jar.AdaAPG()
    >>> sol = jar.minimize(lambda x: (x - 3) ** 2, 0.0, jar.prox.L1(2.0), solver=solver, rtol=1e-4)
    >>> print(f"{sol.x:.3f}")
    2.000
    """

    def method(self, objective: Objective, x: PyTree, has_given_scales: bool = False) -> Method:
        return adaapg.method(self)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RAdaAPG(Solver):
    """Algorithm 4 of Ito and Fukuda, as printed. One `step` is one APGIter.

    If φ − φ* ≥ κ·dist(x, X*)^ρ, it reaches ‖g_M(x)‖ ≤ ε at the best possible rate for that κ
    and ρ, up to a logarithm, and knows neither.

    Args:
        theta: θ in (0, 1), the factor by which each stage cuts the gradient mapping norm.
        sigma_init: the first σ. By default it follows Corollary 4.5.

    The other settings are those of `AdaAPG`.

    >>> import jaxadareg as jar
    >>> sol = jar.minimize(lambda x: (x - 3) ** 2, 0.0, jar.prox.L1(2.0), solver=jar.RAdaAPG())
    >>> print(f"{sol.x:.3f}")
    2.000
    """

    theta: Number = 0.5

    def method(self, objective: Objective, x: PyTree, has_given_scales: bool = False) -> Method:
        return radaapg.method(self, self.theta)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaReg(Solver):
    """The default solver: Algorithm 4 with a fast shortcut, and the printed round as a safeguard.

    A stage of Algorithm 4 needs only a point of the first level set whose gradient mapping is θ
    times smaller. A fast method looks for one, with one gradient a step, and if it takes too long
    a round of `AdaAPG` runs as printed.

    Args:
        shortcut: "momentum" has the cheaper steps, and "quasi-newton" takes fewer. "auto" chooses
            from the costs of the gradient and the prox. Momentum stands in wherever the prox has
            no usable derivative.
        metric: "auto" measures how f curves along each entry of x, and gives each entry a step to
            match, so that their units do not matter. "none" gives them all the same step.

    The other settings are those of `RAdaAPG`, and govern the safeguard.

    >>> import jaxadareg as jar
    >>> solver = jar.AdaReg(shortcut="momentum")
    >>> sol = jar.minimize(lambda x: (x - 3) ** 2, 0.0, jar.prox.L1(2.0), solver=solver)
    >>> print(f"{sol.x:.3f}")
    2.000
    """

    theta: Number = 0.5
    shortcut: str = "auto"
    metric: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, (*others, last) in _CHOICES.items():
            if (given := getattr(self, name)) not in (*others, last):
                listed = ", ".join(f'"{other}"' for other in others)
                raise ValueError(f'AdaReg: {name} must be {listed} or "{last}", not {given!r}')

    @property
    def keeps_pairs(self) -> bool:
        return self.shortcut != "momentum"

    def method(self, objective: Objective, x: PyTree, has_given_scales: bool = False) -> Method:
        # Given scales belong to a subproblem with a few steep directions, which momentum pays for.
        name = "quasi-newton" if has_given_scales and self.keeps_pairs else self.shortcut
        shortcuts = choice.shortcuts(name, objective, x, is_scaled=self.metric == "auto")
        metric = "given" if has_given_scales and self.metric == "auto" else self.metric
        return adareg.method(objective, Safeguard(self, self.theta), shortcuts, metric)


def as_solver(solver: object) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as AdaReg(), not {solver!r}")
    return solver


def state_layout(solver: Solver, objective: Objective, x: PyTree) -> State:
    """The structure and shapes of the state that users see, which do not depend on f."""
    blank_state = solver.method(objective, x).blank_state
    return jax.eval_shape(lambda x: unpack(blank_state(x, cold_start(x, solver.keeps_pairs))), x)


def first_state(solver: Solver, objective: Objective, x0: PyTree) -> State:
    method = tree.astype(solver, tree.real_dtype(x0)).method(objective, x0)
    first = Run(method.blank_state(x0, cold_start(x0, solver.keeps_pairs)), None)
    starting = [phase for phase in method.phases if phase.code in STARTING]
    method = method._replace(phases=starting, fast_steps=())
    stop: Until[State] = Until(lambda now: now.num_evals > 0)
    return run(method, objective, stop, first).state


def next_state(solver: Solver, objective: Objective, state: S) -> S:
    """Whatever is pending, up to the end of one step."""
    method = tree.astype(solver, tree.real_dtype(state.x)).method(objective, state.x)
    stepping = [phase for phase in method.phases if phase.code not in STARTING]
    stop: Until[S] = Until(lambda now: now.num_steps > state.num_steps)
    return run(method._replace(phases=stepping), objective, stop, Run(state, None)).state


def _started(solver: Solver, objective: Objective, x0: PyTree) -> AnyState:
    return _with_aux(objective, first_state(solver, objective, x0))


def _stepped(solver: Solver, objective: Objective, x: PyTree, state: State) -> AnyState:
    return unpack(_with_aux(objective, next_state(solver, objective, pack(state, like=x))))


def _with_aux(objective: Objective, state: State) -> AnyState:
    """As in `minimize`, the extra output of `fun` takes one more evaluation."""
    if not objective.has_aux:
        return state
    counted = dataclasses.replace(state, num_evals=state.num_evals + 1)
    return StateWithAux(counted, objective.smooth(state.x)[1])
