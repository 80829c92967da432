"""LTGL and its special cases, as scikit-learn estimators."""

from ._auto import AutoLTGL
from ._estimators import (
    GraphicalLasso,
    LatentGraphicalLasso,
    LatentTimeGraphicalLasso,
    TimeGraphicalLasso,
    load,
)

__all__ = [
    "AutoLTGL",
    "GraphicalLasso",
    "LatentGraphicalLasso",
    "LatentTimeGraphicalLasso",
    "TimeGraphicalLasso",
    "load",
]
