"""Sets given by linear equations, or by one linear inequality."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxadareg._jax.arrays import is_sparse
from jaxadareg._jax.precision import matmul
from jaxadareg._jax.tree import PyTree, add, dot, max_abs, scale, sub, where, zeros_like
from jaxadareg.prox._base import Requirement
from jaxadareg.prox._blocks import block_norm, block_sum
from jaxadareg.prox._numerics import polished, ratio, rounding
from jaxadareg.prox._parameters import (
    as_array,
    everywhere,
    finite,
    fitted,
    namespace,
    point,
    scalar,
    stored,
)
from jaxadareg.prox._sets import ConvexSet
from jaxadareg.prox._spectral import svd

# A sparse matrix of up to this many entries takes little room when it is made dense.
_QUIETLY_DENSE = 10**5


class LinearConstraint(ConvexSet):
    """A set that compares Re⟨a, x⟩ with b."""

    def __init__(self, a: PyTree, b: ArrayLike) -> None:
        self.a = stored(a, allow_complex=True)
        self.b = stored(b)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        yield finite("a", self.a)
        yield finite("b", self.b)
        vanishes = everywhere(lambda a: a == 0, self.a)
        yield namespace(vanishes).logical_not(vanishes), "the normal a must not be 0"

    def _unit_normal(self, x: PyTree) -> tuple[PyTree, Array]:
        """a and b, divided by ‖a‖."""
        a = point(self.a, x)
        length = block_norm(a)
        return scale(ratio(jnp.ones_like(length), length), a), ratio(scalar(self.b, x), length)

    def _onto_plane(self, x: PyTree) -> PyTree:
        normal, offset = self._unit_normal(x)
        return add(_remove(lambda v: scale(dot(normal, v), normal), x), scale(offset, normal))

    def _excess(self, x: PyTree, slack: Array) -> tuple[Array, Array]:
        """The signed distance to the plane, and how much of it rounding explains."""
        normal, offset = self._unit_normal(x)
        reach = block_sum(jax.tree.map(jnp.abs, normal))
        return dot(normal, x) - offset, reach * (slack + rounding(slack.dtype) * max_abs(x))


class Hyperplane(LinearConstraint):
    """The set ⟨a, x⟩ = b, where `a` broadcasts against x. For complex x, the real part counts.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.Hyperplane(1.0, 1.0).prox(jnp.array([3.0, 0.0]), 1.0).round(1))
    [ 2. -1.]
    """

    def _project(self, x: PyTree) -> PyTree:
        return self._onto_plane(x)

    def _contains(self, x: PyTree, slack: Array) -> Array:
        excess, allowance = self._excess(x, slack)
        return jnp.abs(excess) - allowance <= 0


class Halfspace(LinearConstraint):
    """The set ⟨a, x⟩ ≤ b, where `a` broadcasts against x. For complex x, the real part counts.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.Halfspace(1.0, 1.0).prox(jnp.array([3.0, 0.0]), 1.0).round(1))
    [ 2. -1.]
    """

    def _project(self, x: PyTree) -> PyTree:
        normal, offset = self._unit_normal(x)
        return where(dot(normal, x) <= offset, x, self._onto_plane(x))

    def _contains(self, x: PyTree, slack: Array) -> Array:
        excess, allowance = self._excess(x, slack)
        return excess - allowance <= 0


class Affine(ConvexSet):
    """The set A·x = b, where x is flattened as by `jax.flatten_util.ravel_pytree`.

    Rows may be redundant, but not contradictory. The constructor factors A, and keeps the same
    set, in the precision of A, as `rows`·x = `offsets` with rows that are orthonormal or 0. To
    differentiate in A or b, construct the term inside the differentiated function.

    >>> import jax.numpy as jnp
    >>> from jaxadareg import prox
    >>> print(prox.Affine([[1, 1], [2, 2]], [1, 2]).prox(jnp.array([3.0, 0.0]), 1.0).round(1))
    [ 2. -1.]
    """

    def __init__(self, A: Any, b: Any) -> None:
        if is_sparse(A) and math.prod(A.shape) > _QUIETLY_DENSE:
            warnings.warn(
                f"Affine makes this sparse matrix of shape {A.shape} dense, and factors it. To "
                "keep it sparse, pass composite=Composite(Box(b, b), A) to minimize instead.",
                stacklevel=2,
            )
        A, b = (as_array(stored(p, allow_complex=True)) for p in (A, b))
        if A.ndim != 2 or not A.shape[1] or b.shape not in ((), A.shape[:1]):
            raise ValueError(
                f"Affine needs a matrix A and an entry of b for each row, not shapes {A.shape} "
                f"and {b.shape}"
            )
        self._refuse(finite("A", A))
        self._refuse(finite("b", b))
        if not len(A):  # One row of zeros leaves the same set.
            A, b = np.zeros((1, A.shape[1]), A.dtype), np.zeros(1, b.dtype)
        self.rows, self.offsets, self._misfit = _orthonormal_form(A, b)
        self._refuse_bad_parameters()

    def _requirements(self) -> Iterator[Requirement]:
        consistent = everywhere(lambda misfit: misfit <= 0, self._misfit)
        yield consistent, "the set is empty: the equations A·x = b contradict each other"

    def _fitted_to(self, flat: Array) -> tuple[Array, Array]:
        count, size = self.rows.shape
        if size != flat.size:
            raise ValueError(f"Affine: A has {size} columns, but x has {flat.size} entries")
        rows = fitted(self.rows, (count, size), flat.dtype)
        return rows, fitted(self.offsets, (count,), flat.dtype)

    def _project(self, x: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(x)
        rows, offsets = self._fitted_to(flat)
        along = _remove(lambda v: matmul(matmul(rows, v), rows.conj()), flat)
        return unravel(along + matmul(offsets, rows.conj()))

    def _contains(self, x: PyTree, slack: Array) -> Array:
        flat, _ = ravel_pytree(x)
        rows, offsets = self._fitted_to(flat)
        relative = max(rounding(flat.dtype), rounding(self.rows.dtype))
        allowance = flat.size**0.5 * (slack + relative * max_abs(flat))
        return max_abs(matmul(rows, flat) - offsets) - allowance <= 0


def _remove(normal_part: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    """x − normal_part(x), accurate beside its own size and not only beside that of x.

    A second pass removes the rounding of the first. If it too cancels, only rounding was left.
    """
    once = sub(x, normal_part(x))
    twice = sub(once, normal_part(once))
    refined = where(max_abs(twice) < max_abs(once) / 2, zeros_like(x), twice)
    return jax.tree.map(polished, once, lax.stop_gradient(refined))


def _orthonormal_form(A: Any, b: Any) -> tuple[Any, Any, Any]:
    """Orthonormal rows, their right side, and a number that is positive if A·x = b is empty."""
    eps_A, eps_b = (float(jnp.finfo(jnp.result_type(p, 1.0)).eps) for p in (A, b))
    dtype = jnp.result_type(A, 1.0)
    if namespace(A) is np:
        # Factoring on the host is done in double precision, even with x64 off.
        A = np.asarray(A) + np.float64(0)
        sizes = abs(A).max(axis=1)
    else:
        A = A.astype(dtype)
        sizes = abs(lax.stop_gradient(A)).max(axis=1)
    # Equations in small units must not pass for redundant ones.
    sizes = namespace(A).where(sizes == 0, 1, sizes).astype(A.dtype)
    A = A / sizes[:, None]
    rows, to_offsets, span = _factor(A, 4 * max(A.shape) ** 0.5 * eps_A)

    xp, b_dtype = namespace(A, b), jnp.result_type(dtype, 1j if np.iscomplexobj(b) else 1.0)
    product: Any = np.matmul
    if xp is jnp:
        product = matmul
        b, sizes, to_offsets, span = (jnp.asarray(p, b_dtype) for p in (b, sizes, to_offsets, span))
    b = xp.asarray(b) / sizes
    offsets = product(to_offsets, b)

    # What no x explains is compared with the terms of just the equations that combine to show it.
    nearest = product(offsets, xp.asarray(rows.conj(), offsets.dtype))
    A = xp.asarray(A, nearest.dtype)
    left, terms = b - product(A, nearest), abs(b) + product(abs(A), abs(nearest))
    across = xp.eye(len(A), dtype=span.dtype) - product(span, span.conj().T)
    allowed = min(max(eps_A, eps_b) ** 0.5, 3e-5) * product(abs(across), terms)
    allowed += 10 * len(A) * xp.finfo(left.dtype).eps * abs(left).max()
    misfit = xp.sign((abs(product(across, left)) - allowed).max())
    return rows.astype(dtype), offsets.astype(b_dtype), xp.asarray(misfit, jnp.finfo(dtype).dtype)


def _factor(A: Any, negligible: float) -> tuple[Any, Any, Any]:
    """Orthonormal rows W·A, the matrix W, and a basis of the range of A, padded with zeros."""
    u: Any
    s: Any
    if namespace(A) is np:
        u, s, vh = np.linalg.svd(A, full_matrices=False)
        kept = s > negligible * s[0]
        span = u * kept
        return vh * kept[:, None], (span / np.where(kept, s, 1)).conj().T, span

    u, s, _ = svd(lax.stop_gradient(A))
    kept = s > negligible * s[0]
    span = jnp.where(kept[None], u, 0)
    whiten = (span / jnp.where(kept, s, 1).astype(A.dtype)[None]).conj().T
    # The factors are constants, since they have no derivative where singular values repeat. This
    # Cholesky factor is the identity up to rounding, and keeps the rows orthonormal as A moves.
    rows = matmul(whiten, A)
    lower = jnp.linalg.cholesky(matmul(rows, rows.conj().T) + jnp.diag(~kept).astype(A.dtype))
    rows, whiten = (jax.scipy.linalg.solve_triangular(lower, m, lower=True) for m in (rows, whiten))
    return rows, whiten, span
