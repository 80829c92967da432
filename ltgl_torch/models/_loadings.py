"""Loadings of the hidden factors, aligned over time."""

import numpy as np
from scipy.linalg import orthogonal_procrustes


def aligned_loadings(latent: np.ndarray, precision: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return ``B`` with ``L_t = B_t B_tᵀ``, each rotated onto the last one that is not zero."""
    length, size = latent.shape[:2]
    loadings = np.zeros((length, size, ranks.max()))
    # In units of Θ's diagonal, so that no variable steers the rotation by its scale alone.
    units = np.sqrt(np.diagonal(precision, 0, 1, 2).mean(0, dtype=np.float64))
    previous = None
    for time in np.flatnonzero(ranks):
        values, vectors = np.linalg.eigh(latent[time] / np.outer(units, units))
        kept = slice(-1, -ranks[time] - 1, -1)
        current = loadings[time]
        current[:, : ranks[time]] = vectors[:, kept] * np.sqrt(values[kept].clip(0))
        if previous is not None:
            current[:] = current @ orthogonal_procrustes(current, previous)[0]
        previous = current
    loadings *= units[:, None]
    # One more rotation, the same at all times, makes the factors' scores uncorrelated on average.
    shared = np.linalg.solve(precision.astype(np.float64) - latent, loadings)
    axes = np.linalg.eigh((loadings.swapaxes(1, 2) @ shared).sum(0))[1][:, ::-1]
    totals = (shared * units[:, None]).sum((0, 1)) @ axes
    return loadings @ (axes * np.where(totals < 0, -1, 1))
