"""Entrywise terms that are not norms: two losses and a barrier."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._jax.tree import PyTree
from jaxadareg.prox._base import Requirement
from jaxadareg.prox._blocks import block_sum
from jaxadareg.prox._entrywise import Weighted
from jaxadareg.prox._numerics import (
    modulus,
    polished,
    positive_part,
    root,
    soft_threshold,
    squared_modulus,
    times,
    unit_for,
)
from jaxadareg.prox._parameters import entrywise, finite, not_negative, real_only, stored


class Huber(Weighted):
    """Ψ(x) = Σ weightᵢ·h(xᵢ), where h(t) is t²/2 up to |t| = delta, then delta·(|t| − delta/2).

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.Huber(1.0, delta=1.0).prox(jnp.array([1.0, 5.0]), 1.0))
    [0.5 4. ]
    """

    def __init__(self, weight: PyTree = 1.0, delta: PyTree = 1.0) -> None:
        self.delta = stored(delta)
        super().__init__(weight)

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        yield not_negative("delta", self.delta)

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        def shrink(v: Array, weight: Array, delta: Array, step: Array) -> Array:
            pull = step * weight
            quadratic = jnp.abs(v) < delta + pull * delta
            return jnp.where(quadratic, times(1 / (1 + pull), v), soft_threshold(v, pull * delta))

        return entrywise(shrink, x, self.weight, self.delta, step)

    def __call__(self, x: PyTree) -> Array:
        def loss(v: Array, weight: Array, delta: Array) -> Array:
            linear = delta * (modulus(v) - delta / 2)
            return weight * jnp.where(jnp.abs(v) < delta, squared_modulus(v) / 2, linear)

        return block_sum(entrywise(loss, x, self.weight, self.delta))


class Hinge(Weighted):
    """Ψ(x) = Σ weightᵢ·max(1 − labelsᵢ·xᵢ, 0). Labels are usually ±1.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.Hinge(1.0).prox(jnp.array([-2.0, 0.5, 3.0]), 1.0))
    [-1.  1.  3.]
    """

    def __init__(self, weight: PyTree = 1.0, labels: PyTree = 1.0) -> None:
        self.labels = stored(labels)
        super().__init__(weight)

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        yield finite("labels", self.labels)

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        def push(v: Array, weight: Array, label: Array, step: Array) -> Array:
            pushed = v + step * weight * label
            corner = 1 / jnp.where(label == 0, 1, label)
            return jnp.where(label * v >= 1, v, jnp.where(label * pushed > 1, corner, pushed))

        return entrywise(push, real_only(self, x), self.weight, self.labels, step)

    def __call__(self, x: PyTree) -> Array:
        def loss(v: Array, weight: Array, label: Array) -> Array:
            return weight * positive_part(1 - label * v)

        return block_sum(entrywise(loss, real_only(self, x), self.weight, self.labels))


class LogBarrier(Weighted):
    """Ψ(x) = −Σ weightᵢ·log xᵢ for x > 0, else ∞. An entry of weight 0 is free, in sign too.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.LogBarrier(4.0).prox(jnp.array([-3.0, 0.0, 3.0]), 1.0).round(1))
    [1. 2. 4.]
    """

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        return entrywise(barrier_prox, real_only(self, x), self.weight, step)

    def __call__(self, x: PyTree) -> Array:
        return self._value_near(x, 0.0)

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        def barrier(v: Array, weight: Array, slack: Array) -> Array:
            v = jnp.where((v <= 0) & (v > -slack), slack, v)
            logarithm = jnp.log(jnp.where(v <= 0, 1, v))
            return jnp.where((v <= 0) & (weight > 0), jnp.inf, -weight * logarithm)

        return block_sum(entrywise(barrier, real_only(self, x), self.weight, slack))


def barrier_prox(x: Array, weight: Array, step: Array) -> Array:
    """The positive root of u² − x·u = step·weight, without overflow or cancellation."""
    unit = unit_for(jnp.maximum(jnp.abs(x), jnp.sqrt(step) * jnp.sqrt(weight)))
    scaled, pull = x / unit, (step / unit) * weight
    radical = root(scaled**2 + 4 * pull / unit)
    negative = x < 0
    solution = jnp.where(
        negative, 2 * pull / jnp.where(negative, radical - scaled, 1), unit * (scaled + radical) / 2
    )
    # Underflow must not leave the domain.
    inside = polished(solution, jnp.maximum(lax.stop_gradient(solution), jnp.finfo(x.dtype).tiny))
    return jnp.where((weight == 0) & (x <= 0), x, inside)
