"""A live progress bar, for a terminal or a notebook. The host draws it, and may end the solve."""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxadareg._jax.platform import may_be_sharded
from jaxadareg._run.interrupt import raise_if_pressed

_WIDTH = 24


class Reading(NamedTuple):
    first_residual: Array
    residual: Array
    tolerance: Array


def draw(reading: Reading, num_evals: Array, is_last: bool, has_begun: Array | bool = True) -> None:
    first, residual, tolerance = reading
    share = jnp.nan_to_num(jnp.log(first / residual) / jnp.log(first / tolerance))
    to_go = jnp.where(residual <= tolerance, 0, 1 - jnp.clip(share, 0, 1))
    figures = _worst(to_go, residual, num_evals, is_last, has_begun)
    # Other devices would wait for ever for one that has been interrupted.
    jax.debug.callback(_write if may_be_sharded(figures) else _write_or_end, *figures)


@custom_vmap
def _worst(*figures: Array | bool) -> tuple[Array | bool, ...]:
    return figures


@_worst.def_vmap
def _worst_of_batch(size: int, is_batched: Any, *figures: Array) -> Any:
    """One bar, for the member that is furthest behind."""
    return _worst(*map(jnp.max, figures)), (False,) * len(figures)


def _write_or_end(*figures: Any) -> None:
    _write(*figures)
    raise_if_pressed(is_first=not figures[-1], is_last=bool(figures[-2]))


def _write(to_go: float, residual: float, num_evals: int, is_last: bool, _: bool) -> None:
    done = 1 - float(to_go)
    bar = ("#" * int(done * _WIDTH)).ljust(_WIDTH, "-")
    line = f"[{bar}] {int(100 * done):3d}%  residual {residual:.1e}  {num_evals} evaluations"
    print(f"\r{line}", end="\n" if is_last else "", file=sys.stderr, flush=True)
