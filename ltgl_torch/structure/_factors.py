"""How many hidden factors there are, and when they change.

Given the networks, a row's covariance is ``Θ_t⁻¹ + B Bᵀ``. Over a run of times, the factors are
the directions in which the rows vary more than ``Θ⁻¹`` explains, by more than noise could.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh
from torch.linalg import eigvalsh

from ._segmentation import split_while

# The 99.9% point of the Tracy–Widom law, which the largest eigenvalue of noise follows.
_TRACY_WIDOM = 3.27
# With many variables that law is so narrow that edges too faint to find would pass for a factor.
_MARGIN = 0.3
# A long run is first split only at this many places, and then near the best of them.
_MAX_CANDIDATES = 24


class Factors(NamedTuple):
    """Loadings that repeat until the factors change."""

    loadings: np.ndarray  # (T, d, largest rank), padded with zeros
    runs: np.ndarray  # (T,): a label for each run

    @property
    def ranks(self) -> np.ndarray:
        return self.loadings.any(1).sum(1)


def noise_edge(count: np.ndarray | float, size: int, strictness: float) -> np.ndarray:
    """Return the eigenvalue that ``count`` white rows of ``size`` variables rarely exceed."""
    rows, columns = np.sqrt(np.maximum(count, 1.0)), math.sqrt(size)
    spread = (rows + columns) * (1 / rows + 1 / columns) ** (1 / 3)
    excess = (1 + columns / rows) ** 2 - 1
    return 1 + strictness * (excess + np.maximum(_TRACY_WIDOM * spread / rows**2, _MARGIN * excess))


def factor_cost(count: float, size: int, strictness: float) -> float:
    """Return the deviance that a factor at the edge of the noise would save."""
    return float(count * _gain(noise_edge(count, size, strictness)))


def most_factors(size: int) -> int:
    """Return Ledermann's bound: more factors could not be told from the diagonal."""
    return int(size + (1 - math.sqrt(8 * size + 1)) / 2)


def _gain(values: np.ndarray) -> np.ndarray:
    """Return the deviance per row that a factor with this eigenvalue saves."""
    return values - 1 - np.log(values)


class _Run(NamedTuple):
    times: np.ndarray
    loadings: np.ndarray
    saving: float  # in deviance, less what the factors cost


@dataclass(frozen=True)
class FactorSearch:
    """Binary segmentation of the times, by the deviance that their factors save."""

    covariances: np.ndarray
    theta: np.ndarray
    inverses: np.ndarray  # of Θ
    counts: np.ndarray
    strictness: float
    rank: int | None = None  # to take this many factors, whatever the noise

    def propose(self, paths: list[np.ndarray], may_change: bool) -> Factors:
        """Return the factors of every time."""
        runs = []
        for path in paths:
            whole = self._fit(path)
            price = 2 * math.log(len(path)) * self.strictness**2
            split = partial(self._split, price=price if may_change else math.inf)
            parts = self._join(split_while(whole, split), price)
            runs += [self._inherit(part, whole) for part in parts] if len(parts) > 1 else parts
        length, size = self.theta.shape[:2]
        loadings = np.zeros((length, size, max(run.loadings.shape[1] for run in runs)))
        labels = np.zeros(length, dtype=int)
        for label, run in enumerate(runs):
            loadings[run.times, :, : run.loadings.shape[1]], labels[run.times] = run.loadings, label
        return Factors(loadings, labels)

    def _mean(self, stack: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.tensordot(self.counts[times] / self.counts[times].sum(), stack[times], 1)

    def _fit(self, times: np.ndarray) -> _Run:
        counts, size = self.counts[times], self.theta.shape[-1]
        edge = float(noise_edge(counts.sum(), size, self.strictness)) if self.rank is None else 1
        noise, pooled = self._mean(self.inverses, times), self._mean(self.covariances, times)
        values, vectors = eigh(pooled, noise, subset_by_value=(edge, np.inf))
        most = most_factors(size) if self.rank is None else self.rank
        loadings = (noise @ vectors * np.sqrt(values - 1))[:, ::-1][:, :most]
        pulled = self.theta[times] @ loadings
        inner = np.eye(loadings.shape[1]) + loadings.T @ pulled
        explained = np.linalg.solve(inner, pulled.swapaxes(1, 2) @ self.covariances[times] @ pulled)
        saved = np.trace(explained, axis1=1, axis2=2) - np.linalg.slogdet(inner)[1]
        cost = loadings.shape[1] * factor_cost(counts.sum(), size, self.strictness)
        return _Run(times, loadings, float(counts @ saved - cost))

    def _split(self, run: _Run, price: float) -> list[_Run]:
        cut = self._best_cut(run.times) if len(run.times) > 1 and price < math.inf else 0
        parts = [self._fit(part) for part in np.split(run.times, [cut])] if cut else []
        return parts if sum(part.saving for part in parts) > run.saving + price else []

    def _join(self, runs: list[_Run], price: float) -> list[_Run]:
        """Undo the splits that later ones made needless."""
        joined = runs[:1]
        for run in runs[1:]:
            both = self._fit(np.concatenate([joined[-1].times, run.times]))
            if both.saving + price >= joined[-1].saving + run.saving:
                joined[-1] = both
            else:
                joined.append(run)
        return joined

    def _inherit(self, run: _Run, whole: _Run) -> _Run:
        """Add the whole series' factors that go on in a run too short to find them by itself."""
        noise, pooled = (
            self._mean(self.inverses, run.times),
            self._mean(self.covariances, run.times),
        )
        root = np.linalg.cholesky(noise)
        own, shared = (np.linalg.solve(root, x.loadings) for x in (run, whole))
        if not shared.size:
            return run
        basis, taken = np.linalg.qr(shared)[0], np.linalg.qr(own)[0]
        directions, novelty, _ = np.linalg.svd(basis - taken @ (taken.T @ basis), False)
        directions = directions[:, novelty**2 > 0.5]
        probes = np.linalg.solve(root.T, directions)
        values, vectors = np.linalg.eigh(probes.T @ pooled @ probes)
        directions = directions @ vectors
        # A known direction needs less evidence, but must show much of the strength it had.
        edge = noise_edge(self.counts[run.times].sum(), max(len(values), 1), self.strictness)
        expected = np.square(shared.T @ directions).sum(0)
        goes_on = values > np.maximum(edge, 1 + expected / 3)
        added = root @ directions[:, goes_on] * np.sqrt(values[goes_on] - 1)
        return run._replace(loadings=np.hstack([run.loadings, added])[:, : most_factors(len(root))])

    def _best_cut(self, times: np.ndarray) -> int:
        """Compare the cuts as if all the times had the mean network."""
        whiten = np.linalg.inv(np.linalg.cholesky(self._mean(self.inverses, times)))
        excess = (self.covariances[times] - self.inverses[times]) * self.counts[times, None, None]
        sums, totals = excess.cumsum(0), self.counts[times].cumsum()
        low, high = 1, len(times) - 1
        while True:
            cuts = np.unique(np.linspace(low, high, _MAX_CANDIDATES).round().astype(int))
            sides = np.concatenate([sums[cuts - 1], sums[-1] - sums[cuts - 1]])
            counts = np.concatenate([totals[cuts - 1], totals[-1] - totals[cuts - 1]])[:, None]
            values = 1 + eigvalsh(torch.from_numpy(whiten @ sides @ whiten.T)).numpy() / counts
            edges = noise_edge(counts, len(whiten), self.strictness)
            savings = (counts * (_gain(np.maximum(values, edges)) - _gain(edges))).sum(1)
            best = int(savings.reshape(2, -1).sum(0).argmax())
            if len(cuts) == high - low + 1:
                return int(cuts[best]) if savings.any() else 0
            low, high = cuts[max(best - 1, 0)], cuts[min(best + 1, len(cuts) - 1)]
