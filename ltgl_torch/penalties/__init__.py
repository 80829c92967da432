"""Convex functions of matrix stacks, each with its value and its proximal operator."""

from ..prox._interface import LocalProx
from ._base import HardConstraint, Penalty
from ._check import PenaltyError, check_penalty
from ._edges import EdgeSign, FusedLasso, GroupLasso, OffDiagonalL1
from ._names import get_penalty
from ._spectral import GaussianLoss, PSDTrace
from ._temporal import L1, L2, Frobenius, Laplacian, LInf, Node, OffDiagonal, VariableGroups
from ._weighted import WeightedL1, WeightedTrace

__all__ = [
    "L1",
    "L2",
    "EdgeSign",
    "Frobenius",
    "FusedLasso",
    "GaussianLoss",
    "GroupLasso",
    "HardConstraint",
    "LInf",
    "Laplacian",
    "LocalProx",
    "Node",
    "OffDiagonal",
    "OffDiagonalL1",
    "PSDTrace",
    "Penalty",
    "PenaltyError",
    "VariableGroups",
    "WeightedL1",
    "WeightedTrace",
    "check_penalty",
    "get_penalty",
]
