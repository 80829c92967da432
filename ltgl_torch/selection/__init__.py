"""Choosing hyperparameters and edges: cross-validation, search, stability, tests and logs."""

from ._changes import detect_changes
from ._logger import TensorBoardLogger
from ._search import BayesianSearch
from ._splits import ForwardCV, MonteCarloCV
from ._stability import edge_stability

__all__ = [
    "BayesianSearch",
    "ForwardCV",
    "MonteCarloCV",
    "TensorBoardLogger",
    "detect_changes",
    "edge_stability",
]
