"""Solutions of ℓ1 models in float64, which are checked by their optimality conditions."""

from typing import Any

import numpy as np
from scipy.special import expit


def from_guess(is_logistic: bool, A: Any, b: Any, weight: float, guess: Any) -> np.ndarray:
    """Newton's method on a support, which changes until the conditions hold."""
    x, signs = np.array(guess, float), np.sign(guess)
    for _ in range(100):
        z = A @ x
        slopes, bends = (-b * expit(-b * z), expit(z) * expit(-z)) if is_logistic else (z - b, 1)
        grad = A.T @ slopes / len(b)
        misses = np.where(signs != 0, np.abs(grad + weight * signs), np.abs(grad) - weight)
        if misses.max() <= 1e-7 * weight:
            return x
        worst = misses.argmax()
        signs[worst] = signs[worst] or -np.sign(grad[worst])
        on = np.flatnonzero(signs)
        hessian = (A[:, on].T * bends) @ A[:, on] / len(b)
        move = -np.linalg.solve(hessian, grad[on] + weight * signs[on])
        crosses = signs[on] * (x[on] + move) < 0
        reach = np.where(crosses, -x[on] / np.where(crosses, move, 1), 1)
        x[on] += reach.min() * move
        if crosses.any():
            x[on[reach.argmin()]] = signs[on[reach.argmin()]] = 0
    raise ArithmeticError("a guess is too far from its solution")
