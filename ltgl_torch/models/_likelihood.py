"""The Gaussian log-likelihood of held-out rows."""

import math

import numpy as np
import torch

from ..data._moments import Moments
from ..penalties._spectral import log_determinant


def mean_log_likelihood(precision: np.ndarray, moments: Moments) -> float:
    """Return the mean over rows of ``(logdet P_t - tr(S_t P_t) - d log 2π) / 2``."""
    matrices = torch.from_numpy(np.array(precision, dtype=np.float64))
    traces = np.einsum("tij,tij->t", moments.covariances, matrices.numpy())
    fit = np.average(log_determinant(matrices).numpy() - traces, weights=moments.n_samples)
    return float(fit - precision.shape[-1] * math.log(2 * math.pi)) / 2
