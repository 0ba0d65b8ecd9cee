"""A box cut by a hyperplane, projected on without sorting.

The projection is clip(x − λ·a), where λ is the root of the decreasing, piecewise linear function
⟨a, clip(x − λ·a)⟩ − b. Newton's method finds it, inside a bracket. That search is not
differentiated: one more Newton step on the entries that it left free carries every derivative.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxadareg._jax import varying
from jaxadareg._jax.tree import PyTree, add_scaled, dot, scale, times
from jaxadareg.prox._base import Requirement
from jaxadareg.prox._blocks import block_max, block_sum, block_unit
from jaxadareg.prox._numerics import polished, ratio, rounding
from jaxadareg.prox._parameters import aligned, finite, namespace, point, real_only, scalar, stored
from jaxadareg.prox._sets import ConvexSet, clip, is_within, ordered

# After this many passes, every other one halves the number of floats in the bracket.
_PATIENCE = 12
_MAX_PASSES = _PATIENCE + 2 * 70


class BoxHyperplane(ConvexSet):
    """The set lower ≤ x ≤ upper with ⟨a, x⟩ = b, such as that of the SVM dual with a bias.

    Bounds may be infinite. `a` has any signs, and is a scalar or has an entry for each of x.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.BoxHyperplane(0, 1, a=1, b=2).prox(jnp.array([3.0, 1.0, 0.5, -1.0]), 1.0))
    [1.   0.75 0.25 0.  ]
    """

    def __init__(self, lower: PyTree, upper: PyTree, a: PyTree, b: ArrayLike) -> None:
        self.lower = stored(lower)
        self.upper = stored(upper)
        self.a = stored(a)
        self.b = stored(b)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield ordered(self.lower, self.upper)
        yield finite("a", self.a)
        yield finite("b", self.b)
        if self._stated_size() is not None:
            yield self._meets_box(like=0.0)

    def _stated_size(self) -> int | None:
        """The number of entries of x, unless a scalar in `a` leaves that open."""
        leaves = [a for a, _ in aligned(self.a, np.zeros(1, np.float32))]
        return sum(a.size for a in leaves) if all(a.ndim for a in leaves) else None

    def _meets_box(self, like: PyTree) -> Requirement:
        xp = namespace(self)
        least: Any = 0.0
        most: Any = 0.0
        for leaves in aligned(self.lower, self.upper, self.a, like):
            lower, upper, a = (xp.broadcast_to(p, _common_shape(leaves)) for p in leaves[:3])
            low, high = (a * xp.where(a == 0, 0, bound) for bound in (lower, upper))
            low, high = xp.minimum(low, high), xp.maximum(low, high)
            forgiven = rounding(jnp.result_type(low, 1.0))
            least += xp.sum(low - forgiven * abs(low))
            most += xp.sum(high + forgiven * abs(high))
        b = xp.asarray(self.b)
        return (least <= b) & (b <= most), "the set is empty: the hyperplane misses the box"

    def _fitted_to(self, x: PyTree) -> "_Knapsack":
        x = real_only(self, x)
        lower, upper, a = (point(parameter, x) for parameter in (self.lower, self.upper, self.a))
        stated, size = self._stated_size(), sum(leaf.size for leaf in jax.tree.leaves(x))
        if stated not in (None, size):
            raise ValueError(f"BoxHyperplane: a has {stated} entries, but x has {size}")
        if stated is None and namespace(self) is np:
            self._refuse(self._meets_box(jax.tree.map(lambda v: np.broadcast_to(0.0, v.shape), x)))
        shrink = 1 / block_unit(a)
        return _Knapsack(lower, upper, scale(shrink, a), shrink * scalar(self.b, x))

    def _project(self, x: PyTree) -> PyTree:
        return _nearest(self._fitted_to(x), x)

    def _project_weighted(self, x: PyTree, weights: PyTree) -> PyTree:
        """The nearest point in the norm Σ xᵢ²/weightsᵢ, by a change of variables."""
        plain, units = self._fitted_to(x), jax.tree.map(jnp.sqrt, weights)
        lower, upper, z = (jax.tree.map(jnp.divide, v, units) for v in (*plain[:2], x))
        a = times(units, plain.a)
        shrink = 1 / block_unit(a)
        nearest = times(
            units, _nearest(_Knapsack(lower, upper, scale(shrink, a), shrink * plain.b), z)
        )
        return jax.tree.map(polished, nearest, lax.stop_gradient(plain.clip(nearest)))

    def _contains(self, x: PyTree, slack: Array) -> Array:
        knapsack = self._fitted_to(x)
        excess, allowance = knapsack.excess(x)
        allowance += slack * block_sum(jax.tree.map(jnp.abs, knapsack.a))
        return is_within(x, knapsack.clip(x), slack) & (jnp.abs(excess) <= allowance)


def _common_shape(arrays: tuple[Any, ...]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(array.shape for array in arrays))


class _Knapsack(NamedTuple):
    """The parameters with the structure and shapes of x, and `a` scaled to at most 1."""

    lower: PyTree
    upper: PyTree
    a: PyTree
    b: Array

    def clip(self, x: PyTree) -> PyTree:
        return jax.tree.map(clip, x, self.lower, self.upper)

    def excess(self, x: PyTree) -> tuple[Array, Array]:
        """⟨a, x⟩ − b, and how much of it a member of the set may have."""
        products = jax.tree.map(jnp.multiply, self.a, x)
        size = block_sum(jax.tree.map(jnp.abs, products))
        return block_sum(products) - self.b, rounding(size.dtype) * size

    def slope(self, x: PyTree) -> Array:
        def entry(v: Array, lower: Array, upper: Array, a: Array) -> Array:
            return jnp.where((lower <= v) & (v <= upper) & (lower < upper), a * a, 0)

        return block_sum(jax.tree.map(entry, x, self.lower, self.upper, self.a))

    def last_kink(self, x: PyTree, sign: Array) -> Array:
        """The largest finite t at which an entry of x − sign·t·a meets a bound."""

        def entry(v: Array, lower: Array, upper: Array, a: Array) -> Array:
            kinks = (sign * (v - bound) / a for bound in (lower, upper))
            return jnp.maximum(*(jnp.where(jnp.isfinite(kink), kink, 0) for kink in kinks))

        return block_max(jax.tree.map(entry, x, self.lower, self.upper, self.a))


def _nearest(knapsack: _Knapsack, x: PyTree) -> PyTree:
    multiplier, shifted, found = _solve(*lax.stop_gradient((knapsack, x)))
    shifted = jax.tree.map(polished, add_scaled(x, -multiplier, knapsack.a), shifted)
    nearest = knapsack.clip(shifted)
    free = jax.tree.map(lambda v, lo, hi: (lo < v) & (v < hi), shifted, *knapsack[:2])
    direction = jax.tree.map(lambda f, a: jnp.where(f, a, 0), free, knapsack.a)
    correction = ratio(dot(knapsack.a, nearest) - knapsack.b, dot(direction, direction))
    corrected = add_scaled(nearest, -correction, direction)
    # An empty set that the constructor could not see has no projection.
    value = jax.tree.map(lambda v: jnp.where(found, v, jnp.nan), knapsack.clip(corrected))
    return jax.tree.map(polished, corrected, lax.stop_gradient(value))


def _solve(knapsack: _Knapsack, x: PyTree) -> tuple[Array, PyTree, Array]:
    """λ, x − λ·a, and whether that clips to a point of the hyperplane.

    Far from the box, λ has too few digits to meet the hyperplane. The projection of x − λ·a is the
    same, so the search starts again from there. One search is the rule.
    """
    info = jnp.finfo(knapsack.b.dtype)
    max_searches = 4 * info.maxexp // info.nmant

    def unfinished(state: tuple[Any, ...]) -> Array:
        _, _, excess, allowance, searches = state
        return (jnp.abs(excess) > allowance / 2) & (searches < max_searches)

    def search_again(state: tuple[Any, ...]) -> tuple[Any, ...]:
        multiplier, shifted, excess, _, searches = state
        move = _search(knapsack, shifted, excess)
        shifted = add_scaled(shifted, -move, knapsack.a)
        return multiplier + move, shifted, *knapsack.excess(knapsack.clip(shifted)), searches + 1

    start = (jnp.zeros_like(knapsack.b), x, *knapsack.excess(knapsack.clip(x)), jnp.int32(0))
    multiplier, shifted, excess, allowance, _ = varying.while_loop(unfinished, search_again, start)
    return multiplier, shifted, jnp.abs(excess) <= allowance


def _search(knapsack: _Knapsack, x: PyTree, first_excess: Array) -> Array:
    """The root, sought as sign·t with t > 0."""
    info, sign = jnp.finfo(first_excess.dtype), jnp.sign(first_excess)
    beyond_kinks = 2 * jnp.minimum(knapsack.last_kink(x, sign), info.max / 4)

    def propose(
        t: Array, excess: Array, slope: Array, low: Array, high: Array, hurry: Any
    ) -> Array:
        newton = t + sign * excess / slope
        # A step too small to count proves nothing: the linear piece may be narrower still.
        newton = jnp.where(newton == t, jnp.nextafter(t, sign * excess * jnp.inf), newton)
        geometric = jnp.sqrt(jnp.maximum(low, info.tiny)) * jnp.sqrt(high)
        middle = jnp.where(hurry, geometric, low / 2 + high / 2)
        outward = jnp.where(t < beyond_kinks, beyond_kinks, newton)
        ceiling = jnp.where(t < beyond_kinks, jnp.minimum(high, beyond_kinks), high)
        trusted = (low < newton) & (newton < ceiling) & ~hurry
        return jnp.where(trusted, newton, jnp.where(high < jnp.inf, middle, outward))

    def one_pass(state: tuple[Any, ...]) -> tuple[Any, ...]:
        t, low, high, passes, _ = state
        shifted = add_scaled(x, -sign * t, knapsack.a)
        excess, allowance = knapsack.excess(knapsack.clip(shifted))
        short = sign * excess > 0
        low, high = jnp.where(short, t, low), jnp.where(short, high, t)
        hurry = (passes > _PATIENCE) & (passes & 1 == 1)
        trial = propose(t, excess, knapsack.slope(shifted), low, high, hurry)
        moving = (jnp.abs(excess) > allowance / 8) & (low < trial) & (trial < high)
        return jnp.where(moving, trial, t), low, high, passes + 1, moving & (passes < _MAX_PASSES)

    zero, infinity = jnp.zeros_like(sign), jnp.full_like(sign, jnp.inf)
    first = propose(zero, first_excess, knapsack.slope(x), zero, infinity, jnp.asarray(False))
    start = (jnp.where(first < infinity, first, 0), zero, infinity, jnp.int32(0), jnp.asarray(True))
    return sign * varying.while_loop(lambda state: state[-1], one_pass, start)[0]
