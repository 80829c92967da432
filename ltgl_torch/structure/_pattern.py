"""A structure as a linear model: Θ's entries over time are sums of parameters times profiles."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._runtime._devices import to_device
from ..penalties import HardConstraint
from ._edges import Edges
from ._factors import Factors
from ._likelihood import Pattern


@dataclass(frozen=True)
class Regimes:
    """Sets of times that share their matrices."""

    labels: np.ndarray  # (T,)

    def totals(self, counts: np.ndarray) -> np.ndarray:
        return np.bincount(self.labels, counts)

    def mean(self, stack: Tensor, counts: np.ndarray) -> Tensor:
        """Average a stack over each regime's rows."""
        shares = to_device(counts / self.totals(counts)[self.labels], stack.device)
        sums, labels = (
            stack.new_zeros(self.labels.max() + 1, *stack.shape[1:]),
            to_device(self.labels, stack.device),
        )
        return sums.index_put_((labels,), stack * shares[:, None, None], accumulate=True)

    def first(self, stack: np.ndarray) -> np.ndarray:
        """Return each regime's first entry."""
        return stack[np.unique(self.labels, return_index=True)[1]]


def pattern_of(edges: Edges, factors: Factors) -> tuple[Regimes, Pattern]:
    """Return the model in which Θ has the zeros and the changes of a proposal."""
    levels, dynamics = edges.levels, edges.dynamics
    upper, used = np.triu_indices(math.isqrt(2 * levels.shape[1])), np.flatnonzero(levels.any(0))
    i, j, is_free = (x[used] for x in (*upper, edges.is_free))
    series, keys = levels[:, used], np.zeros((len(levels), 3), dtype=int)
    runs = np.zeros(series.shape, dtype=int)
    for number, path in enumerate(dynamics.paths):
        begins = np.diff(series[path], axis=0, prepend=np.nan) != 0
        runs[path] = begins.cumsum(0) + number * len(levels)
        keys[path] = np.c_[np.full(len(path), number), begins.any(1).cumsum(), factors.runs[path]]
    regimes = Regimes(np.unique(keys, axis=0, return_inverse=True)[1].ravel())
    runs, series = regimes.first(runs), regimes.first(series)
    entries, profiles = [], []
    for entry, (own, is_in) in enumerate(zip(runs.T, series.T != 0, strict=True)):
        columns = 1.0 * (own[:, None] == sorted({*own[is_in].tolist()}))
        if dynamics.basis is not None and i[entry] != j[entry] and columns.shape[1] > 1:
            spanning = regimes.first(dynamics.basis) if is_free[entry] else series[:, [entry]]
            vectors, sizes, _ = np.linalg.svd(spanning * is_in[:, None], False)
            columns = vectors[:, sizes > 1e-6 * sizes[0]] * is_in[:, None]
        entries += [entry] * columns.shape[1]
        profiles.append(columns.T)
    ranks = factors.ranks[np.unique(factors.runs, return_index=True)[1]]
    return regimes, Pattern(
        i[entries], j[entries], np.vstack(profiles), regimes.first(factors.runs), ranks
    )


class InPattern(HardConstraint):
    """The stacks that a pattern can express, which are a linear subspace."""

    separable = stackable = False
    entrywise_steps = keeps_symmetry = True
    bases: Tensor
    places: Tensor

    def __init__(self, i: np.ndarray, j: np.ndarray, profiles: np.ndarray) -> None:
        super().__init__()
        places, entries, counts = np.unique([i, j], axis=1, return_inverse=True, return_counts=True)
        bases, entries = np.zeros((len(counts), counts.max(), profiles.shape[1])), entries.ravel()
        within = np.arange(len(i)) - (counts.cumsum() - counts)[entries]
        bases[entries, within] = profiles / np.linalg.norm(profiles, axis=1, keepdims=True)
        self.register_buffer("bases", torch.from_numpy(bases), persistent=False)
        self.register_buffer("places", torch.from_numpy(places))

    def project(self, v: Tensor) -> Tensor:
        i, j = self.places
        bases, series = self.bases.to(v.dtype), (v[:, i, j] + v[:, j, i]).T / 2
        # Summed in one order for all times, so that a constant entry is exactly constant.
        fitted = (bases * (bases * series[:, None]).sum(-1, keepdim=True)).sum(1).T
        z = torch.zeros_like(v)
        z[:, i, j] = z[:, j, i] = fitted
        return z

    def drop_noise(self, x: Tensor, roots: Tensor, error: float) -> Tensor:
        return x
