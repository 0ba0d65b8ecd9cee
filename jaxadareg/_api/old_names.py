"""The private names that stored pickles and a released notebook still use."""

import sys
import types

from jaxadareg._api import formats
from jaxadareg._api.optax import ProximalState
from jaxadareg._api.solution import Solution
from jaxadareg._api.solvers import AdaAPG, AdaReg, RAdaAPG
from jaxadareg._problem import composite, linear_model, point, problem
from jaxadareg._run import history
from jaxadareg._solvers.paper import bounds
from jaxadareg._solvers.shortcuts import memory
from jaxadareg._stop import request

_MODULES = {
    "_core.composite": composite,
    "_core.linear_model": linear_model,
    "_core.point": point,
    "_core.problem": problem,
    "_driver.history": history,
    "_driver.solution": request,
    "_solvers.shortcuts.shortcut": memory,
    "solvers.bounds": bounds,
}
_CLASSES: dict[str, list[type]] = {
    "_optax": [ProximalState],
    "_problem": [problem.Problem],
    "_solution": [Solution, request.Status],
    "_solvers.adareg": [AdaReg],
    "_solvers.paper.adaapg": [AdaAPG],
    "_solvers.paper.radaapg": [RAdaAPG],
    "solvers.adaapg": [AdaAPG],
    "solvers.adareg": [AdaReg],
    "solvers.radaapg": [RAdaAPG],
}


def restore() -> None:
    members = {f"{path}.{kind.__name__}": kind for path in _CLASSES for kind in _CLASSES[path]}
    for path, member in (members | formats.FORMAT_1 | {"solvers.bounds": bounds}).items():
        module, _, name = f"jaxadareg.{path}".rpartition(".")
        setattr(sys.modules.setdefault(module, types.ModuleType(module)), name, member)
    sys.modules.update({f"jaxadareg.{path}": module for path, module in _MODULES.items()})
