"""Prox terms: penalties, sets and their calculus."""

from jaxadareg.prox._affine import Affine, Halfspace, Hyperplane
from jaxadareg.prox._balls import L1Ball, L2Ball, LInfBall, SecondOrderCone
from jaxadareg.prox._base import Term
from jaxadareg.prox._calculus import PlusLinear, PlusQuadratic, Scaled, Separable, Translated
from jaxadareg.prox._conjugate import Conjugate
from jaxadareg.prox._custom import Custom, from_jaxopt
from jaxadareg.prox._entropy import Entropy
from jaxadareg.prox._entrywise import L1, ElasticNet, SquaredL2, Zero
from jaxadareg.prox._groups import GroupL2, SparseGroup
from jaxadareg.prox._knapsack import BoxHyperplane
from jaxadareg.prox._losses import Hinge, Huber, LogBarrier
from jaxadareg.prox._matrices import LogDet, Nuclear, NuclearBall, PSDCone
from jaxadareg.prox._norms import L2Norm, LInf
from jaxadareg.prox._ordered import TV1D, Isotonic, SortedL1
from jaxadareg.prox._orthogonal import Orthogonal
from jaxadareg.prox._sets import Box, NonNegative
from jaxadareg.prox._simplex import Simplex

__all__ = [
    "L1",
    "TV1D",
    "Affine",
    "Box",
    "BoxHyperplane",
    "Conjugate",
    "Custom",
    "ElasticNet",
    "Entropy",
    "GroupL2",
    "Halfspace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "Isotonic",
    "L1Ball",
    "L2Ball",
    "L2Norm",
    "LInf",
    "LInfBall",
    "LogBarrier",
    "LogDet",
    "NonNegative",
    "Nuclear",
    "NuclearBall",
    "Orthogonal",
    "PSDCone",
    "PlusLinear",
    "PlusQuadratic",
    "Scaled",
    "SecondOrderCone",
    "Separable",
    "Simplex",
    "SortedL1",
    "SparseGroup",
    "SquaredL2",
    "Term",
    "Translated",
    "Zero",
    "from_jaxopt",
]
