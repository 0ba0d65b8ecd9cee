"""Thresholding of singular values and eigenvalues, differentiable where they repeat.

Singular vectors have no derivative at a repeated value, but the thresholded matrix has one, given
by divided differences. The derivative of the factors serves only second derivatives.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxadareg._jax.precision import matmul
from jaxadareg.prox._numerics import positive_part, ratio, rounding, times

Factors = tuple[Array, Array, Array]


def adjoint(matrix: Array) -> Array:
    return jnp.conj(matrix.mT)


def column(values: Array) -> Array:
    return values[..., :, None]


def row(values: Array) -> Array:
    return values[..., None, :]


def _finite_part(matrix: Array) -> tuple[Array, Array]:
    """LAPACK need not return from input that is not finite, so it gets zeros instead."""
    finite = jnp.all(jnp.isfinite(matrix), axis=(-2, -1))[..., None]
    return jnp.where(finite[..., None], matrix, 0), finite


def _over(numerator: Array, gaps: Array, values: Array) -> Array:
    """numerator/gaps, or 0 where a gap is only the rounding in `values`."""
    largest = jnp.max(jnp.abs(values), axis=-1)[..., None, None]
    tied = jnp.abs(gaps) <= rounding(gaps.dtype) * largest
    return times(jnp.where(tied, 0, 1 / jnp.where(tied, 1, gaps)), numerator)


def hermitian_part(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) / 2


def _hermitian_and_skew(matrix: Array) -> tuple[Array, Array]:
    return hermitian_part(matrix), (matrix - adjoint(matrix)) / 2


@jax.custom_jvp
def svd(tall: Array) -> Factors:
    """U, s and V with tall = U·diag(s)·Vᴴ."""
    tall, finite = _finite_part(tall)
    u, s, vh = jnp.linalg.svd(tall, full_matrices=False)
    return u, jnp.where(finite, s, jnp.nan), adjoint(vh)


@svd.defjvp
def _svd_jvp(primals: Any, tangents: Any) -> tuple[Factors, Factors]:
    u, s, v = svd(*primals)
    moved = matmul(tangents[0], v)
    core = matmul(adjoint(u), moved)
    hermitian, skew = _hermitian_and_skew(core)
    together, apart = _over(hermitian, row(s) - column(s), s), _over(skew, row(s) + column(s), s)
    du = matmul(u, together + apart) + _over(moved - matmul(u, core), row(s), s)
    ds = jnp.real(jnp.diagonal(core, axis1=-2, axis2=-1))
    return (u, s, v), (du, ds, matmul(v, together - apart))


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """w and V with matrix = V·diag(w)·Vᴴ, for a Hermitian matrix."""
    matrix, finite = _finite_part(matrix)
    w, v = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return jnp.where(finite, w, jnp.nan), v


@eigh.defjvp
def _eigh_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    w, v = eigh(*primals)
    core = matmul(adjoint(v), matmul(tangents[0], v))
    dw = jnp.real(jnp.diagonal(core, axis1=-2, axis2=-1))
    return (w, v), (dw, matmul(v, _over(core, row(w) - column(w), w)))


def _slopes(values: Array, heights: Array, kept: Array) -> Array:
    """Divided differences of a function with slope 1 on the kept values and 0 on the others."""
    across = ratio(jnp.abs(column(heights) - row(heights)), jnp.abs(column(values) - row(values)))
    return jnp.where(column(kept) == row(kept), column(kept).astype(values.dtype), across)


@jax.custom_jvp
def rebuild(tall: Array, factors: Factors, heights: Array, kept: Array) -> Array:
    """U·diag(heights)·Vᴴ, where heights = s − τ on the `kept` singular values, else 0."""
    u, _, v = factors
    return matmul(times(row(heights), u), adjoint(v))


@rebuild.defjvp
def _rebuild_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, (u, s, v), heights, kept = primals
    d_tall, _, d_heights, _ = tangents
    moved = matmul(d_tall, v)
    core = matmul(adjoint(u), moved)
    hermitian, skew = _hermitian_and_skew(core)
    sums = column(s) + row(s)
    turning = jnp.where(
        sums == 0, row(kept).astype(s.dtype), ratio(column(heights) + row(heights), sums)
    )
    diagonal = jnp.eye(s.shape[-1], dtype=bool).reshape((1,) * (s.ndim - 1) + sums.shape[-2:])
    stretch = jnp.where(
        diagonal, row(d_heights).astype(u.dtype), times(_slopes(s, heights, kept), hermitian)
    )
    d_core = stretch + times(turning, skew)
    if u.shape == v.shape:
        d_left = matmul(u, d_core)
    else:
        scales = row(jnp.diagonal(turning, axis1=-2, axis2=-1))
        d_left = matmul(u, d_core - times(scales, core)) + times(scales, moved)
    return rebuild(*primals), matmul(d_left, adjoint(v))


@jax.custom_jvp
def definite_part(matrix: Array, w: Array, v: Array, heights: Array, pull: Array) -> Array:
    """V·diag(heights)·Vᴴ, where each height u is the positive root of u² − w·u = pull."""
    return matmul(times(row(heights), v), adjoint(v))


@definite_part.defjvp
def _definite_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, _, v, heights, pull = primals
    core = matmul(adjoint(v), matmul(tangents[0], v))
    radicals = heights + pull / heights  # √(w² + 4·pull)
    slopes = (column(heights) + row(heights)) / (column(radicals) + row(radicals))
    lift = matmul(times(row(tangents[4] / radicals), v), adjoint(v))
    return definite_part(*primals), matmul(matmul(v, times(slopes, core)), adjoint(v)) + lift


@jax.custom_jvp
def semidefinite_part(matrix: Array, w: Array, v: Array) -> Array:
    """The Hermitian matrix V·diag(w)·Vᴴ with its negative eigenvalues set to 0."""
    return matmul(times(row(positive_part(w)), v), adjoint(v))


@semidefinite_part.defjvp
def _semidefinite_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, w, v = primals
    core = matmul(adjoint(v), matmul(tangents[0], v))
    d_core = times(_slopes(w, positive_part(w), w >= 0), core)
    return semidefinite_part(*primals), matmul(matmul(v, d_core), adjoint(v))
