"""Arithmetic whose value and derivatives stay finite at 0, at kinks and at extreme scales.

Kinks use `where`, since `maximum`, `clip` and `abs` have derivative ½ or an arbitrary sign there.
Comparisons are written so that NaN takes the branch that passes it on.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def unit_for(size: Array) -> Array:
    """A constant to divide by: `size`, unless it is 0 or has no finite reciprocal."""
    size, tiny = lax.stop_gradient(size), jnp.finfo(size.dtype).tiny
    return jnp.where(size >= tiny, jnp.minimum(size, 1 / tiny), 1)


def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient by a non-negative number, taken as 0 where that is 0."""
    # The derivative of a plain quotient squares the denominator, which can leave float32's range.
    unit, zero = unit_for(denominator), denominator == 0
    return jnp.where(zero, 0, numerator / unit) / jnp.where(zero, 1, denominator / unit)


def root(square: Array) -> Array:
    """A square root with derivative 0 at 0."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def squared_modulus(x: Array) -> Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def modulus(x: Array) -> Array:
    """|x|, with derivative 0 at 0."""
    if not jnp.iscomplexobj(x):
        return jnp.where(x == 0, 0, jnp.abs(x))
    unit = unit_for(jnp.abs(lax.stop_gradient(x)))
    return unit * root(squared_modulus(x / unit.astype(x.dtype)))


def signed_modulus(x: Array) -> Array:
    """|x|, where a real 0 counts as positive, so that `with_modulus` undoes its derivative too."""
    return modulus(x) if jnp.iscomplexobj(x) else jnp.where(x < 0, -x, x)


def times(factor: Array, x: Array) -> Array:
    """A real factor times a real or complex array."""
    return factor.astype(x.dtype) * x


def weighted(weight: Array, size: Array) -> Array:
    """weight·size for a size ≥ 0. An infinite weight gives 0 at size 0, and has no derivative."""
    is_infinite = weight == jnp.inf
    return jnp.where(is_infinite & (size > 0), weight, jnp.where(is_infinite, 0, weight) * size)


def with_modulus(x: Array, size: Array) -> Array:
    """`size` in the direction of `x`. At x = 0 this inverts `signed_modulus`."""
    if not jnp.iscomplexobj(x):
        return jnp.where(x < 0, 0 - size, size)  # Negation would turn 0 into −0.
    return times(ratio(size, modulus(x)), x)


def positive_part(x: Array) -> Array:
    return jnp.where(x < 0, 0, x)


def shrink_factor(norm: Array, threshold: Array) -> Array:
    """max(1 − threshold/norm, 0), which is 1 for a zero threshold even at norm 0."""
    vanishes = norm < threshold
    return jnp.where(vanishes, 0, 1 - ratio(jnp.where(vanishes, 0, threshold), norm))


def soft_threshold(x: Array, threshold: Array) -> Array:
    """`x` with its modulus reduced by `threshold`, down to 0."""
    if jnp.iscomplexobj(x):
        return times(shrink_factor(modulus(x), threshold), x)
    pull = jnp.where(x > 0, threshold, jnp.where(x < 0, -threshold, 0))
    return jnp.where(jnp.abs(x) < threshold, 0, x - pull)


@jax.custom_jvp
def polished(formula: Array, value: Array) -> Array:
    """`value`, a more carefully rounded `formula`, with the derivatives of `formula`."""
    return value


@polished.defjvp
def _polished_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return polished(*primals), tangents[0]


def rounding(dtype: Any) -> float:
    """The relative error that a set forgives in its members."""
    return 64 * float(jnp.finfo(dtype).eps)
