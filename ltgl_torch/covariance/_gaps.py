"""The E step for missing cells: their mean and covariance, given the rest of their row."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._runtime._warnings import warn
from ..inputs._artefacts import about_blank_rows
from ..inputs._rows import Rows, rows_by_time, variable_text
from ..inputs._times import time_text
from ..inputs._values import LEAST_TIES, blank_rows

# Entries of the per-row matrices that are held at once.
_CHUNK = 2**22
# A variable stands still only if its values at the other times give that less than this chance.
_UNLIKELY = 1e-6


class Completed(NamedTuple):
    """Centred rows with every gap filled."""

    values: np.ndarray  # (n, d)
    residuals: np.ndarray  # (n, d): each row times its precision matrix, so zero in the gaps
    log_determinants: np.ndarray  # (n,): of the precision of each row's gaps
    uncertainty: np.ndarray | float  # (T, d, d): the gaps' covariances, weighted and summed

    @property
    def distances(self) -> np.ndarray:
        """The squared Mahalanobis length of each row's observed part."""
        return np.einsum("ni,ni->n", self.values, self.residuals)


def without_dead_cells(rows: Rows) -> Rows:
    """Turn into gaps the cells that hold a placeholder where a measurement should be."""
    rows = _without_dead_spells(rows)
    if not len(blank := np.flatnonzero(is_blank := blank_rows(rows.values))):
        return rows
    warn(f"{about_blank_rows(rows, blank)} They count as missing.")
    return replace(rows, values=np.where(is_blank[:, None], np.nan, rows.values))


def _without_dead_spells(rows: Rows) -> Rows:
    by_time = pd.DataFrame(rows.values).groupby(rows.time_index)
    highest, lowest, counts = (
        x.to_numpy() for x in (by_time.max(), by_time.min(), by_time.count())
    )
    varies = highest > lowest
    is_dead = (highest == lowest) & (counts >= LEAST_TIES) & varies.any(0)
    for time, variable in np.argwhere(is_dead):
        others = rows.values[varies[rows.time_index, variable], variable]
        share = np.sum(others == highest[time, variable]) / np.isfinite(others).sum()
        is_dead[time, variable] = share ** counts[time, variable] < _UNLIKELY and share < 0.5
    if not is_dead.any():
        return rows
    time, variable = np.argwhere(is_dead)[0]
    what = "every variable" if is_dead[time].all() else variable_text(rows.names, variable)
    others = is_dead.sum() - (is_dead.shape[1] if is_dead[time].all() else 1)
    warn(
        f"At time {time_text(rows.times[time])}, {what} has the same value in all rows, as a dead "
        f"sensor would{f', and so in {others} more cases' * bool(others)}. Those cells count as "
        "missing."
    )
    return replace(rows, values=np.where(is_dead[rows.time_index], np.nan, rows.values))


def complete(
    centred: np.ndarray, time_index: np.ndarray, precision: np.ndarray, weights: np.ndarray
) -> Completed:
    """Fill the NaNs of centred rows, under a Gaussian with one precision matrix for each time."""
    gaps = np.isnan(centred)
    values = np.where(gaps, 0.0, centred)
    residuals, logs = times_matrices(values, time_index, precision), np.zeros(len(values))
    if not gaps.any():
        return Completed(values, residuals, logs, 0.0)
    uncertainty = np.zeros(precision.shape)
    for rows, columns in _alike(gaps):
        # Rows with the same time and gaps, as where a variable is absent, share one inverse.
        keys = np.column_stack([time_index[rows], columns])
        _, first, copies = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        where = (
            time_index[rows[first], None, None],
            columns[first, :, None],
            columns[first, None, :],
        )
        copies = copies.ravel()
        blocks = precision[where]
        covariances = np.linalg.inv(blocks)
        pulls = residuals[rows[:, None], columns]
        values[rows[:, None], columns] = -np.einsum("nij,nj->ni", covariances[copies], pulls)
        logs[rows] = np.linalg.slogdet(blocks)[1][copies]
        totals = np.bincount(copies, weights[rows])
        np.add.at(uncertainty, where, covariances * totals[:, None, None])
    return Completed(values, times_matrices(values, time_index, precision), logs, uncertainty)


def _alike(gaps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield batches of rows with equally many gaps, and the columns of those gaps."""
    counts = gaps.sum(1)
    for count in np.unique(counts[counts > 0]):
        chosen = np.flatnonzero(counts == count)
        for rows in np.array_split(chosen, min(len(chosen) * count**2 // _CHUNK + 1, len(chosen))):
            yield rows, np.nonzero(gaps[rows])[1].reshape(len(rows), count)


def times_matrices(x: np.ndarray, time_index: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Multiply each row by the matrix of its time."""
    product = np.empty((len(x), matrices.shape[-1]))
    for rows, matrix in zip(rows_by_time(time_index, len(matrices)), matrices, strict=True):
        product[rows] = x[rows] @ matrix
    return product
