"""A permutation test of whether the features' mean differs in some stretch of times."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammaln

from ..inputs._rows import rows_by_time
from ..inputs._times import runs_of
from ._features import Features

# Stretches begin and end between blocks, of which there are few enough, with enough rows each.
_MAX_BLOCKS, _MIN_ROWS = 48, 10
_MIN_SHUFFLES, _USUAL_SHUFFLES = 199, 599
# Once this many shuffles reach the statistic, more could not make it pass (Besag and Clifford).
_ENOUGH = 15
# Numbers that are held at once for a batch of shuffles.
_BATCH = 2**21


class Scan(NamedTuple):
    """The outcome for one run of times."""

    p_value: float
    threshold: float
    stretch: tuple[int, int]  # the one that differs most from the rest, as places in the run
    profile: np.ndarray  # for each place but the first, the best stretch that starts or ends there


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
        self.by_place *= np.sqrt(kept[:, None] / features.inflation)

    def z_scores(self, first: int, cut: int, last: int) -> np.ndarray:
        """Return how far each feature rises at a cut, within the places from first to last."""
        (a, n), (b, m) = (
            (self.by_place[part].sum(0), max(self.counts[part].sum(), 1))
            for part in (slice(first, cut), slice(cut, last))
        )
        return (b / m - a / n) / math.sqrt(1 / n + 1 / m)

    def best_cut(self, first: int, last: int) -> tuple[float, int]:
        """Return the largest statistic of a single cut in these places, and where it is."""
        sums, counts = self.by_place[first:last].cumsum(0), self.counts[first:last].cumsum()
        shares = (counts[:-1] / counts[-1])[:, None]
        squares = np.square(sums[:-1] - shares * sums[-1]) / (
            counts[-1] * shares * (1 - shares)
        ).clip(0.5)
        # The small second part decides where no feature is above its offset.
        sizes = ((squares - self.features.offsets).clip(0) + 1e-9 * squares).sum(1)
        return float(sizes.max()), first + 1 + int(sizes.argmax())


def scan(
    sums: Sums, units: Units, level: float, rng: np.random.Generator, cut: int | None = None
) -> Scan:
    """Compare the largest statistic of all stretches, or that of one cut, with its shuffles."""
    length, total = len(sums.counts), int(sums.counts.sum())
    least = max(min(_MIN_ROWS, total / 4), total / _MAX_BLOCKS * (length > _MAX_BLOCKS))
    blocks = runs_of(sums.counts, least) if cut is None else (np.arange(length) >= cut).astype(int)
    count = blocks[-1] + 1
    if count < 2:
        return Scan(1.0, math.nan, (0, length), np.full(length - 1, math.nan))
    firsts, stretches = np.searchsorted(blocks, np.arange(count + 1)), _stretches(count)
    within = (stretches[:, :1] <= np.arange(count)) & (np.arange(count) < stretches[:, 1:])
    statistic = _Statistic(sums, within)
    by_block, counts = (np.add.reduceat(x, firsts[:-1]) for x in (sums.by_place, sums.counts))
    observed = statistic.of_sums(_tensor(by_block[None]), _tensor(counts[None]))[0].numpy()

    most, shuffled = max(_USUAL_SHUFFLES, math.ceil(3 / level)), np.zeros(0)
    width = max(len(within) * len(sums.mean), 2 * total * sums.features.right.shape[1])
    while len(shuffled) < most and (
        len(shuffled) < _MIN_SHUFFLES or _reach(shuffled, observed) < max(_ENOUGH, 2 * level * most)
    ):
        batch = min(max(_BATCH // width, 1), _MIN_SHUFFLES, most - len(shuffled))
        order = np.argsort(units.strata + rng.random((batch, len(units.strata))), axis=1)
        labels = blocks[units.places][order][:, units.of_row]
        shuffled = np.append(shuffled, statistic.of_labels(labels).amax(1).numpy())

    profile = np.zeros(count + 1)
    np.maximum.at(profile, stretches, observed[:, None])
    nearest = np.abs(np.arange(1, length)[:, None] - firsts[1:-1]).argmin(1) + 1
    allowed = max(math.floor(level * (len(shuffled) + 1)), 1)
    first, last = firsts[stretches[observed.argmax()]].tolist()
    p_value = (1 + _reach(shuffled, observed)) / (1 + len(shuffled))
    return Scan(p_value, float(np.sort(shuffled)[-allowed]), (first, last), profile[nearest])


def _reach(shuffled: np.ndarray, observed: np.ndarray) -> int:
    # A tie counts, however round-off falls.
    return int(np.count_nonzero(shuffled >= observed.max() * (1 - 1e-4)))


def _stretches(count: int) -> np.ndarray:
    """Return every (0, cut), and inner stretches of growing lengths at a third of their length."""
    pairs = [(0, cut) for cut in range(1, count)]
    for size in np.unique(np.floor(1.4 ** np.arange(20)).astype(int)):
        pairs += [(first, first + size) for first in range(1, count - size, max(size // 3, 1))]
    return np.array(pairs)


def _tensor(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, dtype=np.float32))


class _Statistic:
    """``Σ max(z² - offset, 0)`` of each stretch against the rest, for a batch of arrangements."""

    def __init__(self, sums: Sums, within: np.ndarray) -> None:
        features = sums.features
        # A last row of zeros pads the blocks to one length.
        self.left, self.right = (
            _tensor(np.vstack([x, 0 * x[:1]])) for x in (features.left, features.right)
        )
        self.is_square = features.left is features.right
        self.entries = torch.from_numpy(
            features.entries[0] * self.right.shape[1] + features.entries[1]
        )
        self.within, self.mean, self.gain, self.offsets = map(
            _tensor, (within, sums.mean, sums.gain, features.offsets)
        )

    def of_labels(self, labels: np.ndarray) -> torch.Tensor:
        batch, total, count = *labels.shape, self.within.shape[1]
        slots = (labels + count * np.arange(batch)[:, None]).ravel()
        counts, order = (
            np.bincount(slots, minlength=batch * count),
            slots.astype(np.int16).argsort(kind="stable"),
        )
        rows = np.full((len(counts), counts.max()), total)
        rows[np.arange(counts.max()) < counts[:, None]] = order % total
        index = torch.from_numpy(rows.ravel())
        right = self.right.index_select(0, index).view(*rows.shape, -1)
        left = right if self.is_square else self.left.index_select(0, index).view(*rows.shape, -1)
        sums = (left.mT @ right).flatten(1).index_select(1, self.entries).view(batch, count, -1)
        sizes = _tensor(counts).view(batch, count)
        return self.of_sums(
            sums.addcmul_(sizes[..., None], self.mean, value=-1).mul_(self.gain), sizes
        )

    def of_sums(self, sums: torch.Tensor, counts: torch.Tensor) -> torch.Tensor:
        total = counts.sum(1, keepdim=True)
        shares = counts @ self.within.T / total
        contrasts = (self.within - shares[..., None]) / (total * shares * (1 - shares)).clamp_min(
            0.5
        ).sqrt()[..., None]
        return (contrasts @ sums).square_().sub_(self.offsets).clamp_min_(0).sum(-1)
