"""Degrees of freedom of a fitted model.

Each entry of Θ or L is a series over time. A quadratic penalty smooths it, and it counts as the
trace of that smoother. Any other penalty fuses it, and it counts once per non-zero segment.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..data._moments import Moments
from ..models._base import NetworkEstimator
from ..models._preset import Drift, Objective
from ..penalties import OffDiagonal


class Freedom(NamedTuple):
    """What a model has taken from the data."""

    parameters: float  # the effective number of values in Θ and L
    choices: float  # those that belong to edges, which were picked among many


def degrees_of_freedom(model: NetworkEstimator, objective: Objective, scaled: Moments) -> Freedom:
    """Count a model's parameters. ``objective`` and ``scaled`` are in the units of the fit."""
    size = model.n_features_in_
    i, j = np.triu_indices(size)
    units = model.scale_[i] * model.scale_[j]
    theta, latent = model.precision_[:, i, j] * units, model.latent_[:, i, j] * units
    variances = scaled.variances
    curvature = objective.weights.mean() * variances[i] * variances[j]
    # The solver leaves fused values this far apart, unless its prox covers the whole series.
    roots = np.sqrt(theta[:, i == j].mean(0))
    slack = max(model.tol, 1e-6) * roots[i] * roots[j]

    counts = _count(theta, objective.drift, curvature, slack, i == j)
    parameters = counts.sum()
    if (present := model.rank_ > 0).any():
        rank = model.rank_[present]
        per_time = (rank * size - rank * (rank - 1) / 2).mean()
        versions = _count(latent, objective.latent_drift, curvature, slack, i == j)
        parameters += per_time * versions[versions > 0].mean()
    return Freedom(float(parameters), float(counts[i != j].sum()))


def _count(
    series: np.ndarray,
    drift: Drift | None,
    curvature: np.ndarray,
    slack: np.ndarray,
    is_diagonal: np.ndarray,
) -> np.ndarray:
    """Return the degrees of freedom of each column of a (T, entries) array."""
    active = series != 0
    free = active.sum(0).astype(float)
    if drift is None:
        return free
    differences, weights = _coupling(drift, len(series))
    spares_diagonal = isinstance(drift.penalty, OffDiagonal)
    inner = drift.penalty.penalty if isinstance(drift.penalty, OffDiagonal) else drift.penalty
    if inner.curvature is not None:
        roughness = (differences.T @ (differences * weights[:, None])).toarray()
        stiffness = 2 * inner.curvature * np.linalg.eigvalsh(roughness).clip(0)
        trace = sum(curvature / (curvature + value) for value in stiffness)
        counts = trace * active.mean(0)
    else:
        ties = differences[np.flatnonzero(weights)]
        is_fused = np.abs(ties @ series) <= slack
        counts = free - (is_fused & (abs(ties) @ active > 0)).sum(0)
    counts = np.maximum(counts, active.any(0))
    return np.where(is_diagonal & spares_diagonal, free, counts)


def _coupling(drift: Drift, length: int) -> tuple[csr_array, np.ndarray]:
    """Return the matrix that takes differences over time, and the weight on each."""
    matrix, factors = drift.coupling._matrix(length), drift.coupling._item_weights()
    places = matrix.rows.numpy(), matrix.columns.numpy()
    weights = drift.weight * (1.0 if factors is None else factors.numpy())
    differences = csr_array((matrix.values.numpy(), places), matrix.shape)
    return differences, np.broadcast_to(weights, matrix.shape[0])
