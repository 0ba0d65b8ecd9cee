"""What to write in place of JAXopt's keywords."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_INSTEAD = {
    "tol": "atol, or leave it out to have x itself judged",
    "maxiter": "max_evals, which counts the calls of fun",
    "init_params": "x0",
    "projection": "prox, with a term such as prox.Box(lower, upper)",
    "hyperparams_prox": "a term that holds them, such as prox.from_jaxopt(function, hyperparams)",
    "hyperparams_proj": "a term that holds them, such as prox.Box(lower, upper)",
    "verbose": "progress=True",
}


def explaining_keywords(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        advice = [f"For {name}, use {_INSTEAD[name]}." for name in keywords if name in _INSTEAD]
        if advice:
            raise TypeError(" ".join([f"{function.__name__} has no keywords of JAXopt.", *advice]))
        return function(*args, **keywords)

    return checked
