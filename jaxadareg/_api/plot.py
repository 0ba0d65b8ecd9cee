"""A picture of a solve's history."""

from typing import Any

import numpy as np

from jaxadareg._api.solution import Solution

_LABELS = {"residual": "residual", "value": "φ(x)", "lipschitz": "M", "sigma": "σ"}


def plot_history(sol: Solution, field: str = "residual", *, ax: Any = None, **style: Any) -> Any:
    """Plot one trace of `sol.history` against evaluations, and return the Matplotlib axes.

    `field` is "residual", "value", "lipschitz" or "sigma". A batch gets a line for each member.
    Further keywords go to `ax.plot`. It needs the `plot` extra.

    >>> import jaxadareg as jar
    >>> sol = jar.minimize(lambda x: (x - 3) ** 2, 0.0, history=50)
    >>> jar.plot_history(sol).get_ylabel()
    'residual'
    """
    if sol.history is None:
        raise ValueError("this solution has no history: pass history=200, say, to minimize")
    if field not in _LABELS:
        raise ValueError(f"field must be one of {', '.join(_LABELS)}, not {field!r}")
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError('plot_history needs Matplotlib: pip install ".[plot]"') from error
        ax = pyplot.gca()

    evals, trace = (
        np.reshape(column, (-1, column.shape[-1])).T
        for column in (sol.history.num_evals, getattr(sol.history, field))
    )
    ax.plot(evals, trace, **style)
    if field == "residual" and sol.tolerance.ndim == 0 and sol.tolerance > 0:
        ax.axhline(float(sol.tolerance), color="grey", linestyle=":", linewidth=1)
    is_positive = field != "value" and np.any(trace > 0)
    ax.set(xlabel="evaluations", ylabel=_LABELS[field], yscale="log" if is_positive else "linear")
    return ax
