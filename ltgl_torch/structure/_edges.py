"""Which edges exist, and when each changes: every entry's series, under some dynamics."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from .. import _constants as constants
from ._costs import changes_cost
from ._drift import drifting_edges
from ._dynamics import Dynamics
from ._evidence import Evidence
from ._posterior import Pairs, infer
from ._segmentation import best_runs, run_means
from ._sizes import STRONGEST, Runs, learn_sizes

# Pairs are of one kind if they share equally many neighbours, up to this many.
_MAX_SHARED = 3
# Marks an edge that the user demands, where the data give it no size.
_TOKEN = 1e-9
_PASSES = 2
# In z²: a value with less would make predictions worse (Akaike, 1974).
_AIC = 2.0


class Edges(NamedTuple):
    """The proposed network at every time."""

    levels: np.ndarray  # (T, d, d): zero for an absent edge, and repeated until it changes
    probability: np.ndarray  # (T, d (d + 1) / 2), over the upper triangle
    information: np.ndarray  # the same shape; see `Evidence`
    dynamics: Dynamics
    cost: float  # of the dynamics, and of saying which entries change
    is_free: np.ndarray  # over the upper triangle: see `Drifting`


def propose_edges(
    evidence: Evidence, theta: np.ndarray, dynamics: Dynamics, prices: np.ndarray, skews: np.ndarray
) -> Edges:
    """Weigh the evidence. ``prices`` (1 or T, d, d) multiply each entry's standard error."""
    i, j = np.triu_indices(theta.shape[-1])
    values, information = evidence
    # As partial correlations, so that one prior suits all entries.
    roots = np.sqrt(np.einsum("tii->i", theta) / len(theta))
    units = roots[i] * roots[j]
    prices = np.broadcast_to(prices[:, i, j], values.shape)
    values, information = values / units, information * units**2 * np.isfinite(prices)
    proposal, probability = np.zeros((2, *values.shape))
    cost, is_free = dynamics.cost, np.zeros(len(i), dtype=bool)
    for path, firsts in zip(dynamics.paths, dynamics.firsts, strict=True):
        weights = np.add.reduceat(information[path], firsts)
        means = np.add.reduceat((information * values)[path], firsts) / weights.clip(1e-300)
        least = np.minimum.reduceat(prices[path], firsts).clip(0.01, 1e6)
        odds = np.maximum.reduceat(dynamics.odds[path], firsts)
        # An edge that the user demands changes no more readily than any other.
        least = np.where(least > 0.01, least, least[0, 0])
        (fitted, chances), own = np.zeros((2, *means.shape)), i == j
        if (pairs := ~own & (least < 1e6).any(0)).any():
            neighbours = 1.0 * (theta[path].any(0) & ~np.eye(theta.shape[-1], dtype=bool))
            kinds = (neighbours @ neighbours)[i, j].clip(max=_MAX_SHARED).astype(int)
            series = Runs(means, weights, skews[i] * skews[j]).take(pairs)
            known = Pairs(np.stack([i, j])[:, pairs], kinds[pairs])
            if dynamics.basis is None:
                current = theta[:, i, j][path[firsts]][:, pairs]
                found = _stepping_edges(series, current, least[:, pairs], odds, known)
            else:
                drift = drifting_edges(series, dynamics.basis[path[firsts]], least[:, pairs], known)
                found, is_free[pairs], cost = drift[:2], drift.is_free, cost + drift.cost
            fitted[:, pairs], chances[:, pairs] = found
        # A change in a variable's own precision is all but volatility, and its noise is skewed.
        price = 2 * math.log(len(means)) + 4 * math.log(len(i) + 1)
        fitted[:, own] = best_runs(means[:, own], weights[:, own] / least[:, own] ** 2, price, None)
        for kind in (own, ~own & fitted.any(0))[: 1 + (dynamics.basis is None)]:
            cost += changes_cost(np.diff(fitted[:, kind], axis=0) != 0)
        lengths = np.diff(firsts, append=len(path))
        proposal[path], probability[path] = (np.repeat(x, lengths, 0) for x in (fitted, chances))
    is_demanded = (prices <= 0.01) | (i == j)
    proposal[np.isinf(prices)] = probability[np.isinf(prices)] = 0
    proposal[is_demanded & (proposal == 0)], probability[is_demanded & (i != j)] = _TOKEN, 1
    return Edges(
        symmetric(proposal * units), probability, evidence.information, dynamics, cost, is_free
    )


def symmetric(upper: np.ndarray) -> np.ndarray:
    """Return the matrices that have these upper triangles."""
    size = math.isqrt(2 * upper.shape[1])
    i, j = np.triu_indices(size)
    matrices = np.zeros((len(upper), size, size))
    matrices[:, i, j] = matrices[:, j, i] = upper
    return matrices


def _stepping_edges(
    series: Runs, current: np.ndarray, prices: np.ndarray, odds: np.ndarray, pairs: Pairs
) -> tuple[np.ndarray, np.ndarray]:
    """Return each entry's levels where it is selected, and its probability of being an edge."""
    values, information, skews = series
    lenient = information / prices.clip(max=1) ** 2
    screened = best_runs(values, lenient, 1.5 * math.log(len(values)), constants.SCREEN)
    found = Runs(*run_means(values, information, np.diff(screened, axis=0, prepend=0) != 0), skews)
    certain = chdtri(1, constants.CERTAIN / values.size) * prices**2
    is_certain = _deviance(found.levels, found.usable) > certain
    error = np.median(information.sum(0)) ** -0.5
    # Runs that were picked for their size would mislead, so the sizes come from the fit's own
    # runs, and then from the posterior's.
    begins = np.diff(current, axis=0, prepend=np.nan) != 0
    begins[1:] &= begins.mean(0) <= 0.5  # A drifting entry has no runs.
    for _ in range(_PASSES):
        runs = (*run_means(values, information, begins), np.broadcast_to(skews, values.shape))
        sizes = learn_sizes(Runs(*(x[begins & (runs[1] > 0)] for x in runs)), error)
        posterior = infer(series, np.count_nonzero(screened, 0) > 0, prices, odds, sizes, pairs)
        probability = posterior.is_edge.clip(is_certain * (1 - constants.CERTAIN), 1)
        is_edge, before = probability > 0.5, begins
        # The expected count of moves passes k - 1/2 at the median place of the k-th.
        begins = np.diff(np.floor(posterior.moves.cumsum(0) + 0.5), axis=0, prepend=-1) > 0
        begins = _worthwhile(begins, np.diff(is_edge, axis=0, prepend=-1) != 0, series)
        if np.array_equal(begins, before):
            break
    levels, weights = run_means(values, information, begins)
    # Where the posterior is all prior, it must not be enough.
    least = np.maximum(constants.SCREEN * (prices**2 - 1), _AIC * prices**2)
    least = np.where(begins[1:].any(0), least.clip(constants.SCREEN), least)
    is_edge &= levels**2 * weights > least * (1 + sizes.blur * weights)
    return levels * is_edge, np.where(is_edge, probability, probability.clip(max=0.5))


def _worthwhile(moves: np.ndarray, fixed: np.ndarray, series: Runs) -> np.ndarray:
    """Drop each entry's faintest move, for as long as that one does not pay for its value."""
    columns = np.flatnonzero((moves & ~fixed).any(0))
    begins = moves | fixed
    while len(columns):
        levels, weights = run_means(*series.take(columns)[:2], begins[:, columns])
        gains = np.diff(levels, axis=0) ** 2 / (
            1 / weights[1:].clip(1e-9) + 1 / weights[:-1].clip(1e-9)
        )
        gains[~(begins & ~fixed)[1:, columns]] = np.inf
        is_faint = gains.min(0) < constants.LEAST_MOVE
        columns = columns[is_faint]
        begins[1 + gains.argmin(0)[is_faint], columns] = False
    return begins


def _deviance(levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return what each edge saves. Its z² says far less: that stays below half the rows."""
    squares = (levels**2).clip(max=STRONGEST**2)
    return -weights * (1 + squares) * np.log1p(-squares)
