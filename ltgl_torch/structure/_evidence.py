"""An estimate of every entry of Θ at every time that is unbiased, and blind to errors in L.

Each is one Newton step from the current Θ, on the rows with the factors projected out. The step
is over the present entries and the one in question, which is efficient. Where that would cost too
much, it is over all entries: the debiased estimate of Janková and van de Geer (2015).
"""

from typing import NamedTuple

import numpy as np

from ..inputs._rows import rows_by_time
from ._factors import Factors
from ._likelihood import entry_information
from ._sample import Sample

# Beyond this many present entries their own step would cost more than the solve.
_MAX_PRESENT = 4000
_RIDGE = 1e-8
# The operations to spend on the efficient steps of absent entries, beyond a few for each variable.
_BUDGET, _FOR_EACH = 1e9, 4


class Evidence(NamedTuple):
    """Estimates of the upper triangle of each Θ, and their inverse variances."""

    values: np.ndarray  # (T, d (d + 1) / 2)
    information: np.ndarray


def without_factors(theta: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``Q = Θ - Θ B (Bᵀ Θ B)⁻¹ Bᵀ Θ`` and ``M = Q Θ⁻¹``. ``B`` may lack full rank."""
    pulled = theta @ loadings
    dual = pulled @ np.linalg.pinv(loadings.swapaxes(1, 2) @ pulled, 1e-12, hermitian=True)
    residual = np.eye(theta.shape[-1]) - dual @ loadings.swapaxes(1, 2)
    return theta - dual @ pulled.swapaxes(1, 2), residual


def weigh_evidence(
    sample: Sample, theta: np.ndarray, labels: np.ndarray, factors: Factors
) -> Evidence:
    """Return the evidence, given one Θ for each label."""
    i, j = np.triu_indices(sample.size)
    steps, information = np.empty((2, len(labels), len(i)))
    alike = np.unique([labels, factors.runs], axis=1, return_inverse=True)[1].ravel()
    for times in rows_by_time(alike, alike.max() + 1):
        matrices = theta[labels[times[:1]]], factors.loadings[times[:1]]
        steps[times], information[times] = _newton_steps(sample.covariances[times], *matrices)
    values = theta[:, i, j][labels] + steps / sample.shares[:, i, j].clip(1e-9)
    return Evidence(values, information * sample.counts[:, None] * sample.worth[:, i, j])


def _newton_steps(
    covariances: np.ndarray, theta: np.ndarray, loadings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a step for each covariance, and the information of one row."""
    free, residual = (x[0] for x in without_factors(theta, loadings))
    i, j = np.triu_indices(len(free))
    own, spread = residual.diagonal(), free.diagonal()
    # The share of an entry's own error that the factors leave to be seen.
    gains = (own[i] * own[j] + residual[i, j] * residual[j, i] * (i != j)).clip(1e-3)
    errors = free - free @ covariances @ free
    steps = errors[:, i, j] / gains
    information = gains**2 / (spread[i] * spread[j] + free[i, j] ** 2).clip(1e-6)
    if len(present := np.flatnonzero(theta[0, i, j])) > _MAX_PRESENT:
        return steps, information

    inverse, known = np.linalg.inv(theta[0]), (i[present], j[present])
    metric, pulls = inverse @ residual, (inverse @ errors @ inverse)[:, i, j]
    fisher = entry_information(metric, known, known)
    fisher += np.diag(_RIDGE * inverse.diagonal()[known[0]] * inverse.diagonal()[known[1]])
    solver = np.linalg.inv(fisher)
    moves, copies = pulls[:, present] @ solver, np.where(known[0] == known[1], 2.0, 1.0)

    plain = metric[i, i] * metric[j, j] + metric[i, j] ** 2
    promise = np.maximum(pulls.mean(0) ** 2 / plain.clip(1e-12), steps.mean(0) ** 2 * information)
    promise[present] = -1
    most = max(int(_BUDGET / len(present) ** 2), _FOR_EACH * len(free))
    absent = np.argsort(-promise)[: min(most, len(i) - len(present))]
    shared = entry_information(metric, known, (i[absent], j[absent]))
    left = (plain[absent] - np.einsum("pa,pa->a", shared, solver @ shared)).clip(1e-12)

    for places, own, sharper in (
        (present, moves * copies, 1 / (solver.diagonal() * copies**2)),
        (absent, (pulls[:, absent] - moves @ shared) / left, left),
    ):
        steps[:, places], information[places] = own, sharper
    return steps, information
