"""How much autocorrelation between rows adds to the noise of a covariance or a mean."""

import numpy as np
import pandas as pd

from ..inputs._times import runs_of

_MAX_LAG = 200
# Memory is measured within runs of this many rows, so that a change between them is not memory.
_RUN_ROWS = 50


def variance_inflation(residuals: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Return Bartlett's ``1 + 2 Σ_k r_i(k) r_j(k)``, over the lags that stand out of the noise.

    ``residuals`` are in time order; rows with one label in ``sets`` were centred together.
    """
    count, size = residuals.shape
    units = residuals / np.sqrt(np.square(residuals).sum(0)).clip(1e-300)
    # Centring m rows correlates them by -1 / (m - 1), a loss that is counted elsewhere.
    induced = np.square(units) / (np.bincount(sets)[sets, None] - 1).clip(1)
    inflation = np.ones((size, size))
    for lag in range(1, min(count // 4, _MAX_LAG) + 1):
        correlations = np.einsum("ni,ni->i", units[lag:], units[:-lag])
        correlations += (sets[lag:] == sets[:-lag]) @ induced[lag:]
        if count * correlations @ correlations < size + 4 * (2 * size) ** 0.5 + 4:
            break
        inflation += 2 * np.outer(correlations, correlations)
    return inflation.clip(1)


def mean_inflation(values: np.ndarray, time_index: np.ndarray) -> float:
    """Return ``1 + 2 Σ_k r(k)`` for columns with like memory, whose rows are in time order."""
    runs = runs_of(np.bincount(time_index), _RUN_ROWS)[time_index]
    centred = values - pd.DataFrame(values).groupby(runs).transform("mean").to_numpy()
    units = centred / np.sqrt(np.square(centred).sum(0) * values.shape[1]).clip(1e-300)
    induced, inflation = (runs[-1] + 1) / len(runs), 1.0
    for lag in range(1, min(len(runs) // 4, _MAX_LAG) + 1):
        correlation = np.sum(units[lag:] * units[:-lag]) + induced * inflation
        if correlation < 2 / np.sqrt(values.size):
            break
        inflation += 2 * min(correlation, 1)
    return inflation
