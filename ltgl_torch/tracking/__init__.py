"""The journal of a search, and TensorBoard logs. It imports `models`."""

from ._logger import TensorBoardLogger

__all__ = ["TensorBoardLogger"]
