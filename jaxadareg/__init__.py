"""Fast, differentiable proximal solvers for JAX, with nothing to tune."""

from jaxadareg import prox
from jaxadareg._api import old_names as _old_names
from jaxadareg._api.minimize import minimize
from jaxadareg._api.optax import as_optax
from jaxadareg._api.path import path
from jaxadareg._api.plot import plot_history
from jaxadareg._api.solution import Solution
from jaxadareg._api.solvers import AdaAPG, AdaReg, RAdaAPG
from jaxadareg._problem.composite import Composite, total_variation
from jaxadareg._problem.linear_model import LinearModel
from jaxadareg._problem.problem import Problem
from jaxadareg._stop.request import Status

__all__ = [
    "AdaAPG",
    "AdaReg",
    "Composite",
    "LinearModel",
    "Problem",
    "RAdaAPG",
    "Solution",
    "Status",
    "as_optax",
    "minimize",
    "path",
    "plot_history",
    "prox",
    "total_variation",
]

_old_names.restore()
