"""Edge weights for the second fit of ``adaptive=True``."""

import numpy as np

# An edge whose mean partial correlation has this size keeps its weight.
_REFERENCE = 0.05
_MAX_FACTOR = 30.0


def partial_correlations(precision: np.ndarray) -> np.ndarray:
    """Return ``-Θ_ij / sqrt(Θ_ii Θ_jj)``."""
    roots = np.sqrt(np.diagonal(precision, 0, -2, -1))
    return -precision / roots[..., :, None] / roots[..., None, :]


def adaptive_factors(precision: np.ndarray) -> np.ndarray:
    """Return what multiplies α: little for the first fit's strong edges, much for its weak ones."""
    strength = np.abs(partial_correlations(precision.astype(np.float64))).mean(0)
    return _REFERENCE / np.maximum((strength + strength.T) / 2, _REFERENCE / _MAX_FACTOR)
