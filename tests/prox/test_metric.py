"""The prox with a step for each entry, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxadareg import prox
from jaxadareg.prox._metric import pooled, takes_weights, weighted_prox
from tests.prox.catalogue import ENTRIES
from tests.prox.support import Reference

WEIGHTED = [entry for entry in ENTRIES if takes_weights(entry.build(*entry.parameters))]


@pytest.mark.parametrize("entry", WEIGHTED, ids=lambda entry: entry.name)
def test_weighted_prox(entry):
    rng, term = np.random.default_rng(0), entry.build(*entry.parameters)
    x = 2 * rng.normal(size=entry.shape)
    weights = np.asarray(pooled(term, 2.0 ** rng.integers(0, 4, entry.shape))) ** 2
    model = Reference(lambda u: entry.model(u, *entry.parameters), entry.shape)
    distance = cp.sum_squares(cp.multiply(weights**-0.5, model.u - x)) / 2
    cp.Problem(cp.Minimize(0.1 * model.penalty + distance), model.constraints).solve(
        cp.SCS, eps=1e-10
    )
    assert_allclose(weighted_prox(term, x, 0.1, weights), model.u.value, atol=1e-5)


def test_a_group_or_an_opaque_block_shares_its_least_scale():
    scales = {
        "groups": np.array([1.0, 4, 8, 2]),
        "ball": np.array([4.0, 2]),
        "free": np.arange(2.0),
    }
    groups = prox.GroupL2(1.0, groups=np.array([0, 0, 1, 1]))
    shared = pooled(prox.Separable({"groups": groups, "ball": prox.L2Ball(), "free": None}), scales)
    assert {name: list(leaf) for name, leaf in shared.items()} == {
        "groups": [1, 1, 2, 2],
        "ball": [2, 2],
        "free": [0, 1],
    }


def test_a_subclass_keeps_a_scalar_step():
    class Own(prox.L1):
        pass

    assert takes_weights(prox.L1())
    assert not takes_weights(Own())
