"""The fused-lasso prox compiled for the CPU. Numba caches the machine code on disk if it can."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from torch import Tensor

from ._threads import map_in_threads, worker_count


def _compiled(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    jit = partial(numba.njit, nogil=True, error_model="numpy", **options)

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            return jit(cache=True)(function)
        except RuntimeError:  # Numba found no folder that it can write to.
            return jit()(function)

    return decorate


def fuse_compiled(v: Tensor, steps: Tensor, weights: Tensor, thresholds: Tensor) -> Tensor:
    """Fuse each entry over time, then soft-threshold it."""
    z = v.new_zeros(v.shape)
    settings = [x.detach().double().contiguous().numpy() for x in (steps, weights, thresholds)]
    source, target, workers = v.detach().contiguous().numpy(), z.numpy(), worker_count(v)
    map_in_threads(
        lambda first: _fuse_rows(source, *settings, target, first, workers), range(workers)
    )
    return z


@_compiled()
def _fuse_rows(
    v: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    thresholds: np.ndarray,
    z: np.ndarray,
    first: int,
    stride: int,
) -> None:
    length, size = v.shape[:2]
    series, scratch = np.empty(length), np.empty((5, 2 * length))
    for i in range(first, size, stride):
        for j in i + _survivors(v, i, steps[i, i:], weights, thresholds[i, i:]):
            for t in range(length):
                series[t] = v[t, i, j]
            _fuse_series(series, steps[i, j], weights, scratch)
            threshold = thresholds[i, j]
            for t in range(length):
                value = series[t] - min(max(series[t], -threshold), threshold)
                if value != 0:
                    z[t, i, j] = z[t, j, i] = value


@_compiled(fastmath={"nnan", "nsz"})
def _survivors(
    v: np.ndarray, i: int, steps: np.ndarray, weights: np.ndarray, thresholds: np.ndarray
) -> np.ndarray:
    """Return the entries of row ``i``, counted from its diagonal, that are not zero at all times.

    Zero is optimal while the interval of feasible multipliers is not empty. In a sparse graph
    that settles most entries, and the loop over a row vectorises.
    """
    low, high, excess = np.zeros(len(steps)), np.zeros(len(steps)), np.zeros(len(steps))
    for t in range(len(v)):
        row, weight = v[t, i, i:], weights[t] if t < len(weights) else 0.0
        for j in range(len(steps)):
            low[j] = max(low[j] + row[j] - thresholds[j], -steps[j] * weight)
            high[j] = min(high[j] + row[j] + thresholds[j], steps[j] * weight)
            excess[j] += max(low[j] - high[j], 0.0)
    return np.flatnonzero(excess)


@_compiled()
def _fuse_series(series: np.ndarray, step: float, weights: np.ndarray, scratch: np.ndarray) -> None:
    """Overwrite a series with its total-variation prox (dynamic programming, linear time).

    The derivative of the best cost so far is piecewise linear. Its knots sit in a double-ended
    queue, each with the change in slope and offset across it.
    """
    knots, slopes, offsets, lows, highs = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    length = len(series)
    head, tail, previous = length, length - 1, 0.0
    for t in range(length):
        limit = step * weights[t] if t < length - 1 else 0.0
        slope, offset = 1.0, -previous - series[t]
        while head <= tail and slope * knots[head] + offset < -limit:
            slope, offset = slope + slopes[head], offset + offsets[head]
            head += 1
        lows[t] = (-limit - offset) / slope
        end_slope, end_offset = 1.0, previous - series[t]
        while head <= tail and end_slope * knots[tail] + end_offset > limit:
            end_slope, end_offset = end_slope - slopes[tail], end_offset - offsets[tail]
            tail -= 1
        highs[t] = (limit - end_offset) / end_slope
        head, tail, previous = head - 1, tail + 1, limit
        knots[head], slopes[head], offsets[head] = lows[t], slope, offset + limit
        knots[tail], slopes[tail], offsets[tail] = highs[t], -end_slope, limit - end_offset
    series[-1] = lows[length - 1]
    for t in range(length - 2, -1, -1):
        series[t] = min(max(series[t + 1], lows[t]), highs[t])
