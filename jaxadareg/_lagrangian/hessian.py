"""The dense Hessian of f + ⟨y, Kx⟩ for Newton's cycles. That of a QP is measured only once.

It comes from differences of gradients, which need no second derivative of the user's code.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree, varying
from jaxadareg._jax.precision import matmul
from jaxadareg._jax.tree import PyTree


class Hessian(NamedTuple):
    matrix: Array
    error: Array  # of each row, which is added to the diagonal so that it stays semidefinite


class _Probes(NamedTuple):
    grads: Array  # at v, along a noise, and along each axis
    taken: Array
    is_stale: Array


def blank(x: PyTree) -> Hessian:
    size, dtype = tree.size(x), tree.real_dtype(x)
    return Hessian(jnp.zeros((size, size), dtype), jnp.zeros(size, dtype))


def renewed(old: Hessian, gradient: Callable[[Array], Array], v: Array) -> tuple[Hessian, Array]:
    """The Hessian at `v`, and the evaluations for it. `old` stays if it predicts one difference."""
    eps, size, noise = tree.epsilon(v), jnp.max(jnp.abs(v)), tree.noise_like(v)
    stride, axes = eps**0.25 * jnp.where(size > 0, size, 1), jnp.arange(v.size, dtype=jnp.int32)
    predicted, slack = matmul(old.matrix, noise), 4 * old.error + eps**0.5 * jnp.diag(old.matrix)

    def probe(now: _Probes) -> _Probes:
        direction = jnp.where(now.taken == 1, noise, (axes == now.taken - 2).astype(noise.dtype))
        grads = now.grads.at[now.taken].set(gradient(v + stride * direction), mode="clip")
        miss = jnp.abs(grads[1] - grads[0] - stride * predicted)
        fits = jnp.all(miss <= stride * slack + 4 * eps * jnp.abs(grads[0]))
        return _Probes(grads, now.taken + 1, (now.taken == 0) | ~fits)

    first = _Probes(jnp.zeros((v.size + 2, v.size), v.dtype), jnp.int32(0), jnp.bool_(True))
    grads, taken, is_stale = varying.while_loop(
        lambda now: now.is_stale & (now.taken < v.size + 2),
        probe,
        varying.over(varying.axes_of(v), first),
    )
    rough = (grads[2:] - grads[0]) / stride
    error = jnp.sum(jnp.abs(rough - rough.T), axis=0)  # Its asymmetry shows that.
    new = Hessian((rough + rough.T) / 2 + jnp.diag(error), error)
    return tree.where(is_stale, new, old), taken
