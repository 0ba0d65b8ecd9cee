"""What the shortcuts share: their memory, and how they follow the curvature of f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._problem.point import Point, in_range
from jaxadareg._solvers.shortcuts.lbfgs import InverseHessian, emptied


class Offset(NamedTuple):
    """A change of x, with what it does to f and ∇f."""

    x: PyTree
    value: Array
    grad: PyTree


class Memory(NamedTuple):
    """A step starts from its base: the newest point, plus `share` times `offset`."""

    offset: Offset
    share: Array
    hessian: InverseHessian | None
    trust: Array  # in the curvatures that were learned: 1 takes their step, and 0 a cautious one
    setbacks: Array  # the quasi-Newton steps since the last good one

    def to_base(self) -> Offset:
        """With a share of 0 the offset may hold anything."""
        scaled = tree.scale(self.share, self.offset)
        return tree.where(self.share == 0, tree.zeros_like(scaled), scaled)


class Move(NamedTuple):
    """The outcome of one step, which evaluates f at one output of the prox."""

    trial: Point
    is_accepted: Array  # at least if the trial ends the solve
    lipschitz: Array
    memory: Memory


def blank_memory(x: PyTree, hessian: InverseHessian | None) -> Memory:
    zero = jnp.zeros((), tree.real_dtype(x))
    return Memory(Offset(x, zero, x), zero, hessian, zero + 1, jnp.int32(0))


def forgetting(memory: Memory) -> Memory:
    """A memory that is valid at any point and in any metric. No vector needs to be written."""
    return memory._replace(share=jnp.zeros_like(memory.share), hessian=emptied(memory.hessian))


def tracked_lipschitz(lipschitz: Array, ratio: Array, is_finite: Array, fall: float) -> Array:
    """L after a step whose curvature was `ratio`·L.

    It rises at once, by a bounded factor because an exponential can show any curvature. It falls
    by `fall` a step, or faster when it is far too large.
    """
    factor = jnp.maximum(jnp.minimum(ratio, 16), jnp.clip(100 * ratio, 0.25, 1 / fall))
    return in_range(lipschitz * jnp.where(is_finite & jnp.isfinite(ratio), factor, 4))
