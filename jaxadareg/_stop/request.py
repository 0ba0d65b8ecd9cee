"""What a solve is asked for, and the ways in which it can end."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import record
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers.settings import Settings

RUNNING = np.int32(-1)


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array with one of these values.

    >>> import jaxadareg as jar
    >>> sol = jar.minimize(lambda x: (x - 3) ** 2, 0.0)
    >>> print(sol.status == jar.Status.CONVERGED, jar.Status(int(sol.status)).name)
    True CONVERGED
    """

    CONVERGED = 0
    MAX_EVALS = 1
    PRECISION_LIMIT = 2
    NONFINITE = 3
    DIVERGED = 4
    INFEASIBLE = 5


def first_that_holds(cases: Sequence[tuple[Array, int | np.int32]], otherwise: np.int32) -> Array:
    chosen = jnp.int32(otherwise)
    for holds, code in reversed(cases):
        chosen = jnp.where(holds, np.int32(code), chosen)
    return chosen


class Tolerances(NamedTuple):
    """The user's request, with None for what was left out."""

    rtol: Array | None
    atol: Array | None

    @property
    def is_default(self) -> bool:
        return self.rtol is None and self.atol is None


class Scales(NamedTuple):
    """What a warm start keeps of the stopping rule."""

    mapping_norm: Array  # the norm that `rtol` multiplies
    unused: Array  # 0, which keeps the leaves of a `Solution` as they are stored
    minus_error: Array  # Older releases stored something else here, which was never negative.
    spare: Array  # 0 too

    @classmethod
    def of(cls, mapping_norm: Array, error: Array) -> "Scales":
        error, zero = jnp.maximum(error, tree.epsilon(error)), jnp.zeros_like(error)
        return cls(mapping_norm, zero, jnp.where(error < jnp.inf, -error, 0), zero)

    def first_norm(self, own: Array) -> Array:
        """The norm that `rtol` multiplies, in a solve that has measured `own` at its start."""
        # With a warm start, the sum stands for the norm at a cold start. The cap keeps a long
        # chain of warm starts from loosening the tolerance without end.
        kept = jnp.where(self.mapping_norm < jnp.inf, self.mapping_norm, 0)
        return jnp.fmax(kept, jnp.minimum(kept + own, 10 * own))


def cold_scales(x0: PyTree) -> Scales:
    return Scales._make(np.zeros((), tree.real_dtype(x0)) for _ in Scales._fields)


@record
class Request:
    solver: Settings
    tolerances: Tolerances
    max_evals: Array | int
    warm: PyTree  # a `WarmStart`, which the solve makes for a cold start
    scales: Scales
    history: int = dataclasses.field(metadata={"static": True})
    progress: bool = dataclasses.field(metadata={"static": True})
    unroll: int | None = dataclasses.field(metadata={"static": True})
    duals: PyTree = ()
    is_valid: Array = None  # type: ignore[assignment]  # The solve finds out.

    def are_settings_valid(self) -> Array:
        is_valid = self.solver.is_valid()
        for tolerance in self.tolerances:
            is_valid &= tolerance is None or tolerance >= 0
        return is_valid
