"""What a path asks of a term: its multiples, and the least factor at which it holds x."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxadareg import prox
from jaxadareg._problem.dual_norm import lower_bound, steepest_direction
from jaxadareg._problem.objective import term_of
from jaxadareg.prox._multiples import multiple
from jaxadareg.prox._seminorms import seminorm_of
from tests.prox.catalogue import DCT, FALLING, PER_ROW, SIGNED, WEIGHTS, row_dct

G = SIGNED - SIGNED.mean(axis=0)
FREE = np.array([0.0, 1, 1])
UNEVEN = np.logspace(-6, 6, 12).reshape(4, 3)
# A term, a slope, and the dual norm in closed form.
DUALS = {
    "L1-uneven": (prox.L1(UNEVEN * WEIGHTS), UNEVEN * G, np.max(abs(G) / WEIGHTS)),
    "L1-nonnegative": (prox.L1(nonnegative=True), -abs(G) + np.eye(4, 3), 1 - min(abs(np.diag(G)))),
    "ElasticNet": (prox.ElasticNet(2 * FREE, FREE), G, abs(G[:, 1:]).max() / 2),
    "boxed": (prox.L1() + prox.Box(-np.inf, 0.0), G, -G.min()),
    "L2Norm": (prox.Translated(prox.Scaled(prox.L2Norm(), 2.0), 5.0), G, np.linalg.norm(G) / 2),
    "LInf": (prox.Conjugate(prox.L1Ball()), G, abs(G).sum()),
    "GroupL2": (prox.GroupL2(PER_ROW, axis=1), G, max(np.linalg.norm(G, axis=1) / PER_ROW)),
    "SparseGroup": (prox.SparseGroup(1.0, 2.0), np.ones((4, 3)), 1 / (1 + 2 / 12**0.5)),
    "SortedL1": (
        prox.SortedL1(FALLING),
        G,
        max(np.cumsum(np.sort(abs(G).ravel())[::-1]) / np.cumsum(FALLING)),
    ),
    "TV1D": (prox.TV1D(axis=0), G, abs(np.cumsum(G, axis=0)).max()),
    "Nuclear": (prox.Nuclear(), G, np.linalg.norm(G, 2)),
    "Orthogonal": (prox.Orthogonal(prox.L1(FREE), row_dct), G, abs(G @ DCT.T)[:, 1:].max()),
}


@pytest.mark.parametrize("name", DUALS)
def test_the_dual_norm(name):
    term, slope, expected = DUALS[name]

    def dual_norm(slope):
        norm = term_of(seminorm_of(term), slope)
        return lower_bound(norm, slope, steepest_direction(norm, slope))

    assert_allclose(jax.jit(dual_norm)(slope), expected, rtol=1e-10)


def test_a_multiple_has_the_prox_of_a_longer_step():
    parts = prox.ElasticNet(FREE, 2.0) + prox.Box(-0.5, 1.0), prox.SparseGroup(0.2, 0.3)
    parts += prox.Translated(prox.SquaredL2(), 1.0), prox.Huber(), prox.L1(np.inf), prox.L2Ball()
    term, x = prox.Separable(parts), (G,) * len(parts)
    moved = jax.jit(lambda factor, step: multiple(term, factor).prox(x, step))
    assert_allclose(moved(3.0, 0.1), jax.jit(term.prox)(x, 0.3), atol=1e-14)
    domains = np.clip(G, -0.5, 1), G, G, G, 0 * G, G / np.linalg.norm(G)
    assert_allclose(moved(0.0, 1.0), domains, atol=1e-14)
