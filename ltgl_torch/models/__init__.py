"""The scikit-learn estimators, their read-outs and their file. It imports `structure`."""

from ._automatic import AutoLTGL
from ._estimators import (
    GraphicalLasso,
    LatentGraphicalLasso,
    LatentTimeGraphicalLasso,
    TimeGraphicalLasso,
    load,
)
from ._path import fit_path

__all__ = [
    "AutoLTGL",
    "GraphicalLasso",
    "LatentGraphicalLasso",
    "LatentTimeGraphicalLasso",
    "TimeGraphicalLasso",
    "fit_path",
    "load",
]
