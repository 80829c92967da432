"""Covariances in the units of the fit, with what each entry of them is worth."""

from dataclasses import dataclass

import numpy as np

from ..covariance._moments import Moments


@dataclass(frozen=True)
class Sample:
    """All that a round needs of the data."""

    covariances: np.ndarray  # (T, d, d)
    counts: np.ndarray  # (T,): independent rows, for a typical entry
    shares: np.ndarray  # (1 or T, d, d): of rows that have both variables
    worth: np.ndarray  # (1 or T, d, d): each entry's independent rows, over `counts`

    @classmethod
    def of(cls, moments: Moments, scale: np.ndarray) -> "Sample":
        noise = moments.noise
        assert noise is not None
        shares = np.ones((1, *noise.inflation.shape)) if noise.observed is None else noise.observed
        worth = shares / noise.inflation
        worth /= (shares.mean((1, 2), keepdims=True) / noise.inflation.mean()).clip(1e-12)
        covariances = moments.covariances / np.outer(scale, scale)
        return cls(covariances, noise.effective_counts.clip(1e-6), shares, worth)

    @property
    def size(self) -> int:
        return self.covariances.shape[-1]

    def pooled(self) -> "Sample":
        """Return all rows as one time."""
        covariances, shares, worth = (
            np.average(x, 0, self.counts)[None] if len(x) > 1 else x
            for x in (self.covariances, self.shares, self.worth)
        )
        return Sample(covariances, self.counts.sum(keepdims=True), shares, worth)
