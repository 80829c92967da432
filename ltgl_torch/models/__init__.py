"""LTGL and its special cases, as scikit-learn estimators."""

from ._estimators import (
    GraphicalLasso,
    LatentGraphicalLasso,
    LatentTimeGraphicalLasso,
    TimeGraphicalLasso,
    load,
)

__all__ = [
    "GraphicalLasso",
    "LatentGraphicalLasso",
    "LatentTimeGraphicalLasso",
    "TimeGraphicalLasso",
    "load",
]
