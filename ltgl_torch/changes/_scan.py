"""Permutation tests of whether the features' mean differs between times."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._runtime._devices import identity, to_host
from ..inputs._times import runs_of
from ._shuffles import Shuffler, Sums, Units

# Stretches begin and end between blocks, of which there are few enough, with enough rows each.
_MAX_BLOCKS, _MIN_ROWS = 48, 10
_MIN_SHUFFLES, _USUAL_SHUFFLES = 99, 599
# Once this many shuffles reach the statistic, more could not make it pass (Besag and Clifford).
_ENOUGH = 15
# With fewer blocks, the stretches cover every course that a series can take.
_BLOCKS_FOR_A_COURSE = 4


class Scan(NamedTuple):
    """The outcome for one run of times."""

    p_overall: float  # that nothing changes in the run
    p_value: float  # of the stretch
    threshold: float
    stretch: tuple[int, int]  # the one that differs most from the rest, as places in the run
    profile: np.ndarray  # for each place but the first, the best stretch that starts or ends there


class Comparison(NamedTuple):
    """The outcome for two sets of times."""

    statistic: float
    shuffled: np.ndarray
    z_squared: np.ndarray  # of each feature, over its mean in the shuffles


def scan(
    sums: Sums,
    units: Units,
    level: float,
    rng: np.random.Generator,
    is_open: np.ndarray,
    any_course: bool,
) -> Scan:
    """Test the best stretch that starts or ends at an open place, against the best of all.

    The shuffles search every stretch, so the open places may have been chosen from the same rows.
    With ``any_course``, the overall test also looks for drift and for recurrence.
    """
    length, total = len(sums.counts), int(sums.counts.sum())
    least = max(min(_MIN_ROWS, total / 4), total / _MAX_BLOCKS * (length > _MAX_BLOCKS))
    blocks = runs_of(sums.counts, least)
    if (count := blocks[-1] + 1) < 2:
        return Scan(1.0, 1.0, math.nan, (0, length), np.full(length - 1, math.nan))
    firsts, stretches = np.searchsorted(blocks, np.arange(count + 1)), _stretches(count)
    within = (stretches[:, :1] <= np.arange(count)) & (np.arange(count) < stretches[:, 1:])
    shuffler = Shuffler(sums, units, blocks, within)
    columns = sums.likely_to_move if any_course and count >= _BLOCKS_FOR_A_COURSE else []

    def statistics(totals: torch.Tensor, counts: torch.Tensor) -> np.ndarray:
        parts = [shuffler.excess(totals, counts).amax(1, keepdim=True)]
        parts += [_course_statistics(totals[..., own], counts) for own in columns]
        return to_host(torch.cat(parts, 1))

    table, most = statistics(*shuffler.observed), n_shuffles(level)
    while len(table) <= most and (
        len(table) <= _MIN_SHUFFLES or _reach_overall(table) < max(_ENOUGH, 2 * level * most)
    ):
        batch = shuffler.draw(min(_MIN_SHUFFLES, most + 1 - len(table)), rng)
        table = np.vstack([table, statistics(*batch)])

    observed = to_host(shuffler.excess(*shuffler.observed)[0])
    profile, is_end = np.zeros(count + 1), np.zeros(count + 1, dtype=bool)
    np.maximum.at(profile, stretches, observed[:, None])
    nearest = np.abs(np.arange(1, length)[:, None] - firsts[1:-1]).argmin(1) + 1
    is_end[nearest[is_open]] = True
    observed = np.where(is_end[stretches].any(1), observed, -1.0)
    first, last = firsts[stretches[observed.argmax()]].tolist()
    return Scan(
        (1 + _reach_overall(table)) / len(table),
        (1 + reach(table[1:, 0], observed.max())) / len(table),
        threshold_of(table[1:, 0], level, len(table)),
        (first, last),
        profile[nearest],
    )


def compare(sums: Sums, units: Units, cut: int, count: int, rng: np.random.Generator) -> Comparison:
    """Set the places before a cut against those after it, in so many shuffles."""
    blocks = (np.arange(len(sums.counts)) >= cut).astype(int)
    shuffler = Shuffler(sums, units, blocks, np.array([[True, False]]))
    shuffled, spread = np.zeros(0), torch.full_like(shuffler.mean, 1e-9)
    while len(shuffled) < count:
        batch = shuffler.draw(min(_MIN_SHUFFLES, count - len(shuffled)), rng)
        spread += shuffler.z_squared(*batch).sum((0, 1)) / count
        shuffled = np.append(shuffled, to_host(shuffler.excess(*batch)))
    z_squared = to_host((shuffler.z_squared(*shuffler.observed)[0, 0] / spread).double())
    return Comparison(float(shuffler.excess(*shuffler.observed)), shuffled, z_squared)


def n_shuffles(level: float) -> int:
    return max(_USUAL_SHUFFLES, math.ceil(3 / level))


def reach(shuffled: np.ndarray, observed: float) -> int:
    """Count the shuffles that are as extreme. A tie counts, however round-off falls."""
    return int(np.count_nonzero(shuffled >= observed - 1e-4 * abs(observed)))


def threshold_of(shuffled: np.ndarray, level: float, arrangements: int) -> float:
    """Return the value that a statistic must exceed."""
    return float(np.sort(shuffled)[-max(math.floor(level * arrangements), 1)])


def _reach_overall(table: np.ndarray) -> int:
    """Combine the statistics by the largest, each standardised over all the arrangements."""
    largest = ((table - table.mean(0)) / table.std(0).clip(1e-6)).max(1)
    return reach(largest[1:], largest[0])


def _course_statistics(totals: torch.Tensor, counts: torch.Tensor) -> torch.Tensor:
    """Return the share of the blocks' variance in their first component, and their autocorrelation.

    The first (Roy's largest root) sees recurrence, and the second (von Neumann's ratio) sees drift.
    Both are ratios, so an error in the features' variance cancels.
    """
    counts = counts.clamp_min(1)[..., None].double()
    centring = (identity(counts, counts.shape[1]) - counts / counts.sum(1, True)) / counts.sqrt()
    gram = centring @ (totals @ totals.mT).double() @ centring.mT
    parts = torch.linalg.eigvalsh(gram)[:, -1], gram.diagonal(1, 1, 2).sum(1)
    return (torch.stack(parts, 1) / gram.diagonal(0, 1, 2).sum(1, True).clamp_min(1e-9)).float()


def _stretches(count: int) -> np.ndarray:
    """Return every (0, cut), and inner stretches of growing lengths at a third of their length."""
    pairs = [(0, cut) for cut in range(1, count)]
    for size in np.unique(np.floor(1.4 ** np.arange(20)).astype(int)):
        pairs += [(first, first + size) for first in range(1, count - size, max(size // 3, 1))]
    return np.array(pairs)
