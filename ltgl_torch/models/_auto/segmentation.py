"""The best description of noisy series as runs that are each constant, or zero."""

import numpy as np

# Series that are worked on at once, so that a step's arrays stay in the cache.
_CHUNK = 2**16
# A mean of few products has heavy tails: to reach z² ≈ 20 by chance is as likely as it would be
# for a normal mean to reach 20 - this / rows.
_SHORT_RUN = 200.0


def best_runs(
    values: np.ndarray,
    information: np.ndarray,
    change_costs: np.ndarray,
    run_costs: np.ndarray,
    may_vanish: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise, for each column, the weighted squared error plus the costs, exactly.

    Parameters
    ----------
    values, information : ndarray of shape (length, count)
        The measurements, and their inverse variances, which may be zero.
    change_costs : ndarray of shape (length, count)
        Of a run that starts at each place. The first is not used.
    run_costs : ndarray of shape (count,)
        Of each run that is not zero.
    may_vanish : ndarray of bool, of shape (count,)

    Returns
    -------
    fitted : ndarray of shape (length, count)
    savings : ndarray of shape (count,)
        How much lower the minimum is than the error of a series of zeros.
    """
    fitted, savings = np.empty(values.shape), np.empty(values.shape[1])
    width = max(_CHUNK // len(values), 1)
    for first in range(0, values.shape[1], width):
        part = slice(first, first + width)
        arrays = (x[..., part] for x in (values, information, change_costs, run_costs, may_vanish))
        fitted[:, part], savings[part] = _partition(*arrays)
    return fitted, savings


def _partition(
    values: np.ndarray,
    information: np.ndarray,
    change_costs: np.ndarray,
    run_costs: np.ndarray,
    may_vanish: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Optimal partitioning (Jackson et al., 2005), for all columns at once."""
    length, columns = len(values), np.arange(values.shape[1])
    zeros = np.zeros((1, len(columns)))
    sums = np.concatenate([zeros, (values * information).cumsum(0)])
    totals = np.concatenate([zeros, information.cumsum(0)])
    floors = np.where(may_vanish, 0.0, -np.inf)
    short_costs = _SHORT_RUN * (run_costs > 0)
    # What the best description saves up to each place, less the cost of a new run there.
    before = np.zeros((length, len(columns)))
    starts, levels = np.zeros(before.shape, dtype=int), np.zeros(before.shape)
    for end in range(length):
        total, weight = sums[end + 1] - sums[: end + 1], totals[end + 1] - totals[: end + 1] + 1e-9
        gains = (total * total - short_costs) / weight - run_costs
        options = np.maximum(gains, floors) + before[: end + 1]
        best = starts[end] = options.argmax(0)
        is_kept = gains[best, columns] > floors
        levels[end] = is_kept * total[best, columns] / weight[best, columns]
        savings = options[best, columns]
        if end + 1 < length:
            before[end + 1] = savings - change_costs[end + 1]
    for place in range(length - 2, -1, -1):
        goes_on = starts[place + 1] <= place
        starts[place, goes_on] = starts[place + 1, goes_on]
        levels[place, goes_on] = levels[place + 1, goes_on]
    return levels, savings
