"""Permutation tests of whether, when and how a series changed. It imports `models`."""

from ._detect import detect_changes

__all__ = ["detect_changes"]
