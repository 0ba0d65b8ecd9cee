"""Matrix products at full precision, which GPUs and TPUs do not give by default."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def chosen_precision() -> str | None:
    return jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """The highest precision, unless the user has chosen another."""
    return jax.default_matmul_precision(chosen_precision() or "highest")


def matmul(a: Array, b: Array) -> Array:
    with full_precision():
        return jnp.matmul(a, b)
