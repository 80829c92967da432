"""Edge weights for the second fit of ``adaptive=True``."""

import numpy as np

# An edge whose partial correlation has this size keeps its weight.
_REFERENCE = 0.05
_MAX_FACTOR = 30.0


def partial_correlations(precision: np.ndarray) -> np.ndarray:
    """Return ``-Θ_ij / sqrt(Θ_ii Θ_jj)``."""
    roots = np.sqrt(np.diagonal(precision, 0, -2, -1))
    return -precision / roots[..., :, None] / roots[..., None, :]


def adaptive_factors(precision: np.ndarray) -> np.ndarray:
    """Return what multiplies α: little for the first fit's strong edges, much for its weak ones.

    Each time has its own factors. One factor for the whole series would drop short-lived edges,
    and keep long-lived ones on after they have gone.
    """
    strength = np.abs(partial_correlations(precision.astype(np.float64)))
    symmetric = (strength + strength.swapaxes(-1, -2)) / 2
    # The square parts weak true edges from noise more sharply than the first power does.
    return _REFERENCE**2 / np.maximum(symmetric**2, _REFERENCE**2 / _MAX_FACTOR)
