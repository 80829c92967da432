"""Choosing hyperparameters and edges: cross-validation, search, stability and their logs."""

from ._logger import TensorBoardLogger
from ._search import BayesianSearch
from ._splits import MonteCarloCV
from ._stability import edge_stability

__all__ = ["BayesianSearch", "MonteCarloCV", "TensorBoardLogger", "edge_stability"]
