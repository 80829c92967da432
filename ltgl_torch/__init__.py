"""Networks that change over time under hidden factors, and the ADMM toolkit that infers them."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._moved import MovedModules

if TYPE_CHECKING:
    from .admm import ADMM, Callback, Problem, Result, Status, Term
    from .comparison import Comparison, compare
    from .constraints import Constraint, Variable
    from .models import (
        AutoLTGL,
        GraphicalLasso,
        LatentGraphicalLasso,
        LatentTimeGraphicalLasso,
        TimeGraphicalLasso,
        fit_path,
        load,
    )
    from .nn import LTGLLayer
    from .penalties import HardConstraint, Penalty, check_penalty
    from .regimes import RegimeLTGL
    from .selection import (
        BayesianSearch,
        ForwardCV,
        MonteCarloCV,
        TensorBoardLogger,
        detect_changes,
        edge_stability,
    )

__version__ = "0.2.0"
sys.meta_path.insert(0, MovedModules())

__all__ = [
    "ADMM",
    "AutoLTGL",
    "BayesianSearch",
    "Callback",
    "Comparison",
    "Constraint",
    "ForwardCV",
    "GraphicalLasso",
    "HardConstraint",
    "LTGLLayer",
    "LatentGraphicalLasso",
    "LatentTimeGraphicalLasso",
    "MonteCarloCV",
    "Penalty",
    "Problem",
    "RegimeLTGL",
    "Result",
    "Status",
    "TensorBoardLogger",
    "Term",
    "TimeGraphicalLasso",
    "Variable",
    "check_penalty",
    "compare",
    "detect_changes",
    "edge_stability",
    "fit_path",
    "load",
]

# Loaded on first use and from the bottom up, so that the toolkit needs no more than torch.
_LAYERS = (
    *("prox", "penalties", "constraints", "admm", "nn"),
    *("models", "changes", "regimes", "tracking", "selection", "comparison"),
)
_OTHER_PACKAGES = ("data", "datasets", "io", "report")


def __getattr__(name: str) -> Any:
    if name in _LAYERS + _OTHER_PACKAGES:
        return import_module(f".{name}", __name__)
    if name in __all__:
        for layer in _LAYERS:
            module = import_module(f".{layer}", __name__)
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
