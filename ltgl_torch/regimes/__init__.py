"""Recurring regimes in one long recording: a hidden Markov model over `AutoLTGL`'s networks."""

from ._estimator import RegimeLTGL

__all__ = ["RegimeLTGL"]
