"""Newton's system for the fixed point of T(x) = prox(x − t·∇f(x), t).

With J the prox's derivative and H the Hessian of f, it is (I − J + t·J·H)·d = b. That matrix is not
symmetric, but d = b + J·v leaves a symmetric, positive semidefinite system:

    J·(I − J + t·H·J)·v = J·(I − t·H)·b.

With terms on Kx the multipliers join x in a saddle point, and the system becomes indefinite.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.control import record
from jaxadareg._jax.tree import PyTree
from jaxadareg._linalg import conjugate_gradient, minres
from jaxadareg._linalg.conjugate_gradient import Linear


def turned(is_saddle: bool, w: PyTree) -> PyTree:
    """At a saddle point, `w` with the sign of its multipliers turned."""
    return (w[0], tree.scale(-1, w[1])) if is_saddle else w


@record
class NewtonSystem:
    free: Linear  # J
    hessian: Linear
    step: Array
    damping: Array | None  # added to t·H
    is_saddle: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, v: PyTree) -> PyTree:
        return tree.sub(v, self.free(self._descent(v)))

    def solve(
        self, b: PyTree, rtol: Array, budget: Array | None, is_transposed: bool = False
    ) -> tuple[PyTree, Array]:
        """d, and whether it was found."""
        if not is_transposed:
            free_v, is_found = self._correction(self._descent(b), rtol, budget)
            return tree.add(b, free_v), is_found
        b = self._turned(jax.tree.map(jnp.conj, b))  # JAX's transpose is not the adjoint.
        free_v, is_found = self._correction(b, rtol, budget)
        return jax.tree.map(jnp.conj, self._turned(tree.add(b, self._descent(free_v)))), is_found

    def _turned(self, v: PyTree) -> PyTree:
        return turned(self.is_saddle, v)

    def _descent(self, v: PyTree) -> PyTree:
        """(I − t·H)·v."""
        return tree.sub(v, self._bend(v))

    def _bend(self, v: PyTree) -> PyTree:
        bent = tree.scale(self.step, self._turned(self.hessian(v)))
        return bent if self.damping is None else tree.add_scaled(bent, self.damping, v)

    def _symmetric(self, v: PyTree) -> PyTree:
        """J·(I − J + t·H·J)·v."""
        free_v = self.free(v)
        return self._turned(self.free(tree.add(tree.sub(v, free_v), self._bend(free_v))))

    def _correction(self, b: PyTree, rtol: Array, budget: Array | None) -> tuple[PyTree, Array]:
        """J·v, where v solves the symmetric system for J·`b`."""
        # Of a `b` that is normal to a set, J leaves only rounding, which no solve can match.
        rounding, b = 8 * tree.epsilon(b) * tree.norm(b), self._turned(self.free(b))
        unit, method = (
            tree.as_unit(tree.max_abs(b)),
            minres if self.is_saddle else conjugate_gradient,
        )
        b = tree.scale(1 / unit, b)
        v, is_found = method.solve(self._symmetric, b, rtol, rounding / unit, budget)
        return tree.scale(unit, self.free(v)), is_found
