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
from jaxadareg._jax.control import NEVER, record
from jaxadareg._jax.tree import PyTree
from jaxadareg._linalg import conjugate_gradient, minres
from jaxadareg._linalg.conjugate_gradient import Goal, Linear, Result, assumed_curvature
from jaxadareg._problem.metric import divided

_ERROR = 0.01  # that a checked derivative may have


def turned(is_saddle: bool, w: PyTree) -> PyTree:
    """At a saddle point, `w` with the sign of its multipliers turned."""
    return (w[0], tree.scale(-1, w[1])) if is_saddle else w


@record
class NewtonSystem:
    free: Linear  # J
    hessian: Linear
    step: Array
    scales: PyTree = None  # in which its diagonal is even, if the coordinates are not those
    damping: Array | None = None  # added to t·H
    is_saddle: bool = dataclasses.field(default=False, metadata={"static": True})

    def __call__(self, v: PyTree) -> PyTree:
        return tree.sub(v, self.free(self._descent(v)))

    def solve(
        self, b: PyTree, rtol: Array, budget: Array | None, is_transposed: bool = False
    ) -> tuple[PyTree, Array]:
        """d, and whether it was found."""
        if not is_transposed:
            free_v, is_found = self._checked(self._descent(b), rtol, budget)
            return tree.add(b, free_v), is_found
        b = self._turned(jax.tree.map(jnp.conj, b))  # JAX's transpose is not the adjoint.
        free_v, is_found = self._checked(b, rtol, budget)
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
        return self._turned(tree.add(*self._parts(v)[:2]))

    def _parts(self, v: PyTree) -> tuple[PyTree, PyTree, PyTree]:
        """J·(I − J)·v, t·J·H·J·v and J·v."""
        free_v = self.free(v)
        held = self.free(tree.sub(v, free_v))
        # Where J is a projection this is rounding, which would hide any curvature below ε.
        most_held, most = tree.maxima(*tree.moduli((held, v)))
        held = tree.scale(most_held > 8 * tree.epsilon(v) * most, held)
        return held, self.free(self._bend(free_v)), free_v

    def correction(self, b: PyTree, goal: Goal) -> tuple[Result, PyTree]:
        """d, for a `goal` in the scales, and the change that it makes in x − t·∇f(x)."""
        found = self._symmetric_solve(self.free(self._descent(b)), goal)
        d = tree.add(b, self.free(found.x))
        change = self._descent(d)
        # That is v where J is not 0, but has lost the digits of a flat direction.
        change = tree.add(change, self.free(tree.sub(found.x, change)))
        return found._replace(x=d, products=found.products + 2), change

    def _symmetric_solve(self, b: PyTree, goal: Goal) -> Result:
        def scaled(v: PyTree) -> tuple[PyTree, PyTree, PyTree]:
            *parts, free_v = self._parts(tree.times(self.scales, v))
            held, bent = (tree.times(self.scales, part) for part in parts)
            return held, bent, divided(free_v, self.scales)

        b = tree.times(self.scales, b)
        unit = tree.as_unit(tree.maxima(tree.moduli(b))[0])
        goal = Goal._make((*(norm / unit for norm in goal[:5]), *goal[5:]))
        found = conjugate_gradient.solve(scaled, tree.scale(1 / unit, b), goal)
        x = tree.scale(unit, tree.times(self.scales, found.x))
        return found._replace(x=x, residual=unit * found.residual)

    def _checked(self, b: PyTree, rtol: Array, budget: Array | None) -> tuple[PyTree, Array]:
        """J·v, where v solves the symmetric system for J·`b`."""
        # Of a `b` that is normal to a set, J leaves only rounding, which no solve can match.
        eps = tree.epsilon(b)
        rounding, b = 8 * eps * tree.norm(b), self._turned(self.free(b))
        unit = tree.as_unit(tree.max_abs(b))
        b, rounding = tree.scale(1 / unit, b), rounding / unit
        if self.is_saddle:
            v, is_found = minres.solve(self._symmetric, b, rtol, rounding, budget)
            return tree.scale(unit, self.free(v)), is_found
        size, most = tree.norm(b), min(20 * tree.size(b) + 1000, NEVER)
        b = tree.scale(size > rounding, b)
        error = _ERROR * size if budget is None else jnp.inf
        budget = jnp.minimum(most, NEVER if budget is None else budget)
        rounding += 10 * rtol * size
        norms = rtol * size, error, jnp.inf, rounding, rounding
        goal = Goal(*norms, budget, assumed_curvature(b), _ERROR)
        found = conjugate_gradient.solve(self._parts, b, goal)
        # Even a Hessian that is a product of two factors leaves the rounding of one.
        is_exact = eps / jnp.sqrt(found.least / 4) <= _ERROR
        return tree.scale(unit, self.free(found.x)), found.is_found & is_exact
