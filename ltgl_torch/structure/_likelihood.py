"""Maximum likelihood for a given structure, by Fisher scoring with the loadings profiled out.

A row's covariance is ``Θ_r⁻¹ + B Bᵀ`` in regime r. Given Θ, the loadings B solve an eigenproblem.
The steps on Θ are smooth functions of the data, so round-off cannot tip a later decision.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime._devices import identity, to_device, to_host
from ._algebra import MANY_VARIABLES, entry_information, factored, leading_pairs, savings

# In deviance: a step that promises less is not taken.
_TOLERANCE, _MAX_STEPS = 0.05, 40
# A fit over several regimes starts from the last one. It takes fewer steps if they would build
# more entries of the information matrix than this.
_BUDGET, _MIN_STEPS = 10**8, 5
# The share of the information along the factors that a step keeps, so that it stays finite where
# edges and factors could stand in for each other.
_DAMPING = 1e-4
# With many variables, the information matrix is kept after a step that promised less than this.
_SHORT_STEP = 10.0


class Pattern(NamedTuple):
    """The parameters of Θ, and which regimes share their factors.

    A parameter adds its profile over the regimes to one entry. An entry's profiles are orthogonal.
    """

    i: np.ndarray  # (parameters,), sorted, with i ≤ j
    j: np.ndarray
    profiles: np.ndarray  # (parameters, regimes)
    runs: np.ndarray  # (regimes,): a label for each set of factors
    ranks: np.ndarray  # (runs,)

    @classmethod
    def constant(cls, support: np.ndarray, rank: int) -> "Pattern":
        i, j = np.nonzero(np.triu(support))
        return cls(i, j, np.ones((len(i), 1)), np.zeros(1, dtype=int), np.array([rank]))

    def matrices(self, parameters: np.ndarray, size: int) -> np.ndarray:
        firsts = np.flatnonzero(np.diff(self.i * size + self.j, prepend=-1))
        stack, i, j = np.zeros((len(self.runs), size, size)), self.i[firsts], self.j[firsts]
        stack[:, i, j] = stack[:, j, i] = np.add.reduceat(self.profiles.T * parameters, firsts, 1)
        return stack


@dataclass(frozen=True)
class Point:
    """A model, with its deviance."""

    theta: Tensor  # (regimes, d, d)
    inverses: Tensor
    loadings: Tensor  # (regimes, d, largest rank), padded with zeros
    gains: list[np.ndarray]  # for each run, the deviance that each of its factors saves
    vectors: list[Tensor | None]  # for each run, those of `leading_pairs`
    deviance: float


@dataclass(frozen=True)
class Maximum:
    """The best model of a pattern, and the curvature there."""

    point: Point
    pattern: Pattern
    parameters: np.ndarray
    root: Tensor  # the Cholesky factor of the parameters' information
    slopes: Tensor  # (regimes, d, d): the deviance's gradient for one row
    metrics: Tensor  # (regimes, d, d): Θ⁻¹ with the factors projected out

    @property
    def entries(self) -> tuple[Tensor, Tensor]:
        """The parameters' entries in the order of `root`, where the diagonal comes first."""
        i, j = self.pattern[:2]
        order = (i != j).argsort(kind="stable")
        return to_device(i[order], self.root.device), to_device(j[order], self.root.device)

    @cached_property
    def _variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return those of the edges' parameters, and the same given the later ones."""
        first = int(np.count_nonzero(self.pattern.i == self.pattern.j))
        # The last block of the factor is that of the edges, with the diagonal profiled out.
        root = self.root[first:, first:]
        return to_host(torch.cholesky_inverse(root).diagonal()), to_host(root.diagonal()) ** -2

    @property
    def z_squared(self) -> np.ndarray:
        """Wald's statistic for each parameter off the diagonal."""
        return self.parameters[self.pattern.i != self.pattern.j] ** 2 / self._variances[0]

    @property
    def dependence(self) -> float:
        """Minus the log determinant of the correlations of the edges' estimates."""
        return float(np.log(np.divide(*self._variances)).sum())


def factor_gain(values: np.ndarray) -> np.ndarray:
    """Return the deviance per row that a factor with this eigenvalue saves."""
    return values - 1 - np.log(values)


def maximise(S: Tensor, counts: np.ndarray, pattern: Pattern, start: Tensor) -> Maximum:
    """Minimise the deviance plus the mean trace of Θ, which keeps copied variables finite."""
    model = _Likelihood(S, counts, pattern)
    values = model.total(start) / model.profiles.square().sum(1)
    shrinkage = 1e-3
    while (point := model.evaluate(values, None)) is None:
        values, shrinkage = values * (1 - shrinkage * (2 - model.copies)), min(4 * shrinkage, 0.5)

    affordable = _BUDGET // np.square(np.count_nonzero(pattern.profiles, 0)).sum()
    most = _MAX_STEPS if len(counts) == 1 else np.clip(affordable, _MIN_STEPS, _MAX_STEPS)
    promise = np.inf
    for steps_left in reversed(range(most)):
        slopes, metrics = model.derivatives(point)
        if S.shape[-1] < MANY_VARIABLES or promise > _SHORT_STEP:
            root = model.cholesky(metrics)
        pull = -model.total(slopes, model.rows)
        half = torch.linalg.solve_triangular(root, pull[:, None], upper=False)
        step = torch.linalg.solve_triangular(root.T, half, upper=True)[:, 0]
        promise, step = float(pull @ step) * bool(steps_left), step * model.copies
        while promise > _TOLERANCE:
            trial = model.evaluate(values + step, point)
            if trial is not None and trial.deviance < point.deviance - promise / 10:
                break
            promise, step = promise / 2, step / 2
        if promise <= _TOLERANCE or trial is None:
            break
        point, values = trial, values + step
    return Maximum(point, pattern, to_host(values)[model.order.argsort()], root, slopes, metrics)


class _Likelihood:
    """One pattern on the device, with the parameters on the diagonal first."""

    def __init__(self, S: Tensor, counts: np.ndarray, pattern: Pattern) -> None:
        self.S, self.counts, self.pattern = S, counts, pattern
        self.order = (pattern.i != pattern.j).argsort(kind="stable")
        i, j, self.host_profiles = (x[self.order] for x in pattern[:3])
        self.i, self.j, self.profiles, self.copies, self.rows = (
            to_device(x, S.device) for x in (i, j, self.host_profiles, 1.0 + (i == j), counts)
        )
        self.places, self.ridged = self.i * S.shape[-1] + self.j, S + identity(S) / counts.sum()
        self.members = [
            to_device(np.flatnonzero(pattern.runs == k), S.device)
            for k in range(len(pattern.ranks))
        ]
        shares = (pattern.runs == np.arange(len(pattern.ranks))[:, None]) * counts
        self.totals = shares.sum(1)
        self.shares = to_device(shares / self.totals[:, None], S.device)
        self.pooled = self._by_run(S)

    def total(self, stack: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        """Return each parameter's inner product with its entry of a stack."""
        return (stack.flatten(1).index_select(1, self.places).T * self.profiles * weights).sum(1)

    def evaluate(self, values: Tensor, near: Point | None) -> Point | None:
        """Return the model with the best loadings, if Θ is positive definite."""
        (count, size), ranks = self.S.shape[:2], self.pattern.ranks.tolist()
        parts = self.profiles * (values / self.copies)[:, None]
        half = parts.new_zeros(size * size, count).index_put_(
            (self.places,), parts, accumulate=True
        )
        half = half.T.reshape(count, size, size)
        if (roots := factored(theta := half + half.mT)) is None:
            return None
        inverses = torch.cholesky_inverse(roots).mT
        each = torch.linalg.vecdot(theta.flatten(1), self.ridged.flatten(1))
        each -= 2 * roots.diagonal(0, 1, 2).log().sum(1)
        loadings = theta.new_zeros(count, size, max(ranks))
        gains = [np.zeros(0)] * len(ranks)
        vectors: list[Tensor | None] = [None] * len(ranks) if near is None else [*near.vectors]
        if max(ranks):
            if (noise := factored(self._by_run(inverses))) is None:
                return None
            for run in np.flatnonzero(ranks).tolist():
                found, own = leading_pairs(self.pooled[run], noise[run], ranks[run], vectors[run])
                found, vectors[run] = found[: ranks[run]].clamp_min(1 + 1e-6), own
                own = noise[run] @ own[:, : ranks[run]] * (found - 1).sqrt()
                loadings[self.members[run], :, : ranks[run]] = own
                gains[run] = self.totals[run] * factor_gain(to_host(found))
            if count > 1:
                each -= savings(self.S, theta, loadings)
        deviance = float(self.rows @ each) - (gains[0].sum() if count == 1 else 0)
        return Point(theta, inverses, loadings, gains, vectors, deviance)

    def derivatives(self, point: Point) -> tuple[Tensor, Tensor]:
        slopes = self.ridged - point.inverses
        if not (loadings := point.loadings).shape[-1]:
            return slopes, point.inverses
        pulled = point.theta @ loadings
        gram = loadings.mT @ pulled
        dual = loadings @ torch.linalg.inv(gram + identity(gram) * (gram == 0))
        cross = self.S @ pulled
        cross = cross - dual @ (pulled.mT @ cross) / 2
        slopes.baddbmm_(torch.cat([loadings - cross, -dual], 2), torch.cat([dual, cross], 2).mT)
        return slopes, point.inverses.baddbmm(dual, loadings.mT, alpha=_DAMPING - 1)

    def cholesky(self, metrics: Tensor) -> Tensor:
        """Return the factor of the parameters' information."""
        entries = self.i, self.j
        if len(metrics) == 1:
            total = entry_information(self.counts[0] ** 0.5 * metrics[0], entries, entries)
        else:
            total = metrics.new_zeros(len(self.i), len(self.i))
            weights = (self.profiles * self.rows.sqrt()).T.contiguous()
            for used, weight, metric in zip(self.host_profiles.T, weights, metrics, strict=True):
                if np.count_nonzero(used) > len(used) / 2:
                    block = entry_information(metric, entries, entries)
                    total.addcmul_(block.mul_(weight), weight[:, None])
                else:
                    own = to_device(np.flatnonzero(used), total.device)
                    block = entry_information(metric, *[(self.i[own], self.j[own])] * 2)
                    total[own[:, None], own] += block.mul_(weight[own]).mul_(weight[own, None])
        for power in range(-13, 5, 2):
            total.diagonal().mul_(1 + 10.0**power)
            if (root := factored(total.T)) is not None:
                return root
        return total.diagonal().clamp_min(1e-12).sqrt().diag()

    def _by_run(self, stack: Tensor) -> Tensor:
        if len(stack) == 1:
            return stack
        return (self.shares @ stack.flatten(1)).view(-1, *stack.shape[1:])
