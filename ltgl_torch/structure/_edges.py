"""Which edges exist, and when each changes: every entry's series, described by a few runs."""

import math

import numpy as np
from scipy.special import chdtri

from ..objective._adaptive import partial_correlations
from ._evidence import Evidence
from ._links import Links
from ._posterior import infer, usual_sizes
from ._segmentation import best_runs, run_means

# In z²: an entry with no run above this is no edge under any prior.
_SCREEN = 3.0
# Runs above the z² that one false run in this many would reach show the edges' usual sizes.
_CLEAR = 10
# An edge that noise would give in this share of series stays, whatever the prior. Its partial
# correlation counts as no more than the second figure, since it is itself an estimate.
_CERTAIN, _STRONGEST = 1e-4, 0.9
# The search for runs takes time quadratic in the length, so a longer path is cut into blocks.
_MAX_BLOCKS = 128
# Pairs are of one kind if they share equally many neighbours, up to this many.
_MAX_SHARED = 3
# Marks an edge that the user demands, where the data give it no size.
_TOKEN = 1e-9


def propose_edges(
    evidence: Evidence, theta: np.ndarray, links: Links, prices: np.ndarray
) -> np.ndarray:
    """Return a Θ whose zeros are the absent edges, and whose entries repeat until they change.

    ``prices`` (1 or T, d, d) multiply each entry's standard error.
    """
    i, j = np.triu_indices(theta.shape[-1])
    values, information = evidence
    # As partial correlations, so that one prior suits all entries.
    roots = np.sqrt(np.einsum("tii->i", theta) / len(theta))
    units = roots[i] * roots[j]
    prices = np.broadcast_to(prices[:, i, j], values.shape)
    values, information = values / units, information * units**2 * np.isfinite(prices)
    proposal = np.zeros(values.shape)
    for path in links.paths:
        firsts = np.unique(np.linspace(0, len(path), _MAX_BLOCKS, endpoint=False).astype(int))
        weights = np.add.reduceat(information[path], firsts)
        means = np.add.reduceat((information * values)[path], firsts) / weights.clip(1e-300)
        least = np.minimum.reduceat(prices[path], firsts).clip(0.01, 1e6)
        odds = np.maximum.reduceat(links.odds[path], firsts)
        # An edge that the user demands changes no more readily than any other.
        least = np.where(least > 0.01, least, least[0, 0])
        fitted, edges, own = np.zeros(means.shape), i != j, i == j
        neighbours = theta[path].any(0) & ~np.eye(theta.shape[-1], dtype=bool)
        fitted[:, edges] = _edges(
            means[:, edges], weights[:, edges], least[:, edges], odds, neighbours
        )
        # A change in a variable's own precision is all but volatility, and its noise is skewed.
        cost = 2 * math.log(len(means)) + 4 * math.log(len(i) + 1)
        fitted[:, own] = best_runs(means[:, own], weights[:, own] / least[:, own] ** 2, cost, None)
        proposal[path] = np.repeat(fitted, np.diff(firsts, append=len(path)), 0)
    proposal[np.isinf(prices)] = 0
    proposal[((prices <= 0.01) | (i == j)) & (proposal == 0)] = _TOKEN
    matrices = np.zeros(theta.shape)
    matrices[:, i, j] = matrices[:, j, i] = proposal * units
    return matrices


def _edges(
    values: np.ndarray,
    information: np.ndarray,
    prices: np.ndarray,
    odds: np.ndarray,
    neighbours: np.ndarray,
) -> np.ndarray:
    """Keep each entry where it is more likely an edge than not, and split it where it moved."""
    lenient = information / prices.clip(max=1) ** 2
    fitted = best_runs(values, lenient, 1.5 * math.log(len(values)), _SCREEN)
    if not len(live := np.flatnonzero(fitted.any(0))):
        return fitted
    upper = np.triu_indices(len(neighbours), 1)
    kinds = (1.0 * neighbours @ neighbours)[upper].clip(max=_MAX_SHARED).astype(int)
    pairs = np.bincount(kinds, information.any(0))
    values, information, runs = values[:, live], information[:, live], fitted[:, live]
    begins = np.diff(runs, axis=0, prepend=np.nan) != 0
    levels, weights = (x[begins & (runs != 0)] for x in run_means(values, information, begins))
    is_clear = _are_clear(levels**2 * weights, pairs.sum() * len(values) ** 0.5)
    sizes = usual_sizes(levels[is_clear])
    posterior = infer(values, information, prices[:, live], odds, sizes, kinds[live], pairs)
    certain = chdtri(1, _CERTAIN / (pairs.sum() * len(values))) * prices[:, live] ** 2
    is_edge = (posterior.is_edge > 0.5) | (
        _deviance(*run_means(values, information, begins)) > certain
    )
    # The expected count of moves passes k - 1/2 at the median place of the k-th.
    begins = np.diff(np.floor(posterior.moves.cumsum(0) + 0.5), axis=0, prepend=0) > 0
    begins[1:] |= is_edge[1:] != is_edge[:-1]
    levels, weights = run_means(values, information, begins)
    # At a high price the posterior is all prior, which must not be enough.
    fitted[:, live] = (
        levels * is_edge * (levels**2 * weights > _SCREEN * (prices[:, live] ** 2 - 1))
    )
    return fitted


def _deviance(levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return what each edge saves. Its z² says far less: that stays below half the rows."""
    squares = (levels**2).clip(max=_STRONGEST**2)
    return -weights * (1 + squares) * np.log1p(-squares)


def _are_clear(z_squared: np.ndarray, tests: float) -> np.ndarray:
    """Apply the rule of Benjamini and Hochberg (1995)."""
    ordered = np.sort(z_squared)[::-1]
    shares = (np.arange(1, len(ordered) + 1) / (_CLEAR * tests)).clip(max=1)
    return z_squared >= ordered[ordered >= chdtri(1, shares)].min(initial=np.inf)


def standard_errors(
    theta: np.ndarray, proposal: np.ndarray, information: np.ndarray, paths: list[np.ndarray]
) -> np.ndarray:
    """Return that of each partial correlation, from all the times that share its value."""
    i, j = np.triu_indices(theta.shape[-1])
    present = np.flatnonzero((i != j) & proposal[:, i, j].any(0))
    i, j, errors = i[present], j[present], np.zeros(theta.shape)
    for path in paths if len(present) else ():
        levels = proposal[:, i, j][path]
        begins = np.diff(levels, axis=0, prepend=np.nan) != 0
        weights = run_means(levels, information[:, present][path], begins)[1]
        errors[path[:, None], i, j] = (levels != 0) / np.sqrt(weights.clip(1))
    # A strong edge's error goes with those of its diagonal, and partly cancels in the quotient.
    squares, roots = np.square(partial_correlations(theta)), np.sqrt(np.einsum("tii->ti", theta))
    errors *= (1 - squares).clip(0) / np.sqrt(1 + squares) / roots[:, :, None] / roots[:, None, :]
    return errors + errors.swapaxes(1, 2)
