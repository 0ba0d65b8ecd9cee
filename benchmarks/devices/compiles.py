"""The check that every kind of solve compiles for both devices."""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxadareg as jar
from benchmarks.devices import compilers, solves
from benchmarks.devices.solves import Solve
from tests.prox.catalogue import ENTRIES, Entry

Form = Callable[[Solve], tuple[Callable[..., Any], Any]]


def _under_vmap(solve: Solve) -> tuple[Callable[..., Any], Any]:
    return jax.vmap(solve.run), jax.tree.map(lambda leaf: np.stack([leaf] * 8), solve.inputs)


def _under_grad(solve: Solve) -> tuple[Callable[..., Any], Any]:
    """The program returns the solution too, so it holds all of the solve alone."""

    def total(inputs: Any) -> tuple[jax.Array, jar.Solution]:
        sol = solve.run(inputs)
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves((sol.x, sol.value))), sol

    return jax.grad(total, has_aux=True), solve.inputs


FORMS: dict[str, Form] = {"alone and under grad": _under_grad, "under vmap": _under_vmap}


def _error(device: str, function: Callable[..., Any], inputs: Any) -> str | None:
    try:
        compilers.compiled(device, function, inputs)
    except Exception as error:
        return f"{type(error).__name__}: {str(error)[:1000]}"
    return None


def _culprits(entries: Sequence[Entry], error: str, device: str, form: Form) -> Iterator[str]:
    """The smallest groups of `entries` that still fail, found by halving."""
    middle = len(entries) // 2
    halves = (entries[:middle], entries[middle:]) if middle else ()
    errors = [_error(device, *form(solves.with_terms(half))) for half in halves]
    if not any(errors):
        yield f"{', '.join(entry.name for entry in entries)}: {error}"
    for half, own in zip(halves, errors, strict=True):
        if own:
            yield from _culprits(half, own, device, form)


def _report(what: str, error: str | None) -> bool:
    print(f"{'FAILED' if error else 'ok':8}{what}", flush=True)
    if error:
        print(error, file=sys.stderr, flush=True)
    return not error


def _compilations() -> Iterator[bool]:
    terms = f"all {len(ENTRIES)} terms"
    builders = {terms: functools.partial(solves.with_terms, ENTRIES), **solves.OTHERS}
    for name, build in builders.items():
        solve = build()
        for (how, form), device in itertools.product(FORMS.items(), compilers.DEVICES):
            error = _error(device, *form(solve))
            yield _report(f"{name}, {how}, {device}", error)
            if error and name == terms:
                print(*_culprits(ENTRIES, error, device, form), sep="\n", file=sys.stderr)


def _refusals() -> Iterator[bool]:
    for name, build in {"L1": solves.lasso, **solves.OTHERS}.items():
        run, inputs = build()
        with jax.enable_x64(True):
            said = _error(compilers.TPU, run, jax.tree.map(np.float64, inputs)) or "It compiled."
        error = None if "use float32" in said.lower() else said
        yield _report(f"{name} in float64 is refused, {compilers.TPU}", error)


def count_failures() -> int:
    return [*_compilations(), *_refusals()].count(False)
