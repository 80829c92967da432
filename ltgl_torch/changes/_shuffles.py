"""The features' sums over blocks of times, as observed and with the rows shuffled."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammaln

from ..inputs._rows import rows_by_time
from ._features import Features

# Numbers that are held at once for a batch of shuffles.
_BATCH = 2**21
# A feature whose mean over all rows has this z belongs to a pair that is probably linked.
_LINKED = 2.0


class Units(NamedTuple):
    """What is shuffled: each unit of rows trades its time with another of its stratum."""

    of_row: np.ndarray
    places: np.ndarray
    strata: np.ndarray  # sorted

    def log_arrangements(self) -> float:
        alike = np.unique([self.strata, self.places], axis=1, return_counts=True)[1]
        return float(gammaln(np.bincount(self.strata) + 1).sum() - gammaln(alike + 1).sum())


def units_of(places: np.ndarray, groups: np.ndarray | None) -> Units:
    """Keep a group's rows of one time together. A group seen at several trades only with itself."""
    if groups is None:
        return Units(np.arange(len(places)), places, np.zeros(len(places), dtype=int))
    cells, of_row = np.unique([groups, places], axis=1, return_inverse=True)
    strata = np.where(np.bincount(cells[0])[cells[0]] > 1, cells[0] + 1, 0)
    order = strata.argsort(kind="stable")
    return Units(order.argsort()[of_row.ravel()], cells[1][order], strata[order])


class Sums:
    """The features' sums at each place, centred and in units of one row's standard deviation."""

    def __init__(
        self, features: Features, places: np.ndarray, length: int, freedom: np.ndarray
    ) -> None:
        self.features, self.places = features, places
        left, right, entries = features.left, features.right, features.entries
        self.counts = np.bincount(places, minlength=length)
        self.mean = (left.T @ right)[entries] / len(left)
        variance = (np.square(left).T @ np.square(right))[entries] / len(left) - self.mean**2
        is_flat = variance <= 1e-12 * self.mean**2
        self.gain = np.where(is_flat, 0.0, variance.clip(1e-300) ** -0.5)
        sums = np.stack([(left[r].T @ right[r])[entries] for r in rows_by_time(places, length)])
        # Rows that were centred together, or that have memory, vary more in sum than shuffled ones.
        kept = np.bincount(places, freedom, length) / self.counts.clip(1)
        self.by_place = (sums - self.counts[:, None] * self.mean) * self.gain
        self.by_place *= np.sqrt(kept[:, None] ** features.is_centred / features.inflation)

    @property
    def likely_to_move(self) -> list[slice | torch.Tensor]:
        """All features, and those of linked pairs. No shuffle changes which those are."""
        linked = np.flatnonzero(np.abs(self.mean) * self.gain * self.counts.sum() ** 0.5 > _LINKED)
        return [slice(None), *([torch.from_numpy(linked)] if len(linked) > 1 else [])]

    def z_scores(self, first: int, cut: int, last: int) -> np.ndarray:
        """Return how far each feature rises at a cut, within the places from first to last."""
        (a, n), (b, m) = (
            (self.by_place[part].sum(0), max(self.counts[part].sum(), 1))
            for part in (slice(first, cut), slice(cut, last))
        )
        return (b / m - a / n) / math.sqrt(1 / n + 1 / m)

    def best_cut(self, first: int, last: int, is_open: np.ndarray) -> tuple[float, int]:
        """Return the largest statistic of a single open cut in these places, and where it is."""
        sums, counts = self.by_place[first:last].cumsum(0), self.counts[first:last].cumsum()
        shares = (counts[:-1] / counts[-1])[:, None]
        squares = np.square(sums[:-1] - shares * sums[-1]) / (
            counts[-1] * shares * (1 - shares)
        ).clip(0.5)
        # The small second part decides where no feature is above its offset.
        sizes = ((squares - self.features.offsets).clip(0) + 1e-9 * squares).sum(1)
        sizes[~is_open[first : last - 1]] = -1
        return float(sizes.max()), first + 1 + int(sizes.argmax())


def as_tensor(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, dtype=np.float32))


class Shuffler:
    """Sums by block for a batch of arrangements, and each stretch's contrast with the rest."""

    def __init__(self, sums: Sums, units: Units, blocks: np.ndarray, within: np.ndarray) -> None:
        features, self.units, self.labels = sums.features, units, blocks[units.places]
        # A last row of zeros pads the blocks to one length.
        self.left, self.right = (
            as_tensor(np.vstack([x, 0 * x[:1]])) for x in (features.left, features.right)
        )
        self.is_square = features.left is features.right
        self.entries = torch.from_numpy(
            features.entries[0] * self.right.shape[1] + features.entries[1]
        )
        self.within, self.mean, self.gain, self.offsets = map(
            as_tensor, (within, sums.mean, sums.gain, features.offsets)
        )
        firsts = np.flatnonzero(np.diff(blocks, prepend=-1))
        self.observed = [
            as_tensor(np.add.reduceat(x, firsts)[None]) for x in (sums.by_place, sums.counts)
        ]

    def draw(self, most: int, rng: np.random.Generator) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the sums and the counts of up to so many shuffles."""
        width = max(len(self.within) * len(self.mean), 2 * self.right.numel())
        batch, strata = min(max(_BATCH // width, 1), most), self.units.strata
        order = np.argsort(strata + rng.random((batch, len(strata))), axis=1)
        labels, count = self.labels[order][:, self.units.of_row], self.within.shape[1]
        slots, total = (labels + count * np.arange(batch)[:, None]).ravel(), labels.shape[1]
        counts = np.bincount(slots, minlength=batch * count)
        rows = np.full((len(counts), counts.max()), total)
        order = slots.astype(np.int16).argsort(kind="stable")
        rows[np.arange(counts.max()) < counts[:, None]] = order % total
        index = torch.from_numpy(rows.ravel())
        right = self.right.index_select(0, index).view(*rows.shape, -1)
        left = right if self.is_square else self.left.index_select(0, index).view(*rows.shape, -1)
        sums = (left.mT @ right).flatten(1).index_select(1, self.entries).view(batch, count, -1)
        sizes = as_tensor(counts).view(batch, count)
        return sums.addcmul_(sizes[..., None], self.mean, value=-1).mul_(self.gain), sizes

    def z_squared(self, sums: torch.Tensor, counts: torch.Tensor) -> torch.Tensor:
        """Return it by arrangement, stretch and feature."""
        total = counts.sum(1, keepdim=True)
        shares = counts @ self.within.T / total
        errors = (total * shares * (1 - shares)).clamp_min(0.5).sqrt()
        return (((self.within - shares[..., None]) / errors[..., None]) @ sums).square_()

    def excess(self, z_squared: torch.Tensor) -> torch.Tensor:
        """Return ``Σ max(z² - offset, 0)``, and use up the argument."""
        return z_squared.sub_(self.offsets).clamp_min_(0).sum(-1)
