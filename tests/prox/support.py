"""What the prox tests share."""

import cvxpy as cp
import jax
import numpy as np


@jax.jit
def prox_and_value(term, x, step=1.0):
    u = term.prox(x, step)
    return u, term(u) if term.has_value else None


def prox_of(term, x, step=1.0):
    return prox_and_value(term, x, step)[0]


class Reference:
    """The prox and value of a CVXPY model."""

    def __init__(self, model, shape, is_complex=False):
        self.u = cp.Variable(shape, complex=is_complex)
        parts = model(self.u)
        if not isinstance(parts, tuple):
            parts = (cp.Constant(0), parts) if isinstance(parts, list) else (parts, [])
        self.penalty, self.constraints = parts
        self.x = cp.Parameter(shape, complex=is_complex)
        self.step = cp.Parameter(nonneg=True)
        objective = self.step * self.penalty + cp.sum_squares(self.u - self.x) / 2
        self.problem = cp.Problem(cp.Minimize(objective), self.constraints)

    def prox(self, x, step):
        self.x.value, self.step.value = x, step
        # Interior-point solvers reach only the square root of their tolerance at ties.
        self.problem.solve(cp.SCS, eps=1e-10, warm_start=False)
        return self.u.value

    def value(self, x):
        self.u.value = np.asarray(x)
        with np.errstate(all="ignore"):
            if any(np.max(constraint.violation()) > 1e-9 for constraint in self.constraints):
                return np.inf
            return np.nan_to_num(self.penalty.value, nan=np.inf, posinf=np.inf)
