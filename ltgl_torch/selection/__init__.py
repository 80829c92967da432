"""Cross-validation, hyperparameter search and stability selection. It imports `tracking`."""

from ..changes import detect_changes
from ..tracking import TensorBoardLogger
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
