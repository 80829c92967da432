"""A test of whether, when and how a series changed."""

from .detect import detect_changes

__all__ = ["detect_changes"]
