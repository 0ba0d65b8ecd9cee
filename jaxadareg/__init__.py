"""Fast, differentiable proximal solvers for JAX, with nothing to tune."""

from jaxadareg import prox
from jaxadareg._api.minimize import minimize
from jaxadareg._api.optax import as_optax
from jaxadareg._api.plot import plot_history
from jaxadareg._core.composite import Composite, total_variation
from jaxadareg._core.linear_model import LinearModel
from jaxadareg._core.problem import Problem
from jaxadareg._driver.solution import Solution, Status
from jaxadareg._solvers.adareg import AdaReg
from jaxadareg._solvers.paper.adaapg import AdaAPG
from jaxadareg._solvers.paper.radaapg import RAdaAPG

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
    "plot_history",
    "prox",
    "total_variation",
]
