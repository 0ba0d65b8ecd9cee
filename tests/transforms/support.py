"""What the tests of transformations share."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxadareg._jax.jaxprs import inner_jaxprs


def squares(x, A, b):
    return jnp.sum((A @ x.reshape(-1) - b) ** 2) / 2


def relative_error(found, expected):
    found, expected = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (found, expected)
    )
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def central_difference(function, point, direction, step=1e-5):
    ahead, behind = (
        function(jax.tree.map(lambda p, d, h=h: p + h * d, point, direction)) for h in (step, -step)
    )
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), ahead, behind)


def both_modes(solve, point):
    """The `Solution` that `solve` returns second, and the JVP and VJP of what it returns first."""
    _, forward, sol = jax.linearize(solve, point, has_aux=True)
    return sol, forward, lambda cotangent: jax.linear_transpose(forward, point)(cotangent)[0]


def lasso_slope(A, x):
    """The derivative in the weight of the lasso's solution `x`, from the closed form."""
    on, slope = np.flatnonzero(x), np.zeros(len(x))
    slope[on] = -np.linalg.solve(A[:, on].T @ A[:, on], np.sign(np.asarray(x)[on]))
    return slope


def equations(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from equations(inner)
