"""Networks that change over time under hidden factors, and the ADMM toolkit that infers them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .admm import ADMM, Callback, Problem, Result, Status, Term
from .constraints import Constraint, Variable
from .penalties import HardConstraint, Penalty, check_penalty

if TYPE_CHECKING:
    from .models import (
        GraphicalLasso,
        LatentGraphicalLasso,
        LatentTimeGraphicalLasso,
        TimeGraphicalLasso,
        load,
    )
    from .selection import BayesianSearch, MonteCarloCV, TensorBoardLogger, edge_stability

__version__ = "0.1.0"

__all__ = [
    "ADMM",
    "BayesianSearch",
    "Callback",
    "Constraint",
    "GraphicalLasso",
    "HardConstraint",
    "LatentGraphicalLasso",
    "LatentTimeGraphicalLasso",
    "MonteCarloCV",
    "Penalty",
    "Problem",
    "Result",
    "Status",
    "TensorBoardLogger",
    "Term",
    "TimeGraphicalLasso",
    "Variable",
    "check_penalty",
    "edge_stability",
    "load",
]

# Loaded on first use, so that the toolkit alone needs no more than torch.
_UPPER_LAYERS = ("data", "models", "selection", "report")


def __getattr__(name: str) -> Any:
    if name in _UPPER_LAYERS:
        return import_module(f".{name}", __name__)
    if name in __all__:
        for layer in _UPPER_LAYERS:
            module = import_module(f".{layer}", __name__)
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
