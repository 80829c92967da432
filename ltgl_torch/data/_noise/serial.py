"""How much autocorrelation between rows adds to the noise of a covariance."""

import numpy as np

_MAX_LAG = 200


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
