"""The score of a structure: about -2 log of its posterior probability, so lower is better.

It is the deviance, plus a cost for choosing the edges and the changes, and one for each value.
"""

import numpy as np

from .. import _constants as constants
from .._runtime._devices import to_host
from ._costs import choice_cost, value_cost, vectors_cost
from ._factors import factor_cost
from ._likelihood import Maximum
from ._sample import Sample, tail_factor


def edge_prices(
    sample: Sample, prices: np.ndarray, i: np.ndarray, j: np.ndarray, strengths: np.ndarray
) -> np.ndarray:
    """Return what multiplies the cost of edges: their noise over that of a typical Gaussian one."""
    worth = sample.worth[:, i, j].mean(0) * tail_factor(
        sample.skews[i] * sample.skews[j], strengths
    )
    return prices[:, i, j].min(0) ** 2 / worth.clip(1e-6)


def score_of(
    best: Maximum, sample: Sample, prices: np.ndarray, n_edges: int, n_series: int = 1
) -> float:
    """Return the score, but for the cost of the network's changes."""
    (i, j, _, runs, _), size, rows = best.pattern, sample.size, sample.counts.sum()
    a, b = i[i != j], j[i != j]
    mean = to_host(best.point.theta.mean(0))
    strengths = -mean[a, b] / np.sqrt(mean[a, a] * mean[b, b])
    own = edge_prices(sample, prices, a, b, strengths)
    pairs = n_series * (np.isfinite(prices).any(0).sum() - size) // 2
    edges = choice_cost(n_edges, pairs) - choice_cost(0, pairs)
    # An edge's parameters share one scale, so that their cost does not depend on the profiles.
    entries = np.unique(a * size + b, return_inverse=True)[1]
    z_squared = (np.bincount(entries, best.z_squared) / np.bincount(entries))[entries]
    edges = (edges + value_cost(z_squared).sum()) * (own.mean() if len(own) else 0)
    edges += best.dependence  # This completes Laplace's approximation.

    # A change on the diagonal is worth a value, as in BIC.
    rest = (len(i) - len(a) - n_series * size) * np.log1p(rows)
    rest += choice_cost(runs.max(), len(sample.counts) - 1) - choice_cost(0, len(sample.counts) - 1)
    for gains in best.point.gains:
        loadings = vectors_cost(gains, size).clip(factor_cost(rows, size, 1.0))
        rest += np.sum(loadings + constants.HURDLE)
    return float(best.point.deviance + edges + prices[0, 0, 0] ** 2 * rest)
