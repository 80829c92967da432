"""Values that stand apart from their column: codes for missing values, and wild cells."""

from __future__ import annotations

import re

import numpy as np

from ltgl_torch._reading.limits import BATCH_CELLS

_SENTINELS = (-99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_LIKE_A_CODE = re.compile(r"-?9+[78]?(\.9+)?|-9+0+|-[178]")
# Gaps, in interquartile ranges. The first finds 9 beside answers from 1 to 5; the second is 4
# standard deviations of a Gaussian.
_CODE_LIKE_GAP, _CODE_GAP = 1.3, 3.0


def likely_codes(values: np.ndarray) -> dict[float, np.ndarray]:
    """Values that recur far from the rest of their columns, and in which columns they are codes."""
    lowest = np.fmin.reduce(values, axis=0)
    codes = {value: lowest == value for value in _SENTINELS if value in lowest}
    near = _apart(values, _CODE_LIKE_GAP)
    candidates, counts = np.unique(values[near], return_counts=True)
    # Among thousands of genes, some large count recurs by chance.
    common = np.flatnonzero(counts >= max(2, values.shape[1] / 50))
    for value in candidates[common[np.argsort(-counts[common])[:10]]]:
        holders = np.flatnonzero((values == value).any(axis=0))
        found = holders[_coded_in(values[:, holders], near[:, holders], value)]
        if len(found):
            codes[float(value)] = np.isin(np.arange(values.shape[1]), found)
    return codes


def _coded_in(values: np.ndarray, near: np.ndarray, code: float) -> np.ndarray:
    """In which of the columns that hold this number it seems to be a code."""
    cells, far = values == code, _apart(values, _CODE_GAP)
    has_less, has_more = ((side & ~near).any(axis=0) for side in (values < code, values > code))
    is_outside, stands_apart = ~(has_less & has_more), (cells & near).any(axis=0)
    is_far, is_usual = (cells & far).sum() >= 2, stands_apart.sum() >= is_outside.sum() / 4
    if _LIKE_A_CODE.fullmatch(f"{code:.10g}"):
        is_code = is_far or is_outside.mean() >= 0.5
    else:
        # Any other number must be far out by itself: a cluster out there is data.
        distance = np.abs(values - code)
        to_any, to_bulk = (np.nanmin(np.where(c, np.inf, distance), 0) for c in (cells, far))
        is_alone = (cells & far).any(axis=0) & (to_any > to_bulk / 2)
        is_code = is_far and is_usual and is_alone.any() and is_outside.mean() > 0.5
    return (is_outside if is_usual else stands_apart) & is_code


def wild_cells(values: np.ndarray) -> np.ndarray:
    """Beyond a gap of √n, a cell outweighs all n others. Few rows leave small gaps by chance."""
    return _apart(values, np.clip(np.sqrt(len(values)), 8, 30), least=6)


def _apart(values: np.ndarray, gap: float, least: int = 4) -> np.ndarray:
    """Which cells lie beyond a gap that is wide beside all that lies between it and the bulk.

    The bulk is the middle half of a column's distinct values, of which it must have ``least``.
    So a code may fill most of a column.
    """
    found = np.zeros(values.shape, dtype=bool)
    width = max(1, BATCH_CELLS // len(values))
    for first in range(0, values.shape[1], width):
        columns = slice(first, first + width)
        ordered = np.sort(values[:, columns].T, axis=1)
        lower, upper = ordered[:, :-1], ordered[:, 1:]
        steps = upper - lower
        # Each value's place among the distinct ones.
        ranks = np.pad(steps > 0, [(0, 0), (1, 0)]).cumsum(axis=1)
        last = ranks[:, -1:]
        quarter = np.maximum(last // 4, 1)
        low, high = (
            np.take_along_axis(ordered, (ranks >= k).argmax(axis=1, keepdims=True), 1)
            for k in (quarter, last - quarter)
        )
        is_wide = (steps > gap * (high - low)) & (last + 1 >= least)
        is_high = is_wide & (lower >= high) & (steps > lower - low)
        is_low = is_wide & (upper <= low) & (steps > high - upper)
        ceiling = np.min(upper, 1, where=is_high, initial=np.inf)
        floor = np.max(lower, 1, where=is_low, initial=-np.inf)
        found[:, columns] = (values[:, columns] >= ceiling) | (values[:, columns] <= floor)
    return found
