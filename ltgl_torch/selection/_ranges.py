"""Ranges for the four weights, from the data and the penalties."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.linalg import eigvalsh

from ..covariance._moments import Moments
from ..objective._defaults import typical_variance
from ..objective._preset import Objective
from ..objective._settings import resolve
from ..penalties import Penalty

# How far a range reaches from the default weight, which is about the size of the noise. Holding
# a series still takes more the longer it is, so the upper reach is multiplied by √T.
_BELOW, _ABOVE = 20.0, 10.0


class Range(NamedTuple):
    """A log-uniform range, and the value to try first."""

    low: float
    high: float
    start: float

    def value(self, position: float) -> float:
        """Map [0, 1] onto the range."""
        return min(self.low * (self.high / self.low) ** position, self.high)

    def position(self, value: float) -> float:
        """Invert `value`, clipping to the range."""
        return min(max(math.log(value / self.low) / math.log(self.high / self.low), 0.0), 1.0)


def data_ranges(params: Mapping[str, Any], moments: Moments) -> dict[str, Range]:
    """Return a range for each weight that is None and has an effect, in the units of the fit."""
    resolved = resolve(params, moments)
    objective = resolved.objective
    defaults = {name: w for name, w in resolved.weights.items() if params[name] is None}
    weighted = moments.covariances * objective.weights[:, None, None]
    weighted *= 1 - np.eye(weighted.shape[-1])
    ranges = {}
    if "alpha" in defaults:
        ranges["alpha"] = _up_to(_emptying_alpha(weighted, objective, defaults), defaults["alpha"])
    if "tau" in defaults:
        # With an empty graph, L = 0 is optimal once τ I ⪰ w (S - diag S).
        span = _up_to(float(eigvalsh(torch.from_numpy(weighted)).max()), defaults["tau"])
        ranges["tau"] = span._replace(low=min(_pooled_noise(moments, objective), span.start / 2))
    for name, drift in (("beta", objective.drift), ("eta", objective.latent_drift)):
        if name in defaults and drift is not None:
            default, degree = defaults[name], _degree(drift.penalty, weighted.shape[-1])
            reach = (_ABOVE * math.sqrt(len(weighted))) ** degree
            ranges[name] = Range(default / _BELOW, default * reach, default)
    return ranges


def _emptying_alpha(weighted: np.ndarray, objective: Objective, defaults: dict[str, Any]) -> float:
    """Return the α at which no penalised entry of the covariance exceeds its weight."""
    factors = objective.alpha / defaults["alpha"]
    return float((np.abs(weighted) / np.where(factors > 0, factors, np.inf)).max())


def _pooled_noise(moments: Moments, objective: Objective) -> float:
    """Return the largest eigenvalue of the sampling noise, with all times pooled.

    Below this τ, L takes up noise and edges alike. The likelihood sees only Θ - L and would not
    object, but the graph would lose its meaning.
    """
    share = moments.covariances.shape[-1] / moments.n_samples.sum()
    scale = objective.weights.mean() * typical_variance(moments.covariances)
    return float(2 * scale * math.sqrt(share))


def _up_to(limit: float, default: float) -> Range:
    high = limit if limit > 0 else default
    start = min(default, high / 2)
    return Range(start / _BELOW, high, start)


def _degree(penalty: Penalty, size: int) -> float:
    """Return p, if the penalty grows like ``‖x‖^p``: a square needs a far larger weight to fuse."""
    probe = 1 + torch.eye(size, dtype=torch.float64, device="cpu").expand(2, -1, -1)
    with torch.no_grad():
        zero, once, twice = (float(penalty(k * probe).sum()) for k in (0, 1, 2))
    if not zero < once < twice < math.inf:
        return 1.0
    return min(max(math.log2((twice - zero) / (once - zero)), 1.0), 2.0)
