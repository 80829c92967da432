"""The log-likelihood of held-out rows."""

import math

import numpy as np
import torch
from scipy.special import gammaln

from ..inputs._rows import Rows
from ..penalties._spectral import log_determinant
from ._completion import complete
from ._moments import Moments
from ._tails import variance_over_scatter


def log_likelihoods(precision: np.ndarray, centred: Rows, nu: float = math.inf) -> np.ndarray:
    """Return each row's Gaussian or Student-t log-density, given its inverse covariance.

    A row with gaps has the marginal density of its other cells.
    """
    matrices, times = np.array(precision, dtype=np.float64), centred.time_index
    logs = log_determinant(torch.from_numpy(matrices)).numpy()
    filled = complete(centred.values, times, matrices)
    distances = filled.distances.numpy()
    sizes, logs = (~np.isnan(centred.values)).sum(1), logs[times] - filled.log_determinants.numpy()
    if math.isinf(nu):
        return (logs - distances - sizes * math.log(2 * math.pi)) / 2
    spread = nu / variance_over_scatter(nu)
    constants = gammaln((nu + sizes) / 2) - gammaln(nu / 2) - sizes * math.log(spread * math.pi) / 2
    return constants + (logs - (nu + sizes) * np.log1p(distances / spread)) / 2


def mean_log_likelihood(precision: np.ndarray, moments: Moments) -> float:
    """Return the mean Gaussian log-density, from the rows' covariances."""
    matrices = np.array(precision, dtype=np.float64)
    logs = log_determinant(torch.from_numpy(matrices)).numpy()
    traces = np.einsum("tij,tij->t", moments.covariances, matrices)
    fit = np.average(logs - traces, weights=moments.n_samples)
    return float(fit - precision.shape[-1] * math.log(2 * math.pi)) / 2
