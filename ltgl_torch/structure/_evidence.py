"""An estimate of every entry of Θ at every time that is unbiased, and blind to errors in L.

Each is one Newton step from the current Θ, on the rows with the factors projected out. The step
is over the present entries and the one in question, which is efficient. Where that would cost too
much, it is over all entries: the debiased estimate of Janková and van de Geer (2015).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime._devices import identity, to_host
from ..inputs._rows import rows_by_time
from ._algebra import dual_loadings, entry_information, factored
from ._factors import Factors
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


def weigh_evidence(
    sample: Sample, theta: Tensor, inverses: Tensor, labels: np.ndarray, factors: Factors
) -> Evidence:
    """Return the evidence, given one Θ and its inverse for each label."""
    i, j = upper = torch.triu_indices(sample.size, sample.size, device=theta.device)
    places = i * sample.size + j
    values, information = theta.new_empty(2, len(labels), len(i))
    shares, worth = (_at(sample.moved(x), places) for x in (sample.shares, sample.worth))
    alike = np.unique([labels, factors.runs], axis=1, return_inverse=True)[1].ravel()
    for times in rows_by_time(alike, alike.max() + 1):
        label, at = labels[times[0]], sample.moved(times)
        matrices = theta[label], inverses[label], sample.moved(factors.loadings[times[0]])
        values[at], information[at] = _newton_steps(sample.covariances[at], *matrices, upper)
    values = values.div_(shares.clamp_min(1e-9)).add_(_at(theta, places)[sample.moved(labels)])
    information.mul_(sample.moved(sample.counts)[:, None]).mul_(worth)
    return Evidence(to_host(values), to_host(information))


def _at(stack: Tensor, places: Tensor) -> Tensor:
    return stack.flatten(-2).index_select(-1, places)


def _newton_steps(
    covariances: Tensor, theta: Tensor, inverse: Tensor, loadings: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a step for each covariance, and the information of one row."""
    (i, j), places = upper, upper[0] * len(theta) + upper[1]
    pulled, dual = dual_loadings(theta, loadings)
    free, residual = theta - dual @ pulled.T, identity(theta) - dual @ loadings.T
    own, spread = residual.diagonal(), free.diagonal()
    # The share of an entry's own error that the factors leave to be seen.
    gains = _at(own.outer(own) + (residual * residual.T).fill_diagonal_(0), places).clamp_min(1e-3)
    # Θ⁻¹ times the errors times Θ⁻¹ needs only thin products.
    metric = inverse - (inverse @ dual) @ loadings.T
    seen = covariances - loadings @ (dual.T @ covariances)
    pulls = metric - seen + (seen @ dual) @ loadings.T
    steps = _at(theta @ pulls @ theta, places) / gains
    information = gains**2 / _at(spread.outer(spread) + free**2, places).clamp_min(1e-6)
    if len(present := _at(theta, places).nonzero()[:, 0]) > _MAX_PRESENT:
        return steps, information

    known, pulls = (i[present], j[present]), _at(pulls, places)
    fisher = entry_information(metric, known, known)
    fisher.diagonal().add_(_RIDGE * inverse.diagonal()[known[0]] * inverse.diagonal()[known[1]])
    if (root := factored(fisher.T)) is None:
        return steps, information
    solver = torch.cholesky_inverse(root)
    moves, copies = pulls[:, present] @ solver, 1.0 + (known[0] == known[1])

    plain = _at(metric.diagonal().outer(metric.diagonal()) + metric**2, places)
    promise = (pulls.mean(0) ** 2 / plain.clamp_min(1e-12)).maximum(
        steps.mean(0) ** 2 * information
    )
    promise[present] = -1
    most = max(int(_BUDGET / len(present) ** 2), _FOR_EACH * len(free))
    absent = promise.topk(min(most, len(i) - len(present))).indices
    shared = entry_information(metric, (i[absent], j[absent]), known).T
    explained = torch.linalg.solve_triangular(root, shared, upper=False).square().sum(0)
    left = (plain[absent] - explained).clamp_min(1e-12)

    for at, own, sharper in (
        (present, moves * copies, 1 / (solver.diagonal() * copies**2)),
        (absent, (pulls[:, absent] - moves @ shared) / left, left),
    ):
        steps[:, at], information[at] = own, sharper
    return steps, information
