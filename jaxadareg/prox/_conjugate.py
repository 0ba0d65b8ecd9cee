"""The convex conjugate of a term."""

from jax import Array
from jax.typing import ArrayLike

from jaxadareg._jax.tree import PyTree, add_scaled, scale
from jaxadareg.prox._balls import L1Ball, L2Ball, LInfBall
from jaxadareg.prox._base import Term
from jaxadareg.prox._calculus import Wrapper
from jaxadareg.prox._entrywise import L1
from jaxadareg.prox._groups import GroupL2
from jaxadareg.prox._norms import L2Norm, LInf
from jaxadareg.prox._parameters import inexact, scalar


class Conjugate(Wrapper):
    """Ψ(x) = supᵤ ⟨x, u⟩ − term(u).

    The ℓ1, ℓ2 and ℓ∞ norms and their balls, and `GroupL2` along an axis, have conjugates in closed
    form. For other terms the prox is Moreau's x − step·term.prox(x/step, 1/step), which is accurate
    to the rounding in x, and there is no value.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.Conjugate(prox.NonNegative()).prox(jnp.array([3.0, -2.0]), 1.0))
    [ 0. -2.]
    """

    def __init__(self, term: Term) -> None:
        self.term = self._checked(term)

    @property
    def has_value(self) -> bool:
        known = closed_form(self.term)
        return known is not None and known.has_value

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        if (known := closed_form(self.term)) is not None:
            return known.prox(x, step)
        x = inexact(x)
        step = scalar(step, x)
        return add_scaled(x, -step, self.term.prox(scale(1 / step, x), 1 / step))

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        if (known := closed_form(self.term)) is None:
            raise NotImplementedError(f"{self!r} has no value: only its prox is known")
        return known._value_near(x, slack)


def closed_form(term: Term) -> Term | None:
    # Exact types only: a subclass may be another function.
    if type(term) is Conjugate:
        return term.term
    if type(term) is L1 and not term.nonnegative:
        return LInfBall(term.weight)
    if type(term) is L2Norm:
        return L2Ball(term.weight)
    if type(term) is LInf:
        return L1Ball(term.weight, axis=term.axis)
    if type(term) is GroupL2 and term.axis is not None and not term.nonnegative:
        return L2Ball(term.weight, axis=term.axis)
    if type(term) is L1Ball:
        return LInf(term.radius, axis=term.axis)
    if type(term) is L2Ball:
        return L2Norm(term.radius) if term.axis is None else GroupL2(term.radius, axis=term.axis)
    if type(term) is LInfBall and term.axis is None:
        return L1(term.radius)
    return None
