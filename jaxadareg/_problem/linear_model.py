"""Smooth functions that see x only through A @ x."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxadareg._jax.tree import PyTree


@dataclasses.dataclass(frozen=True)
class LinearModel:
    """The function `fun(x, A, *rest) = loss(A @ x, *rest)`, in a form that `minimize` can read.

    It is an ordinary function, and the answer and its certificate are those of one. But `minimize`
    gets there sooner: it works on the few columns that matter, centred and scaled. For a vector w
    and a tall A with at most 512 columns, the first steps use the Gram matrix in place of A.

    Args:
        loss: a smooth convex function of the predictions, and of any further `args`.
        intercept: whether x is a pair (w, b), and the predictions are A @ w + b.

    >>> import jax.numpy as jnp
    >>> import jaxadareg as jar
    >>> model = jar.LinearModel(lambda z, y: jnp.sum((z - y) ** 2) / 2, intercept=True)
    >>> A, y = jnp.array([[10.0], [11.0], [12.0]]), jnp.array([1.0, 3.0, 5.0])
    >>> penalty = jar.prox.L1((1.0, 0.0))
    >>> w, b = jar.minimize(model, (jnp.zeros(1), 0.0), penalty, args=(A, y)).x
    >>> print(f"{w[0]:.2f} {b:.1f}")
    1.50 -13.5
    """

    loss: Callable[..., Any]
    intercept: bool = False

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise TypeError(f"loss must be a function, not {type(self.loss).__name__}")

    def __call__(self, x: PyTree, A: Any, *rest: Any) -> Any:
        is_pair = isinstance(x, tuple | list) and len(x) == 2
        if is_pair != bool(self.intercept):
            wanted = "a pair (w, b)" if self.intercept else "one array, or set intercept=True"
            raise TypeError(f"x of this LinearModel must be {wanted}")
        if not self.intercept:
            return self.loss(A @ x, *rest)
        with jax.numpy_rank_promotion("allow"):  # Each output has its own intercept.
            predictions = A @ x[0] + x[1]
        return self.loss(predictions, *rest)
