"""How many hidden factors there are, and when they change.

Given the networks, a row's covariance is ``Θ_t⁻¹ + B Bᵀ``. Over a run of times, the factors are
the directions in which the rows vary more than ``Θ⁻¹`` explains, by more than noise could.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _constants as constants
from .._runtime._devices import to_device, to_host
from ._algebra import MANY_VARIABLES, leading_pairs, savings, whitened
from ._likelihood import factor_gain
from ._segmentation import split_while

# A long run is first split only at this many places, and then near the best of them.
_MAX_CANDIDATES = 24


class Factors(NamedTuple):
    """Loadings that repeat until the factors change."""

    loadings: np.ndarray  # (T, d, largest rank), padded with zeros
    runs: np.ndarray  # (T,): a label for each run
    blur: float = 0.0  # the variance that fainter factors add to the partial correlations

    @property
    def ranks(self) -> np.ndarray:
        return self.loadings.any(1).sum(1)


def noise_edge(
    count: np.ndarray | float, size: int, strictness: float, has_margin: bool = True
) -> np.ndarray:
    """Return the eigenvalue that ``count`` white rows of ``size`` variables rarely exceed."""
    rows, columns = np.sqrt(np.maximum(count, 1.0)), math.sqrt(size)
    spread = (rows + columns) * (1 / rows + 1 / columns) ** (1 / 3)
    excess = (1 + columns / rows) ** 2 - 1
    margin = has_margin * constants.NOISE_MARGIN * excess
    return 1 + strictness * (excess + np.maximum(constants.TRACY_WIDOM * spread / rows**2, margin))


def factor_cost(count: float, size: int, strictness: float) -> float:
    """Return the deviance that a factor at the edge of the noise would save."""
    return float(count * factor_gain(noise_edge(count, size, strictness)))


def faint_trace(eigenvalues: np.ndarray, count: float, size: int) -> float:
    """Return the variance that the faint factors among these add to a partial correlation.

    A factor of strength θ has the eigenvalue (1 + θ)(1 + d / (n θ)) (Baik and Silverstein, 2006),
    and spreads θ² over the d² entries.
    """
    values = eigenvalues[eigenvalues > noise_edge(count, size, 1.0, has_margin=False)]
    most = (1 + constants.FAINT_FACTOR) * factor_cost(count, size, 1.0)
    halves = (values[count * factor_gain(values) < most] - 1 - size / count) / 2
    return float(np.square(halves + np.sqrt((halves**2 - size / count).clip(0))).sum() / size**2)


def most_factors(size: int) -> int:
    """Return Ledermann's bound: more factors could not be told from the diagonal."""
    return int(size + (1 - math.sqrt(8 * size + 1)) / 2)


class _Run(NamedTuple):
    times: np.ndarray
    loadings: np.ndarray
    saving: float  # in deviance, less what the factors cost
    eigenvalues: np.ndarray


@dataclass(frozen=True)
class FactorSearch:
    """Binary segmentation of the times, by the deviance that their factors save."""

    covariances: Tensor
    theta: Tensor
    inverses: Tensor  # of Θ
    counts: np.ndarray
    skews: np.ndarray
    strictness: float
    rank: int | None = None  # to take this many factors, whatever the noise

    def shared(self, most: int) -> Factors:
        """Return one set of factors for all times, of at most this rank."""
        whole = self._whole._replace(loadings=self._whole.loadings[:, :most])
        size, rank = whole.loadings.shape
        blur = faint_trace(whole.eigenvalues[rank:], self.counts.sum(), size)
        return self._as_factors([whole])._replace(blur=blur * (self.rank is None))

    @cached_property
    def _whole(self) -> _Run:
        return self._fit(np.arange(len(self.counts)))

    def changing(self, paths: list[np.ndarray]) -> Factors:
        """Return factors for each path, split where they change."""
        runs = []
        for path in paths:
            whole = self._whole._replace(times=path) if len(paths) == 1 else self._fit(path)
            price = 2 * math.log(len(path)) * self.strictness**2
            parts = self._join(split_while(whole, partial(self._split, price=price)), price)
            is_free = len(parts) > 1 and self.rank is None
            runs += [self._inherit(part, whole) for part in parts] if is_free else parts
        return self._as_factors(runs)

    def _as_factors(self, runs: list[_Run]) -> Factors:
        length, size = self.theta.shape[:2]
        loadings = np.zeros((length, size, max(run.loadings.shape[1] for run in runs)))
        labels = np.zeros(length, dtype=int)
        for label, run in enumerate(runs):
            loadings[run.times, :, : run.loadings.shape[1]], labels[run.times] = run.loadings, label
        return Factors(loadings, labels)

    def _mean(self, stack: Tensor, times: np.ndarray) -> Tensor:
        shares = self.counts[times] / self.counts[times].sum()
        return torch.tensordot(self._moved(shares), stack[self._moved(times)], 1)

    def _moved(self, x: np.ndarray) -> Tensor:
        return to_device(x, self.theta.device)

    def _fit(self, times: np.ndarray) -> _Run:
        counts, size = self.counts[times], self.theta.shape[-1]
        edge = (
            float(noise_edge(counts.sum(), size, self.strictness)) if self.rank is None else -np.inf
        )
        root = torch.linalg.cholesky(self._mean(self.inverses, times))
        found, directions = leading_pairs(self._mean(self.covariances, times), root, size)
        values = to_host(found)[to_host(found) > edge][: self.rank]
        directions = directions[:, : len(values)]
        vectors = to_host(root @ directions)
        if self.rank is None:
            # A direction that is all but one variable shows a change in its variance. One that
            # lies on few discrete variables is noisier, by their kurtosis of about skewness².
            leverages = vectors * to_host(
                torch.linalg.solve_triangular(root.T, directions, upper=True)
            )
            rows = counts.sum() / (1 + self.skews**2 @ leverages**2 / 2)
            is_kept = leverages.max(0) <= constants.MAX_LEVERAGE
            is_kept &= values > noise_edge(rows, size, self.strictness)
            values, vectors = values[is_kept], vectors[:, is_kept]
        most = most_factors(size) if self.rank is None else self.rank
        loadings = (vectors * np.sqrt((values - 1).clip(1e-6)))[:, :most]
        at = self._moved(times)
        saved = to_host(savings(self.covariances[at], self.theta[at], self._moved(loadings)))
        cost = loadings.shape[1] * factor_cost(counts.sum(), size, self.strictness)
        return _Run(times, loadings, float(counts @ saved - cost), to_host(found))

    def _split(self, run: _Run, price: float) -> list[_Run]:
        cut = self._best_cut(run.times) if len(run.times) > 1 else 0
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
        if not whole.loadings.size:
            return run
        root = torch.linalg.cholesky(self._mean(self.inverses, run.times))
        own, shared = (
            to_host(torch.linalg.solve_triangular(root, self._moved(x.loadings), upper=False))
            for x in (run, whole)
        )
        basis, taken = np.linalg.qr(shared)[0], np.linalg.qr(own)[0]
        directions, novelty, _ = np.linalg.svd(basis - taken @ (taken.T @ basis), False)
        directions = directions[:, novelty**2 > 0.5]
        probes = torch.linalg.solve_triangular(root.T, self._moved(directions), upper=True)
        pooled = self._mean(self.covariances, run.times)
        values, vectors = np.linalg.eigh(to_host(probes.T @ pooled @ probes))
        directions = directions @ vectors
        # A known direction needs less evidence, but must show much of the strength it had.
        edge = noise_edge(self.counts[run.times].sum(), max(len(values), 1), self.strictness)
        expected = np.square(shared.T @ directions).sum(0)
        goes_on = values > np.maximum(edge, 1 + constants.LEAST_INHERITED * expected)
        added = to_host(root @ self._moved(directions[:, goes_on])) * np.sqrt(values[goes_on] - 1)
        return run._replace(loadings=np.hstack([run.loadings, added])[:, : most_factors(len(root))])

    def _best_cut(self, times: np.ndarray) -> int:
        """Compare the cuts as if all the times had the mean network."""
        root, at = torch.linalg.cholesky(self._mean(self.inverses, times)), self._moved(times)
        excess = (self.covariances[at] - self.inverses[at]) * self._moved(
            self.counts[times, None, None]
        )
        sums, totals = whitened(excess, root).cumsum(0), self.counts[times].cumsum()
        low, high, is_large = 1, len(times) - 1, len(root) >= MANY_VARIABLES
        sums = sums.float() if is_large else sums
        while True:
            cuts = np.unique(np.linspace(low, high, _MAX_CANDIDATES).round().astype(int))
            before = sums[self._moved(cuts - 1)]
            counts = np.concatenate([totals[cuts - 1], totals[-1] - totals[cuts - 1]])[:, None]
            values = (
                1 + to_host(torch.linalg.eigvalsh(torch.cat([before, sums[-1] - before]))) / counts
            )
            edges = noise_edge(counts, len(root), self.strictness)
            savings = (counts * (factor_gain(np.maximum(values, edges)) - factor_gain(edges))).sum(
                1
            )
            best = int(savings.reshape(2, -1).sum(0).argmax())
            if len(cuts) == high - low + 1:
                return int(cuts[best]) if savings.any() else 0
            low, high = cuts[max(best - 1, 0)], cuts[min(best + 1, len(cuts) - 1)]
