"""Every term beside a CVXPY model of the same function.

A model maps a CVXPY variable and the term's parameters to an expression, a list of constraints, or
a pair of both.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.scipy.fft import dct

from jaxadareg import prox


@dataclass(frozen=True)
class Entry:
    name: str
    build: Callable
    parameters: tuple
    model: Callable
    traits: str = ""
    shape: tuple = (4, 3)

    def has(self, trait):
        """`complex`: takes complex x. `separable`: acts entry by entry. `polyhedral`: the prox's
        Jacobian is a projection. `flat`: takes x split into leaves, if parameters are scalars."""
        return trait in self.traits.split()


_rng = np.random.default_rng(0)
WEIGHTS = _rng.uniform(0.2, 1.5, (4, 3))
SIGNED = _rng.normal(size=(4, 3))
PER_ROW = np.array([0.4, 1.1, 2.3, 0.7])
IDS = np.array([[2, 0, 1], [1, 1, 0], [3, 2, 0], [0, 3, 3]])
FALLING = np.linspace(1.6, 0.1, 12)
MIXING = np.array([[1.0, 0.0], [0.0, 1.0], [2.0, -3.0]])
EQUATIONS = _rng.normal(size=(2, 12))
SKEW = _rng.normal(size=(12, 12)) / 3
DCT = scipy.fft.dct(np.eye(3), norm="ortho", axis=0)


def flat(u):
    return cp.vec(u, order="C")


def l1(u, weight=1.0):
    return cp.sum(cp.multiply(weight, cp.abs(u)))


def row_norms(u, p=2):
    return cp.hstack([cp.norm(row, p) for row in u])


def by_id(u, weights):
    return sum(w * cp.norm(flat(u)[np.flatnonzero(g == IDS)]) for g, w in enumerate(weights))


def sorted_l1(u, weights):
    drops = -np.diff(weights, append=0)
    return sum(drop * cp.sum_largest(cp.abs(flat(u)), k + 1) for k, drop in enumerate(drops))


def inner(a, u):
    product = cp.sum(cp.multiply(np.conj(a), u))
    return cp.real(product) if product.is_complex() else product


def rotation(generator):
    """Cayley's transform, so that a perturbed parameter still gives an orthogonal matrix."""
    xp = np if isinstance(generator, np.ndarray) else jnp
    skew, eye = generator - generator.T, np.eye(12, dtype=generator.dtype)
    return xp.linalg.solve(eye + skew, eye - skew)


def redundant_affine(A, b):
    mixing = MIXING.astype(A.dtype)
    return prox.Affine(mixing @ A, mixing @ b)


def prox_ridge(x, l2reg, scaling=1.0):
    return x / (1 + scaling * l2reg).astype(x.dtype)


def ridge_value(x, l2reg=1.0):
    return l2reg * jnp.sum(jnp.abs(x) ** 2) / 2


def unit_ridge(x, step):
    return x / jnp.asarray(1 + step, x.dtype)


def row_dct(x):
    return dct(x, norm="ortho")


PENALTIES = [
    Entry("Zero", prox.Zero, (), lambda u: 0 * l1(u), "complex separable polyhedral flat"),
    Entry("L1", prox.L1, (0.7,), l1, "complex separable polyhedral flat"),
    Entry(
        "L1-nonnegative",
        lambda w: prox.L1(w, nonnegative=True),
        (WEIGHTS,),
        lambda u, w: (l1(u, w), [u >= 0]),
        "separable polyhedral",
    ),
    Entry(
        "ElasticNet",
        prox.ElasticNet,
        (0.7, 1.3),
        lambda u, a, b: l1(u, a) + b * cp.sum_squares(u) / 2,
        "complex separable flat",
    ),
    Entry(
        "SquaredL2",
        prox.SquaredL2,
        (1.3,),
        lambda u, w: w * cp.sum_squares(u) / 2,
        "complex separable flat",
    ),
    Entry("L2Norm", prox.L2Norm, (1.7,), lambda u, w: w * cp.norm(flat(u)), "complex flat"),
    Entry("LInf", prox.LInf, (2.0,), lambda u, w: w * cp.max(cp.abs(u)), "complex polyhedral flat"),
    Entry(
        "GroupL2",
        lambda w: prox.GroupL2(w, axis=1),
        (PER_ROW,),
        lambda u, w: w @ row_norms(u),
        "complex",
    ),
    Entry(
        "GroupL2-ids-nonnegative",
        lambda w: prox.GroupL2(w, groups=IDS, nonnegative=True),
        (PER_ROW,),
        lambda u, w: (by_id(u, w), [u >= 0]),
    ),
    Entry(
        "SparseGroup",
        lambda a, w: prox.SparseGroup(a, w, groups=IDS),
        (0.3, PER_ROW),
        lambda u, a, w: l1(u, a) + by_id(u, w),
        "complex",
    ),
    Entry("SortedL1", prox.SortedL1, (FALLING,), sorted_l1, "complex polyhedral flat"),
    Entry(
        "TV1D",
        lambda w: prox.TV1D(w, axis=0),
        (WEIGHTS[:3],),
        lambda u, w: l1(cp.diff(u, axis=0), w),
        "polyhedral",
    ),
    Entry("Nuclear", prox.Nuclear, (1.5,), lambda u, w: w * cp.normNuc(u), "complex"),
    Entry(
        "Huber",
        prox.Huber,
        (1.3, 0.6),
        lambda u, w, delta: w * cp.sum(cp.huber(cp.abs(u), delta)) / 2,
        "complex separable flat",
    ),
    Entry(
        "Hinge",
        prox.Hinge,
        (0.8, SIGNED),
        lambda u, w, y: w * cp.sum(cp.pos(1 - cp.multiply(y, u))),
        "separable polyhedral",
    ),
    Entry(
        "LogBarrier", prox.LogBarrier, (0.8,), lambda u, w: -w * cp.sum(cp.log(u)), "separable flat"
    ),
    Entry("Entropy", prox.Entropy, (0.8,), lambda u, w: -w * cp.sum(cp.entr(u)), "separable flat"),
    # Moved, since at a singular matrix rounding decides between ∞ and a finite value.
    Entry(
        "LogDet",
        lambda w: prox.Translated(prox.LogDet(w), 1.5),
        (0.8,),
        lambda u, w: (-w * cp.log_det(u - 1.5), [u == u.H]),
        "complex",
        (3, 3),
    ),
    Entry(
        "Box-plus-L1",
        lambda w, lower: prox.L1(w) + prox.Box(lower, 0.9),
        (WEIGHTS, SIGNED / 4 - 0.3),
        lambda u, w, lower: (l1(u, w), [u >= lower, u <= 0.9]),
        "separable polyhedral",
    ),
]

SETS = [
    Entry(
        "Box",
        prox.Box,
        (-WEIGHTS, 1.0),
        lambda u, lower, upper: [lower <= u, u <= upper],
        "separable polyhedral",
    ),
    Entry("NonNegative", prox.NonNegative, (), lambda u: [u >= 0], "separable polyhedral flat"),
    Entry(
        "Simplex",
        prox.Simplex,
        (2.0,),
        lambda u, total: [u >= 0, cp.sum(u) == total],
        "polyhedral flat",
    ),
    Entry(
        "Simplex-axis",
        lambda total: prox.Simplex(total, axis=1),
        (PER_ROW,),
        lambda u, total: [u >= 0, cp.sum(u, axis=1) == total],
        "polyhedral",
    ),
    Entry("L1Ball", prox.L1Ball, (3.0,), lambda u, r: [l1(u) <= r], "complex polyhedral flat"),
    Entry(
        "L2Ball",
        lambda r: prox.L2Ball(r, axis=1),
        (PER_ROW,),
        lambda u, r: [row_norms(u) <= r],
        "complex",
    ),
    Entry(
        "LInfBall",
        prox.LInfBall,
        (1.0,),
        lambda u, r: [cp.abs(u) <= r],
        "complex separable polyhedral flat",
    ),
    Entry(
        "Halfspace",
        prox.Halfspace,
        (SIGNED, 0.3),
        lambda u, a, b: [inner(a, u) <= b],
        "complex polyhedral",
    ),
    Entry(
        "Hyperplane",
        prox.Hyperplane,
        (2.0, 0.3),
        lambda u, a, b: [inner(a, u) == b],
        "complex polyhedral flat",
    ),
    Entry(
        "Affine",
        redundant_affine,
        (EQUATIONS, np.array([0.5, -1.0])),
        lambda u, A, b: [A @ flat(u) == b],
        "complex polyhedral flat",
    ),
    Entry(
        "BoxHyperplane",
        prox.BoxHyperplane,
        (0.0, WEIGHTS, SIGNED, 0.3),
        lambda u, lower, upper, a, b: [lower <= u, u <= upper, inner(a, u) == b],
        "polyhedral",
    ),
    Entry("SecondOrderCone", prox.SecondOrderCone, (), lambda u: [row_norms(u[:, 1:]) <= u[:, 0]]),
    Entry("PSDCone", prox.PSDCone, (), lambda u: [u == u.H, u >> 0], "complex", (3, 3)),
    Entry(
        "NuclearBall",
        prox.NuclearBall,
        (2.5,),
        lambda u, r: [cp.normNuc(u) <= r],
        "complex",
        (3, 4),
    ),
    Entry("Isotonic", prox.Isotonic, (), lambda u: [cp.diff(u) >= 0], "polyhedral", (12,)),
]

CALCULUS = [
    Entry("Separable", lambda w: prox.Separable(prox.L1(w)), (0.7,), l1, "separable flat"),
    Entry(
        "Scaled",
        lambda c: prox.Scaled(prox.L1(0.5), c),
        (1.7,),
        lambda u, c: l1(u, 0.5 * c),
        "separable flat",
    ),
    Entry(
        "Translated",
        lambda shift: prox.Translated(prox.L1Ball(0.9), shift),
        (10 * SIGNED,),
        lambda u, shift: [l1(u - shift) <= 0.9],
    ),
    Entry(
        "PlusLinear",
        lambda slope: prox.PlusLinear(prox.LInfBall(), slope),
        (SIGNED,),
        lambda u, slope: (inner(slope, u), [cp.abs(u) <= 1]),
        "complex separable",
    ),
    Entry(
        "PlusQuadratic",
        lambda w, center: prox.PlusQuadratic(prox.L1(0.5), w, center),
        (2.5, SIGNED),
        lambda u, w, center: l1(u, 0.5) + w * cp.sum_squares(u - center) / 2,
        "complex separable",
    ),
    Entry(
        "Conjugate",
        lambda w: prox.Conjugate(prox.ElasticNet(w, 2.0)),
        (0.7,),
        lambda u, w: cp.sum_squares(cp.pos(cp.abs(u) - w)) / 4,
        "complex separable flat",
    ),
    Entry(
        "Orthogonal",
        lambda w: prox.Orthogonal(prox.L1(w), row_dct),
        (0.7,),
        lambda u, w: l1(u @ DCT.T, w),
        "polyhedral",
    ),
    Entry(
        "Orthogonal-matrix",
        lambda generator: prox.Orthogonal(prox.NonNegative(), rotation(generator)),
        (SKEW,),
        lambda u, generator: [rotation(generator) @ flat(u) >= 0],
        "flat",
    ),
    Entry(
        "Custom", lambda: prox.Custom(unit_ridge, ridge_value), (), lambda u: cp.sum_squares(u) / 2
    ),
    Entry(
        "from_jaxopt",
        lambda w: prox.from_jaxopt(prox_ridge, w, ridge_value),
        (1.3,),
        lambda u, w: w * cp.sum_squares(u) / 2,
    ),
]

ENTRIES = PENALTIES + SETS + CALCULUS
