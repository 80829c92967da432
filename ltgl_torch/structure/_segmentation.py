"""Segmentation of a series: exactly by dynamic programming, or by binary splitting."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from .. import _constants as constants

# Series that are worked on at once, so that a step's arrays stay in the cache.
_CHUNK = 2**16
_Part = TypeVar("_Part")


def split_while(whole: _Part, split: Callable[[_Part], Sequence[_Part]]) -> list[_Part]:
    """Return the segments in order. ``split`` gives a segment's two sides, or none."""
    finished, waiting = [], [whole]
    while waiting:
        sides = split(part := waiting.pop())
        waiting += sides[::-1]
        finished += [] if sides else [part]
    return finished


def best_runs(
    values: np.ndarray, information: np.ndarray, change_cost: float, run_cost: float | None
) -> np.ndarray:
    """Minimise, for each column, the weighted squared error plus the costs, exactly.

    Parameters
    ----------
    values, information : ndarray of shape (length, count)
        The measurements, and their inverse variances, which may be zero.
    change_cost : float
    run_cost : float or None
        Of each run that is not zero. With None, no run is zero.

    Returns
    -------
    ndarray of shape (length, count)
    """
    fitted, width = np.empty(values.shape), max(_CHUNK // len(values), 1)
    for first in range(0, values.shape[1], width):
        part = slice(None), slice(first, first + width)
        fitted[part] = _partition(values[part], information[part], change_cost, run_cost)
    return fitted


def _partition(
    values: np.ndarray, information: np.ndarray, change_cost: float, run_cost: float | None
) -> np.ndarray:
    """Optimal partitioning (Jackson et al., 2005), for all columns at once."""
    length, columns = len(values), np.arange(values.shape[1])
    zeros = np.zeros((1, len(columns)))
    sums = np.concatenate([zeros, (values * information).cumsum(0)])
    totals = np.concatenate([zeros, information.cumsum(0)])
    floor = -np.inf if run_cost is None else 0.0
    # What the best description saves up to each place, less the cost of a new run there.
    before = np.zeros((length + 1, len(columns)))
    starts, levels = np.zeros(values.shape, dtype=int), np.zeros(values.shape)
    for end in range(length):
        total, weight = sums[end + 1] - sums[: end + 1], totals[end + 1] - totals[: end + 1] + 1e-9
        gains = (total * total - constants.SHORT_RUN) / weight - (run_cost or 0)
        options = np.maximum(gains, floor) + before[: end + 1]
        best = starts[end] = options.argmax(0)
        levels[end] = (gains[best, columns] > floor) * total[best, columns] / weight[best, columns]
        before[end + 1] = options[best, columns] - change_cost
    for place in range(length - 2, -1, -1):
        goes_on = starts[place + 1] <= place
        starts[place, goes_on] = starts[place + 1, goes_on]
        levels[place, goes_on] = levels[place + 1, goes_on]
    return levels


def run_means(
    values: np.ndarray, information: np.ndarray, begins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return at each place the mean and the information of its run. A column begins with one."""
    begins = begins | (np.arange(len(begins)) == 0)[:, None]
    labels = begins.T.cumsum().reshape(begins.T.shape).T - 1
    weights = np.bincount(labels.ravel(), information.ravel())
    means = np.bincount(labels.ravel(), (values * information).ravel()) / weights.clip(1e-300)
    return means[labels], weights[labels]
