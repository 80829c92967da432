"""Which edges exist, and when each changes: every entry's series, under some dynamics."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from .. import _constants as constants
from .._runtime._devices import to_host
from ._costs import changes_cost
from ._drift import drifting_edges
from ._dynamics import Dynamics
from ._evidence import Evidence
from ._posterior import Entries, Found, Pairs, infer
from ._sample import Sample
from ._segmentation import best_runs, run_means
from ._sizes import MANY_PAIRS, STRONGEST, Runs, learn_sizes

# Pairs are of one kind if they share equally many neighbours, up to this many.
_MAX_SHARED = 3
# Marks an edge that the user demands, where the data give it no size.
_TOKEN = 1e-9
_PASSES = 2
# In z²: a value with less would make predictions worse (Akaike, 1974).
_AIC = 2.0


class Edges(NamedTuple):
    """The proposed network at every time."""

    # Each is (T, d (d + 1) / 2), over the upper triangle.
    levels: np.ndarray  # zero for an absent edge, and repeated until it changes
    probability: np.ndarray
    information: np.ndarray  # see `Evidence`
    dynamics: Dynamics
    cost: float  # of the dynamics, and of saying which entries change
    is_free: np.ndarray  # over the upper triangle: see `Drifting`


def propose_edges(
    evidence: Evidence,
    theta: np.ndarray,
    labels: np.ndarray,
    dynamics: Dynamics,
    sample: Sample,
    prices: np.ndarray,
    blur: float,
) -> Edges:
    """Weigh the evidence, given a Θ for each label.

    ``prices`` multiply the standard errors, and ``blur`` is that of `Factors`.
    """
    i, j = np.triu_indices(size := theta.shape[-1])
    # As partial correlations, so that one prior suits all entries.
    roots = np.sqrt(np.einsum("tii->ti", theta)[labels].mean(0))
    units, prices, own = roots[i] * roots[j], prices[:, i, j], np.flatnonzero(i == j)
    values = sample.moved(evidence.values) / sample.moved(units)
    information = sample.moved(evidence.information) * sample.moved(units**2 * np.isfinite(prices))
    proposal, probability = np.zeros((2, *values.shape))
    cost, is_free = dynamics.cost, np.zeros(len(i), dtype=bool)
    for path, firsts in zip(dynamics.paths, dynamics.firsts, strict=True):
        blocks = dynamics.blocks[path]
        at, into = sample.moved(path), (sample.moved(blocks),)
        weights, means = (
            x.new_zeros(len(firsts), len(i)).index_put_(into, x[at], accumulate=True)
            for x in (information, information * values)
        )
        means /= weights.clamp_min(1e-300)
        least = prices if len(prices) == 1 else np.minimum.reduceat(prices[path], firsts)
        # An edge that the user demands changes no more readily than any other.
        least = np.where(least > 0.01, least, least[0, 0]).clip(max=1e6)
        # A change in a variable's own precision is all but volatility, and its noise is skewed.
        price = 2 * math.log(len(means)) + 4 * math.log(len(i) + 1)
        diagonal = [to_host(x[:, sample.moved(own)]) for x in (means, weights)]
        fitted = best_runs(diagonal[0], diagonal[1] / least[:, own] ** 2, price, None)
        proposal[np.ix_(path, own)] = fitted[blocks]
        cost += changes_cost(np.diff(fitted, axis=0) != 0)
        if not len(pairs := np.flatnonzero((i != j) & (least < 1e6).any(0))):
            continue
        linked = theta[np.unique(labels[path])].any(0) & ~np.eye(size, dtype=bool)
        neighbours = sample.moved(1.0 * linked)
        kinds = to_host(neighbours @ neighbours)[i, j].clip(max=_MAX_SHARED).astype(int)
        known = Pairs(np.stack([i[pairs], j[pairs]]), kinds[pairs])
        least, skews = least[:, pairs], (sample.skews[i] * sample.skews[j])[pairs]
        means, weights = (x.index_select(1, sample.moved(pairs)) for x in (means, weights))
        total = weights.sum(0) + 1e-9
        pooled = Runs(to_host((means * weights).sum(0) / total), to_host(total), skews)
        lenient = weights / sample.moved(least.clip(max=1) ** 2)
        # A faint trend has no run that stands out, so a drift screens only where it must.
        live = np.arange(len(pairs))
        if dynamics.basis is None or len(pairs) > MANY_PAIRS:
            live = live[_may_change(means, lenient) | linked[*known.ends]]
        levels, worth = (to_host(x[:, sample.moved(live)]) for x in (means, weights))
        series = Runs(levels, worth, skews[live])
        entries = Entries(pooled, live, series, least, known)
        if dynamics.basis is None:
            current = theta[:, *known.ends[:, live]][labels[path[firsts]]]
            odds = np.maximum.reduceat(dynamics.odds[path], firsts)
            steady, moving = _stepping_edges(entries, current, odds, blur)
        else:
            steady, moving, is_free[pairs[live]], extra = drifting_edges(
                entries, dynamics.basis[path[firsts]], blur
            )
            cost += extra
        for target, whole, part in zip((proposal, probability), steady, moving, strict=True):
            shown = np.flatnonzero(whole)
            target[np.ix_(path, pairs[shown])] = whole[shown]
            target[np.ix_(path, pairs[live])] = part[blocks]
        if dynamics.basis is None:
            used = proposal[np.ix_(path[firsts], np.flatnonzero(proposal[path].any(0) & (i != j)))]
            cost += changes_cost(np.diff(used, axis=0) != 0)
    special = np.flatnonzero(((prices <= 0.01) | np.isinf(prices)).any(0) | (i == j))
    _obey(proposal, probability, np.broadcast_to(prices, proposal.shape), special, i != j)
    return Edges(
        np.multiply(proposal, units, out=proposal),
        probability,
        evidence.information,
        dynamics,
        cost,
        is_free,
    )


def _obey(
    levels: np.ndarray, chances: np.ndarray, prices: np.ndarray, at: np.ndarray, is_pair: np.ndarray
) -> None:
    """Put in the edges that the user demands, and take out those that are forbidden."""
    is_allowed, is_demanded = np.isfinite(prices[:, at]), (prices[:, at] <= 0.01) | ~is_pair[at]
    levels[:, at] = np.where(is_demanded & (levels[:, at] == 0), _TOKEN, levels[:, at] * is_allowed)
    chances[:, at] = np.where(is_demanded & is_pair[at], 1, chances[:, at] * is_allowed)


def _may_change(values: Tensor, information: Tensor) -> np.ndarray:
    """Tell for each entry whether any run of times stands out. The others are taken as constant.

    The more pairs there are, the larger the z² that an edge needs, and so the screen rises too.
    """
    length, count = values.shape
    screen = constants.SCREEN + 2 * math.log(max(count / MANY_PAIRS, 1))
    sums, totals = (
        torch.cat([0 * x[:1], x.cumsum(0)]) for x in (values * information, information)
    )
    best = values.new_zeros(count)
    for first in range(length):
        gains = (sums[first + 1 :] - sums[first]).square_().sub_(constants.SHORT_RUN)
        gains /= (totals[first + 1 :] - totals[first]).add_(1e-9)
        # Each end of a run within the series is a change, which has a price.
        gains[:-1] -= 1.5 * math.log(length)
        best = best.maximum(gains.amax(0) - 1.5 * math.log(length) * bool(first))
    return to_host(best > screen)


def symmetric(upper: np.ndarray) -> np.ndarray:
    """Return the matrices that have these upper triangles."""
    size = math.isqrt(2 * upper.shape[1])
    i, j = np.triu_indices(size)
    matrices = np.zeros((len(upper), size, size))
    matrices[:, i, j] = matrices[:, j, i] = upper
    return matrices


def _stepping_edges(
    entries: Entries, current: np.ndarray, odds: np.ndarray, blur: float
) -> tuple[Found, Found]:
    """Return the proposal for all entries as constants, and that for the live ones over time."""
    pooled, live, series = entries[:3]
    (values, information, skews), prices = series, entries.prices[:, live]
    lenient = information / prices.clip(max=1) ** 2
    screened = best_runs(values, lenient, 1.5 * math.log(len(values)), constants.SCREEN)
    found = Runs(*run_means(values, information, np.diff(screened, axis=0, prepend=0) != 0), skews)
    certain = chdtri(1, constants.CERTAIN / len(values) / len(pooled.levels)) * prices**2
    is_certain = _deviance(found.levels, found.usable) > certain
    error, rest = (
        np.median(pooled.information) ** -0.5,
        pooled.take(np.delete(np.arange(len(pooled.levels)), live)),
    )
    # Runs that were picked for their size would mislead, so the sizes come from the fit's own
    # runs, and then from the posterior's.
    begins = np.diff(current, axis=0, prepend=np.nan) != 0
    begins[1:] &= begins.mean(0) <= 0.5  # A drifting entry has no runs.
    for _ in range(_PASSES):
        runs = (*run_means(values, information, begins), np.broadcast_to(skews, values.shape))
        both = zip(runs, rest, strict=True)
        sizes = learn_sizes(
            Runs(*(np.append(x[begins & (runs[1] > 0)], y) for x, y in both)), error, blur
        )
        posterior = infer(entries, odds, sizes)
        probability = posterior.is_edge.clip(is_certain * (1 - constants.CERTAIN), 1)
        is_edge, before = probability > 0.5, begins
        # The expected count of moves passes k - 1/2 at the median place of the k-th.
        begins = np.diff(np.floor(posterior.moves.cumsum(0) + 0.5), axis=0, prepend=-1) > 0
        begins = _worthwhile(begins, np.diff(is_edge, axis=0, prepend=-1) != 0, series)
        if np.array_equal(begins, before):
            break

    def selected(
        runs: Sequence[np.ndarray], chances: np.ndarray, prices: np.ndarray, changes: Any
    ) -> Found:
        # Where the posterior is all prior, it must not be enough.
        least = np.maximum(constants.SCREEN * (prices**2 - 1), _AIC * prices**2)
        least = np.where(changes, least.clip(constants.SCREEN), least)
        is_edge = (chances > 0.5) & (runs[0] ** 2 * runs[1] > least * (1 + sizes.blur * runs[1]))
        return Found(runs[0] * is_edge, np.where(is_edge, chances, chances.clip(max=0.5)))

    steady = selected(pooled, posterior.exists, entries.prices.min(0), False)
    return steady, selected(
        run_means(values, information, begins), probability, prices, begins[1:].any(0)
    )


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
