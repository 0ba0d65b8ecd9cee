"""New terms from old ones: sums over parts of x, multiples, shifts and smooth additions."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxadareg._jax.tree import PyTree, add, add_scaled, dot, max_abs, real_dtype, scale, sub
from jaxadareg.prox._base import Requirement, Term, is_term
from jaxadareg.prox._entrywise import Zero, half_squared_norm
from jaxadareg.prox._parameters import (
    everywhere,
    finite,
    inexact,
    not_negative,
    point,
    scalar,
    stored,
)


class Compound(Term):
    """A term made of others, which passes on to them the rounding that they should forgive."""

    _needs_auto_axes = False

    def __call__(self, x: PyTree) -> Array:
        return self._value_near(x, 0.0)

    def _checked(self, term: Any) -> Term:
        if not is_term(term):
            raise TypeError(
                f"{type(self).__name__} needs a prox term such as L1(0.1), not {term!r}; "
                "Custom makes one from a function"
            )
        return term


class Wrapper(Compound):
    """A term made of one other."""

    term: Term

    @property
    def has_value(self) -> bool:
        return self.term.has_value


class Separable(Compound):
    """Ψ(x) = Σ Ψₖ(xₖ), where `terms` has a term Ψₖ, or None for no penalty, at each subtree xₖ.

    >>> from jaxadareg import prox
    >>> term = prox.Separable({"weights": prox.L1(1.0), "intercept": None})
    >>> x = term.prox({"weights": 3.0, "intercept": 3.0}, 1.0)
    >>> print(x["weights"], x["intercept"])
    2.0 3.0
    """

    def __init__(self, terms: PyTree) -> None:
        self.terms = jax.tree.map(
            lambda term: Zero() if term is None else self._checked(term),
            terms,
            is_leaf=lambda node: node is None or callable(node),
        )

    @property
    def has_value(self) -> bool:
        return all(term.has_value for term in jax.tree.leaves(self.terms, is_leaf=is_term))

    def _parts(self, x: PyTree) -> tuple[list[tuple[Term, PyTree]], Any]:
        structure: Any
        terms, structure = jax.tree.flatten(self.terms, is_leaf=is_term)
        try:
            parts = structure.flatten_up_to(x)
        except ValueError as error:
            raise ValueError(
                f"Separable has terms in the structure {structure}, which is no prefix of that of "
                f"x, {jax.tree.structure(x)}"
            ) from error
        return list(zip(terms, parts, strict=True)), structure

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        parts, structure = self._parts(inexact(x))
        return structure.unflatten(
            term.prox(part, step) if _has_entries(part) else part for term, part in parts
        )

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        parts, _ = self._parts(x)
        values = (term._value_near(part, slack) for term, part in parts if _has_entries(part))
        return sum(values, Zero()(x))


class Scaled(Wrapper):
    """Ψ(x) = factor·term(x), for a scalar factor > 0.

    >>> from jaxadareg import prox
    >>> print(prox.Scaled(prox.L1(), 2.0).prox(3.0, 1.0))
    1.0
    """

    def __init__(self, term: Term, factor: ArrayLike) -> None:
        self.term = self._checked(term)
        self.factor = stored(factor)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield finite("factor", self.factor)
        yield everywhere(lambda factor: factor > 0, self.factor), "factor must be positive"

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        x = inexact(x)
        return self.term.prox(x, scalar(step, x) * scalar(self.factor, x))

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        return scalar(self.factor, inexact(x)) * self.term._value_near(x, slack)


class Translated(Wrapper):
    """Ψ(x) = term(x − shift), where `shift` broadcasts against x.

    >>> from jaxadareg import prox
    >>> print(prox.Translated(prox.L1(), 10.0).prox(3.0, 1.0))
    4.0
    """

    def __init__(self, term: Term, shift: PyTree) -> None:
        self.term = self._checked(term)
        self.shift = stored(shift, allow_complex=True)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield finite("shift", self.shift)

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        x = inexact(x)
        shift = point(self.shift, x)
        return add(shift, self.term.prox(sub(x, shift), step))

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        x = inexact(x)
        shift = point(self.shift, x)
        # Adding the shift and taking it off again rounds twice.
        lost = 2 * jnp.finfo(real_dtype(x)).eps * max_abs(jax.lax.stop_gradient((x, shift)))
        return self.term._value_near(sub(x, shift), slack + lost)


class PlusLinear(Wrapper):
    """Ψ(x) = term(x) + ⟨slope, x⟩, where `slope` broadcasts against x. The real part counts.

    >>> from jaxadareg import prox
    >>> print(prox.PlusLinear(prox.NonNegative(), 2.0).prox(3.0, 1.0))
    1.0
    """

    def __init__(self, term: Term, slope: PyTree) -> None:
        self.term = self._checked(term)
        self.slope = stored(slope, allow_complex=True)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield finite("slope", self.slope)

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        x = inexact(x)
        return self.term.prox(add_scaled(x, -scalar(step, x), point(self.slope, x)), step)

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        x = inexact(x)
        return self.term._value_near(x, slack) + dot(point(self.slope, x), x)


class PlusQuadratic(Wrapper):
    """Ψ(x) = term(x) + weight·‖x − center‖²/2, for a scalar weight.

    >>> from jaxadareg import prox
    >>> print(prox.PlusQuadratic(prox.L1(), 1.0).prox(3.0, 1.0))
    1.0
    """

    def __init__(self, term: Term, weight: ArrayLike = 1.0, center: PyTree = 0.0) -> None:
        self.term = self._checked(term)
        self.weight = stored(weight)
        self.center = stored(center, allow_complex=True)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield not_negative("weight", self.weight)
        yield finite("center", self.center)

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        x = inexact(x)
        step, weight = scalar(step, x), scalar(self.weight, x)
        # Two forms of step/(1 + step·weight), of which the one in use cannot overflow.
        stiff = step * weight > 1
        long_step, short_step = jnp.where(stiff, step, 1), jnp.where(stiff, 0, step)
        damped = jnp.where(
            stiff, 1 / (1 / long_step + weight), short_step / (1 + short_step * weight)
        )
        kept = 1 / (1 + step * weight)
        blend = add_scaled(scale(kept, x), damped * weight, point(self.center, x))
        return self.term.prox(blend, damped)

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        x = inexact(x)
        quadratic = half_squared_norm(sub(x, point(self.center, x)), scalar(self.weight, x))
        return self.term._value_near(x, slack) + quadratic


def _has_entries(x: PyTree) -> bool:
    return any(map(jnp.size, jax.tree.leaves(x)))
