"""What a solve returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadareg._api import formats
from jaxadareg._jax.control import record
from jaxadareg._jax.tree import PyTree
from jaxadareg._run.history import History
from jaxadareg._solvers.state import State
from jaxadareg._stop.accuracy import ON_FLOOR
from jaxadareg._stop.request import Scales, Status
from jaxadareg._stop.watch import KINK_EVALS, KINK_SHARE

_MESSAGES = {
    Status.CONVERGED: "The residual is within the tolerance.",
    Status.MAX_EVALS: (
        "The budget ran out. Raise max_evals or pass this solution as warm_start, loosen the "
        "tolerance, or centre the features. Check that fun is smooth and convex."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding keeps the residual above the tolerance, or x from being exact. Centre the "
        "features, use float64, or loosen the tolerance. Check that fun is smooth and its "
        "gradient is right."
    ),
    Status.NONFINITE: (
        "There is a NaN or an infinity in x0, the data, fun or its gradient, or a traced "
        "weight, bound or setting is out of range. Check them, and start where fun is finite. "
        "A kink of fun at x0, as abs has at 0, can do the same: move that part into prox."
    ),
    Status.DIVERGED: (
        "The objective falls without bound, as far as this precision can tell. Check its signs, "
        "or add a penalty or a constraint."
    ),
    Status.INFEASIBLE: (
        "No x meets all of the constraints. The entries of duals that are far the largest mark "
        "those that conflict: check their bounds."
    ),
}
_UNDETERMINED = (
    "The objective has stopped falling, but x is not determined: very different x fit about "
    "as well."
)
_KINK = (
    "fun seems to have a kink, as abs, max and a norm have: its gradient stays large while x has "
    "stopped. Move that part into prox, or into composite if it acts on a function of x, as in "
    "Composite(prox.L1(), lambda x: A @ x - b). If fun is smooth, scale and centre the "
    "features, or use float64."
)


@record
class Solution:
    """The result of `minimize`. It is a pytree, and under `vmap` each field has the batch axis.

    Attributes:
        x: the best point found. It is an output of the prox: feasible, with exact zeros.
        value: φ(x) = f(x) + Ψ(x), or NaN if the term has no value.
        aux: the extra output of `fun` at `x`, with `has_aux=True`.
        residual: the certificate ‖∇f(x) + ξ‖, where ξ is a subgradient of Ψ at `x`.
        tolerance: the threshold on the residual. By default a success needs a small `error` too.
        status: a `Status` code.
        num_evals: calls of `fun`, with or without its gradient, and products with its Hessian.
        num_steps: steps of the solver.
        lipschitz: the last estimate M of the Lipschitz constant of ∇f.
        history: traces of the run with `history=N`, or None.
        state: the solver's last state, from which its `step` can go on.
        duals: for each `Composite`, the multipliers y, which are shaped like its Kx. They are a
            subgradient of its term, and Kᵀy is part of the residual.
        violation: the distance from Kx to the point where y is that subgradient, or 0 with no
            `Composite`. No constraint is missed by more.

    >>> import jaxadareg as jar
    >>> sol = jar.minimize(lambda x: (x - 3) ** 2, 0.0, jar.prox.Box(0.0, 1.0))
    >>> print(sol.x, sol.value, sol.success)
    1.0 4.0 True
    """

    x: PyTree
    value: Array
    aux: PyTree
    residual: Array
    tolerance: Array
    status: Array
    num_evals: Array
    num_steps: Array
    lipschitz: Array
    history: History | None
    state: State
    _scales: Scales
    duals: tuple[PyTree, ...] = ()
    violation: Array = None  # type: ignore[assignment]  # Older pickles pass fewer arguments.

    @property
    def success(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    @property
    def error(self) -> Array:
        """The estimated relative error of x, which is infinite where it was not estimated."""
        stored = self._scales.minus_error
        return (jnp if isinstance(stored, jax.core.Tracer) else np).where(
            stored < 0, -stored, np.inf
        )

    @property
    def message(self) -> str:
        """What happened and what to try next. For a batch, a line for each status in it."""
        if isinstance(self.status, jax.core.Tracer):
            return "The status is not known while tracing. Read the message outside jit and vmap."
        codes, is_kink = np.asarray(self.status), _suggests_a_kink(self)
        messages = _MESSAGES | {
            code: _KINK
            for code in (Status.PRECISION_LIMIT, Status.MAX_EVALS)
            if np.all(is_kink[codes == code])
        }
        if np.any((codes == Status.CONVERGED) & (np.asarray(self._scales.minus_error) <= -1)):
            messages[Status.CONVERGED] = _UNDETERMINED
        if codes.ndim == 0:
            return messages[Status(int(codes))]
        return "\n".join(f"{count} {code.name}: {messages[code]}" for code, count in _tally(codes))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (None,) * len(dataclasses.fields(self)), formats.pickled(vars(self))

    def __setstate__(self, stored: dict[str, Any]) -> None:
        fields = formats.unpickled(stored)
        history = fields["history"] and History(**fields["history"])
        vars(self).update(fields, history=history, _scales=Scales._make(fields["_scales"].values()))

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray) or isinstance(
            self.status, jax.core.Tracer
        ):
            return f"Solution(status={self.status!r}, ...)"
        codes = np.asarray(self.status)
        tally = [
            f"{count} {code.name}" if codes.ndim else code.name for code, count in _tally(codes)
        ]
        shapes = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", self.x)
        layout = str(shapes).replace("'", "")
        residual, tolerance = _span(self.residual, ".2g"), _span(self.tolerance, ".2g")
        is_measured = np.any(np.asarray(self.error) < np.inf)
        error = f" (error {_span(self.error, '.1g')})" if is_measured else ""
        lines = [
            f"Solution: {', '.join(tally)}",
            f"  x            {layout}{error}",
            f"  value        {_span(self.value, '.8g')}",
            f"  residual     {residual} (tolerance {tolerance})",
            f"  evaluations  {_span(self.num_evals, 'd')} in {_span(self.num_steps, 'd')} steps",
        ]
        if self.duals:
            lines.insert(-1, f"  violation    {_span(self.violation, '.2g')}")
        if codes.any() or _UNDETERMINED in self.message:
            lines += [f"  {line}" for line in self.message.splitlines()]
        return "\n".join(lines)


Solution.__module__ = "jaxadareg"  # Pickles must not name a private module.
formats.register_for_export(Solution, History, Scales)


def _suggests_a_kink(sol: Solution) -> np.ndarray:
    """Whether the residual has stayed far above what rounding leaves of a smooth f."""
    residual, tolerance, scales = jax.device_get((sol.residual, sol.tolerance, sol._scales))
    curvature, length = jax.device_get((sol.state.curvature, sol.state.point.size))
    status, evals = np.asarray(sol.status), np.asarray(sol.num_evals)
    is_kink = residual > np.maximum(KINK_SHARE * scales.mapping_norm, tolerance)
    with np.errstate(all="ignore"):
        is_kink &= residual > ON_FLOOR * np.finfo(residual.dtype).eps * curvature * length
    is_kink &= (scales.minus_error >= 0) & (not sol.duals)  # A kink never lets x be judged.
    return is_kink & ((status == Status.PRECISION_LIMIT) | (evals >= KINK_EVALS))


def _tally(codes: np.ndarray) -> list[tuple[Status, int]]:
    return [(code, int(np.sum(codes == code))) for code in Status if np.any(codes == code)]


def _span(values: Array, spec: str) -> str:
    array = np.asarray(values)
    if array.size == 0:
        return "none"
    low, high = format(array.min(), spec), format(array.max(), spec)
    return low if low == high else f"{low} to {high}"
