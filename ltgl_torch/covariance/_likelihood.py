"""The Gaussian log-likelihood of held-out rows."""

import math

import numpy as np
import torch

from ..inputs._rows import Rows
from ..penalties._spectral import log_determinant
from ._gaps import complete
from ._moments import Moments


def log_likelihoods(precision: np.ndarray, centred: Rows) -> np.ndarray:
    """Return each row's ``(logdet P_t - xᵀ P_t x - d log 2π) / 2``.

    A row with gaps has the marginal density of its other cells.
    """
    matrices, times = np.array(precision, dtype=np.float64), centred.time_index
    logs = log_determinant(torch.from_numpy(matrices)).numpy()
    filled = complete(centred.values, times, matrices, np.ones(len(times)))
    constants = (~np.isnan(centred.values)).sum(1) * math.log(2 * math.pi)
    return (logs[times] - filled.log_determinants - filled.distances - constants) / 2


def mean_log_likelihood(precision: np.ndarray, moments: Moments) -> float:
    """Return the mean of those, from the rows' covariances."""
    matrices = np.array(precision, dtype=np.float64)
    logs = log_determinant(torch.from_numpy(matrices)).numpy()
    traces = np.einsum("tij,tij->t", moments.covariances, matrices)
    fit = np.average(logs - traces, weights=moments.n_samples)
    return float(fit - precision.shape[-1] * math.log(2 * math.pi)) / 2
