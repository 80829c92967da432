"""The Gaussian log-likelihood of held-out rows."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from ..data._interface import Moments, Rows, complete, require_groups
from ..penalties._interface import log_determinant


def centre_held_out(rows: Rows, location: np.ndarray, center: str) -> Rows:
    """Centre rows as a fit did."""
    if center != "group":
        return replace(rows, values=rows.values - location[rows.time_index])
    means = pd.DataFrame(rows.values).groupby(require_groups(rows)).transform("mean")
    return replace(rows, values=rows.values - means.to_numpy())


def mean_log_likelihood(precision: np.ndarray, centred: Moments | Rows) -> float:
    """Return the mean over rows of ``(logdet P_t - xᵀ P_t x - d log 2π) / 2``.

    A row with gaps has the marginal density of its other cells.
    """
    matrices = np.array(precision, dtype=np.float64)
    logs, size = log_determinant(torch.from_numpy(matrices)).numpy(), float(precision.shape[-1])
    if isinstance(centred, Moments):
        traces = np.einsum("tij,tij->t", centred.covariances, matrices)
        fit = np.average(logs - traces, weights=centred.n_samples)
    else:
        times = centred.time_index
        filled = complete(centred.values, times, matrices, np.ones(len(times)))
        fit = np.mean(logs[times] - filled.log_determinants - filled.distances)
        size -= np.isnan(centred.values).sum() / len(times)
    return float(fit - size * math.log(2 * math.pi)) / 2
