"""The solver as a layer of a neural network. It imports `admm`."""

from ._layer import LTGLLayer

__all__ = ["LTGLLayer"]
