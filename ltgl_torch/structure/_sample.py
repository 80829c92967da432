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
    skews: np.ndarray  # (d,): of the discrete variables; 0 for the others
    reliability: np.ndarray  # (d,): see `Noise`

    @classmethod
    def of(cls, moments: Moments, scale: np.ndarray) -> "Sample":
        noise = moments.noise
        assert noise is not None
        shares = np.ones((1, *noise.inflation.shape)) if noise.observed is None else noise.observed
        worth = shares / noise.inflation
        worth /= (shares.mean((1, 2), keepdims=True) / noise.typical_inflation).clip(1e-12)
        covariances = moments.covariances / np.outer(scale, scale)
        return cls(
            covariances,
            noise.effective_counts.clip(1e-6),
            shares,
            worth,
            noise.skews,
            noise.reliability,
        )

    @property
    def size(self) -> int:
        return self.covariances.shape[-1]

    def pooled(self) -> "Sample":
        """Return all rows as one time."""
        covariances, shares, worth = (
            np.average(x, 0, self.counts)[None] if len(x) > 1 else x
            for x in (self.covariances, self.shares, self.worth)
        )
        return Sample(
            covariances, self.counts.sum(keepdims=True), shares, worth, self.skews, self.reliability
        )


def tail_factor(skews: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Return the share of a correlation's z² that counts, if the product has this skewness.

    Two rare events coincide a Poisson number of times, whose upper tail is far heavier than a
    normal one. This is the ratio of the Poisson deviance to z², as in Bennett's inequality.
    """
    u = (skews * correlations).clip(1e-3)
    return 2 * ((1 + u) * np.log1p(u) - u) / u**2
