"""`term + term`, where the sum has a prox in closed form."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxadareg._jax.tree import PyTree
from jaxadareg.prox._balls import LInfBall
from jaxadareg.prox._base import SUM_RULES, Term, is_term
from jaxadareg.prox._calculus import (
    PlusLinear,
    PlusQuadratic,
    Scaled,
    Separable,
    Translated,
    Wrapper,
)
from jaxadareg.prox._entropy import Entropy
from jaxadareg.prox._entrywise import L1, ElasticNet, SquaredL2, Zero
from jaxadareg.prox._losses import Hinge, Huber, LogBarrier
from jaxadareg.prox._sets import Box, NonNegative

# Exact types only: a subclass may be another function.
_BOXES = Box, NonNegative
ENTRYWISE = Zero, L1, ElasticNet, SquaredL2, Huber, Hinge, LogBarrier, Entropy, LInfBall, *_BOXES
WRAPPERS = Scaled, Translated, PlusLinear, PlusQuadratic


class Boxed(Wrapper):
    """An entrywise term in a box. On a line, the prox of the sum is the term's, clipped."""

    def __init__(self, term: Term, box: Term) -> None:
        self.term, self.box = term, box

    def __repr__(self) -> str:
        return f"{self.term!r} + {self.box!r}"

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        return self._clipped(self.term.prox(x, step))

    def _clipped(self, x: PyTree) -> PyTree:
        """NaN if the box misses the term's domain, so that no solve can succeed."""
        x = self.box.prox(x, 1.0)
        is_empty = self.term(x) == jnp.inf
        return jax.tree.map(lambda leaf: jnp.where(is_empty, jnp.nan, leaf), x)

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        return self.term._value_near(x, slack) + self.box._value_near(x, slack)


def _is_entrywise(term: Term) -> bool:
    if type(term) is Separable:
        return all(map(_is_entrywise, jax.tree.leaves(term.terms, is_leaf=is_term)))
    if type(term) in (*WRAPPERS, Boxed):
        return _is_entrywise(term.term)  # type: ignore[attr-defined]
    return type(term) in ENTRYWISE


def _added(term: Term, other: Term) -> Term | None:
    if type(other) is Zero:
        return term
    return Boxed(term, other) if type(other) in _BOXES and _is_entrywise(term) else None


SUM_RULES.append(_added)
