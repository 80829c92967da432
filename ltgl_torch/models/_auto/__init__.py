"""The estimator that needs no weights. Each round proposes a structure, then fits it."""

from .estimator import AutoLTGL

__all__ = ["AutoLTGL"]
