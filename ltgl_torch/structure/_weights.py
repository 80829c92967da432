"""From a proposed structure to a convex problem whose weights favour it.

Times that agree in everything share one matrix, so the problem is only as long as the number of
regimes. Weights are first set in units of deviance, and then divided by the number of rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..constraints import Constraint, Pairs
from ..objective._preset import Drift, Objective
from ..penalties import Frobenius, WeightedL1, WeightedTrace
from ._evidence import without_factors
from ._factors import Factors, noise_edge
from ._links import Links
from ._sample import Sample

# In standard errors: the pull that a change needs if the proposal does not have it.
_HOLD = 5.0
# In multiples of the noise's excess: the same for a direction that is not a proposed factor.
_RANK_HOLD = 1.5


@dataclass(frozen=True)
class Regimes:
    """Sets of times that share their matrices."""

    labels: np.ndarray  # (T,)
    counts: np.ndarray  # (T,): the rows of each time

    @property
    def totals(self) -> np.ndarray:
        return np.bincount(self.labels, self.counts)

    @property
    def weights(self) -> np.ndarray:
        return self.totals / self.counts.sum()

    def mean(self, stack: np.ndarray) -> np.ndarray:
        """Average a stack over each regime's rows."""
        order = self.labels.argsort(kind="stable")
        firsts = np.flatnonzero(np.diff(self.labels[order], prepend=-1))
        sums = np.add.reduceat(stack[order] * self.counts[order, None, None], firsts)
        return sums / self.totals[:, None, None]

    def first(self, stack: np.ndarray) -> np.ndarray:
        """Return each regime's first entry."""
        return stack[np.unique(self.labels, return_index=True)[1]]

    def coupling(self, links: Links) -> Constraint | None:
        """Return what compares neighbouring regimes, if any are."""
        pairs = np.unique(np.sort(self.labels[links.pairs], axis=1), axis=0)
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        return Pairs(pairs) if len(pairs) else None


def find_regimes(theta: np.ndarray, runs: np.ndarray, links: Links, counts: np.ndarray) -> Regimes:
    """Join the neighbours on a path that have the same Θ and the same run of factors."""
    if links.mixing is not None:
        return Regimes(np.arange(len(theta)), counts)
    keys = np.zeros((len(theta), 3), dtype=int)
    for number, path in enumerate(links.paths):
        keys[path, 0] = number
        keys[path[1:], 1] = (theta[path[1:]] != theta[path[:-1]]).any((1, 2)).cumsum()
    keys[:, 2] = runs
    return Regimes(np.unique(keys, axis=0, return_inverse=True)[1].ravel(), counts)


def favouring_objective(
    sample: Sample,
    proposal: np.ndarray,
    factors: Factors,
    theta: np.ndarray,
    regimes: Regimes,
    links: Sequence[Links],
    strictness: float,
) -> Objective:
    """Return weights that hardly touch what is proposed, and hold back everything else."""
    covariances, counts, size = sample.covariances, sample.counts, sample.size
    total = max(counts.sum(), 1.0)
    proposal, loadings = regimes.first(proposal), regimes.first(factors.loadings)
    # Not zero, so that copied variables cannot drive an edge to infinity.
    alpha = np.where(proposal != 0, regimes.weights[:, None, None] / total, np.inf)

    drift = None
    if (coupling := regimes.coupling(links[0])) is not None:
        # Only Θ may follow a trend: one between two sets of factors would have both.
        coupling = links[0].mixing or coupling
        variances = np.einsum("tii->i", covariances) / len(covariances)
        hold = _HOLD * strictness * np.sqrt(np.outer(variances, variances) * total / 4)
        changes = np.abs(_apply(coupling, proposal)) > 1e-12
        drift = Drift(WeightedL1(np.where(changes, 1.0, hold) / total), coupling, np.ones(()))
    if not loadings.shape[-1]:
        return Objective(regimes.weights, alpha, None, drift, None)

    theta = regimes.mean(theta)
    rank = rank_penalty(theta, proposal, factors, regimes, strictness)
    pulled = proposal @ loadings
    latent_drift = None
    if (coupling := regimes.coupling(links[1])) is not None:
        inner = np.eye(loadings.shape[-1]) + loadings.swapaxes(1, 2) @ theta @ loadings
        latent = pulled @ np.linalg.solve(inner, pulled.swapaxes(1, 2))
        sizes = np.linalg.norm(_apply(coupling, latent), axis=(1, 2))
        # The tangent of a logarithm, which a change beats if it saves more than its parameters.
        freedom = size * factors.ranks.max()
        weights = strictness**2 * freedom / (sizes + math.sqrt(freedom / total) / 2) / total
        latent_drift = Drift(Frobenius(), coupling, weights)
    return Objective(regimes.weights, alpha, regimes.weights, drift, latent_drift, rank=rank)


def rank_penalty(
    theta: np.ndarray, proposal: np.ndarray, factors: Factors, regimes: Regimes, strictness: float
) -> WeightedTrace:
    """Return a trace norm that is cheap along the proposed factors, and dear across them."""
    inverses, size = np.linalg.inv(theta), theta.shape[-1]
    outside = without_factors(inverses, proposal @ regimes.first(factors.loadings))[0]
    high = _RANK_HOLD * (noise_edge(regimes.totals, size, strictness) - 1)
    # A factor's sample eigenvalue is too large by about d / n, which this takes back.
    low = size / regimes.first(np.bincount(factors.runs, regimes.counts).clip(1)[factors.runs])
    prices = high[:, None, None] * outside + low[:, None, None] * inverses
    return WeightedTrace((prices + prices.swapaxes(1, 2)) / 2)


def _apply(coupling: Constraint, stack: np.ndarray) -> np.ndarray:
    return coupling(torch.from_numpy(stack)).numpy()
