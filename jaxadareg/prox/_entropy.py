"""The negative entropy, whose prox is Wright's ω function."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxadareg._jax.tree import PyTree
from jaxadareg.prox._blocks import block_sum
from jaxadareg.prox._entrywise import Weighted
from jaxadareg.prox._numerics import positive_part, ratio
from jaxadareg.prox._parameters import entrywise, real_only

# From log(1 + eᶻ), so many of Newton's steps reach float64's rounding at every z.
_NEWTON_STEPS = 4
# The solvers project with a step near the least number. It must leave 0 as it is: they would take
# the scale of x from a start that is next to 0.
_VANISHING = 2**16


class Entropy(Weighted):
    """Ψ(x) = Σ weightᵢ·xᵢ·log xᵢ for x ≥ 0, else ∞. An entry of weight 0 is free, in sign too.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.Entropy(1.0).prox(jnp.array([-1.0, 2.0]), 1.0).round(2))
    [0.12 1.  ]
    """

    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        def spread_out(v: Array, weight: Array, step: Array) -> Array:
            limits, pull = jnp.finfo(v.dtype), step * weight
            pull = jnp.where(pull < limits.tiny, limits.tiny, jnp.minimum(pull, 1 / limits.tiny))
            u = _root(v, jnp.broadcast_to(pull, v.shape))
            u = jnp.where(step < _VANISHING * limits.tiny, positive_part(v), u)
            return jnp.where(weight == 0, v, u)

        return entrywise(spread_out, real_only(self, x), self.weight, step)

    def __call__(self, x: PyTree) -> Array:
        return self._value_near(x, 0.0)

    def _value_near(self, x: PyTree, slack: ArrayLike) -> Array:
        def entropy(v: Array, weight: Array, slack: Array) -> Array:
            return jnp.where((v < -slack) & (weight > 0), jnp.inf, weight * v * _log_or_zero(v))

        return block_sum(entrywise(entropy, real_only(self, x), self.weight, slack))


def _log_or_zero(x: Array) -> Array:
    return jnp.log(jnp.where(x <= 0, 1, x))


@jax.custom_jvp
def _root(x: Array, pull: Array) -> Array:
    """The u with u + pull·(log u + 1) = x. Then ω = u/pull has ω + log ω = z."""
    far = jnp.finfo(x.dtype).eps ** -2
    exponent = jnp.clip(x / pull, -far, far) - 1
    z = exponent - jnp.log(pull)
    omega = _wright_omega(jnp.maximum(z, -jnp.log(far)))
    # A small ω has lost the digits that log(pull) took from z, or has underflowed.
    small = jnp.exp(jnp.where(z > 0, 0, exponent - omega))
    return jnp.where(z > far / 2, x, jnp.where(z > 0, pull * omega, small))


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    u, pull = _root(*primals), primals[1]
    share = ratio(u, u + pull)
    return u, share * tangents[0] - share * (_log_or_zero(u) + 1) * tangents[1]


def _wright_omega(z: Array) -> Array:
    omega = jnp.logaddexp(z, 0)
    for _ in range(_NEWTON_STEPS):
        omega += (z - omega - jnp.log(omega)) * (omega / (1 + omega))
    return omega
