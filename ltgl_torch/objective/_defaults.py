"""Default weights: about the size of the sampling noise, in the data's own units."""

import math

import numpy as np
import torch

from ..penalties import HardConstraint, Penalty
from ..prox._tensors import symmetrize

# A temporal penalty of the default strength shares information between about this many times.
_POOLED_TIMES = 3
# The largest eigenvalue of the noise is near 2 sqrt(d / n); the margin keeps it out of L.
_TAU_FACTOR = 3.0
_ALPHA_FACTOR = 0.9


def typical_variance(covariances: np.ndarray) -> float:
    """Return the geometric mean of the variables' mean variances."""
    return float(np.exp(np.log(np.diagonal(covariances, 0, 1, 2).mean(0)).mean()))


def pooled_samples(n_samples: np.ndarray, is_coupled: bool) -> float:
    """Return how many rows inform one time's estimate."""
    return float(n_samples.mean()) * (min(len(n_samples), _POOLED_TIMES) if is_coupled else 1)


def default_alpha(variance: float, size: int, samples: float) -> float:
    """Return the size of the larger noise entries in a row of the covariance."""
    return _ALPHA_FACTOR * variance * min(math.sqrt(2 * math.log(max(size, 2)) / samples), 0.5)


def default_tau(variance: float, size: int, samples: float) -> float:
    """Return a little more than the noise's largest eigenvalue."""
    return _TAU_FACTOR * variance * math.sqrt(size / samples)


def default_drift(
    penalty: Penalty, variance: float, unit: float, size: int, samples: float
) -> float:
    """Return the weight at which a change as large as the noise costs what it gains in likelihood.

    Asking the penalty for its value makes this suit any penalty, whatever its degree. ``unit`` is
    the size of the matrices' entries.
    """
    if isinstance(penalty, HardConstraint):
        return 1.0
    generator = torch.Generator("cpu").manual_seed(0)
    noise = torch.randn((2, size, size), generator=generator, dtype=torch.float64, device="cpu")
    change = symmetrize(noise) * math.sqrt(2 / samples) * unit
    with torch.no_grad():
        cost = float((penalty(change) - penalty(torch.zeros_like(change))).sum())
    gain = variance / unit * float(change.square().sum())
    return gain / cost if 0 < cost < math.inf else variance
