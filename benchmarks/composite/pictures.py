"""Four ways to restore a photograph by total variation, and a bare primal-dual loop for them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from PIL import Image

import jaxadareg as jar
from benchmarks.problems import photograph

RELAXATION = 1.5
differences = jar.total_variation(1.0).operator  # Its squared norm is 8.


class Restoration(NamedTuple):
    """min ‖observe(x, mask) − seen‖²/2 + weight·TV(x), where `observe` has norm 1."""

    observe: Callable[[Array, Array], Array]
    mask: Array
    seen: Array
    start: Array
    weight: float

    def misfit(self, x: Array, mask: Array, seen: Array) -> Array:
        return _squares(self.observe(x, mask) - seen).sum() / 2

    def prox(self, x: Array, step: Array) -> Array:
        """Of the misfit, whose Hessian is the squared mask in some orthogonal basis."""
        source = x - step * jax.grad(self.misfit)(0 * x, self.mask, self.seen).conj()
        shrink = 1 / (1 + step * self.mask**2)
        if self.observe is as_is:
            return shrink * source
        shrunk = self.observe(source, shrink)
        return jnp.fft.ifft2(shrunk, norm="ortho") if self.observe is sampled else shrunk

    def objective(self, x: Array) -> float:
        with jax.enable_x64():
            x = jnp.asarray(x, np.result_type(x.dtype, float))
            edges = jnp.sqrt(_squares(differences(x)).sum(axis=0))
            return float(self.misfit(x, self.mask, self.seen) + self.weight * edges.sum())


def _squares(v: Array) -> Array:
    return (v * v.conj()).real


def as_is(x: Array, mask: Array) -> Array:
    return x


def masked(x: Array, mask: Array) -> Array:
    return mask * x


def blurred(x: Array, mask: Array) -> Array:
    return jnp.fft.irfft2(mask * jnp.fft.rfft2(x), x.shape)


def sampled(x: Array, mask: Array) -> Array:
    return mask * jnp.fft.fft2(x, norm="ortho")


def _restoration(
    observe: Any, mask_for: Any, noise: float, weight: float, size: int
) -> Restoration:
    rng = np.random.default_rng(0)
    image = np.asarray(Image.fromarray(photograph(256)).resize((size, size)), np.float32)
    mask = np.asarray(mask_for(size, rng), np.float32)
    errors = (noise * rng.normal(size=image.shape)).astype(np.float32)
    if observe is sampled:
        image = image * np.exp(1j * np.linspace(0, 1, size)).astype(np.complex64)
    seen = observe(image, mask) + (errors if observe is blurred else observe(errors, mask))
    start = jnp.fft.ifft2(seen, norm="ortho") if observe is sampled else seen
    return Restoration(observe, *map(jnp.asarray, (mask, seen, start)), weight)


def _gaussian(size: int, rng: Any) -> np.ndarray:
    """The spectrum of a blur over 1.5 pixels."""
    squares = np.fft.fftfreq(size)[:, None] ** 2 + np.fft.rfftfreq(size) ** 2
    spectrum = np.exp(-2 * np.pi**2 * 1.5**2 * squares)
    return np.where(spectrum < 1e-6, 0, spectrum)  # Subnormal numbers would slow every solver.


def _lines(size: int, rng: Any) -> np.ndarray:
    """The lowest 8% of the frequencies along one axis, and a quarter of the rest."""
    return ((np.abs(np.fft.fftfreq(size)) < 0.04) | (rng.random(size) < 0.25))[:, None]


RESTORATIONS: dict[str, Callable[[int], Restoration]] = {
    "denoising": functools.partial(_restoration, as_is, lambda n, rng: 1, 0.1, 0.1),
    "deblurring": functools.partial(_restoration, blurred, _gaussian, 0.01, 2e-3),
    "inpainting": functools.partial(
        _restoration, masked, lambda n, rng: rng.random((n, n)) < 0.4, 0.02, 0.02
    ),
    "MRI": functools.partial(_restoration, sampled, _lines, 0.02, 0.01),
}


def bare_steps(problem: Restoration) -> Callable[..., tuple[Array, Array]]:
    """(x, y), steps, σ ↦ (x, y), by Condat and Vũ's method, which is told both norms."""

    @jax.jit
    def run(pair: Any, steps: Array, sigma: Array, mask: Array, seen: Array) -> Any:
        adjoint = jax.linear_transpose(differences, pair[0])

        def step(_: Array, pair: Any) -> Any:
            x, y = pair
            slope = jax.grad(problem.misfit)(x, mask, seen).conj() + adjoint(y)[0]
            move = -slope / (1 + 8 * sigma)
            raised = y + sigma * differences(x + 2 * move)
            size = jnp.sqrt(_squares(raised[0]) + _squares(raised[1]))
            held = raised / jnp.maximum(1, size / problem.weight)
            return x + RELAXATION * move, y + RELAXATION * (held - y)

        return lax.fori_loop(0, steps, step, pair)

    return functools.partial(run, mask=problem.mask, seen=problem.seen)
