"""The probability that each entry is an edge at each time, under a prior learnt from all entries.

Most entries are never an edge. The series of the others break into runs, at a rate for each step;
a run is zero, or has a level drawn from the edges' usual sizes (a product partition model; Barry
and Hartigan, 1992). EM sets these odds, so clear edges raise the bar for faint ones, a change is
readily believed at a step where other edges change, and a triangle where triangles are common.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ._segmentation import SHORT_RUN

_EM_ROUNDS = 6
_PRIOR_PAIRS, _MOST_LIKELY = 20, 0.9
# Entries of the table of all runs that are worked on at once.
_CHUNK = 2**20
# The spread of partial correlations that are unlike those seen, and how many are assumed.
_BROAD, _UNSEEN = 0.3, 4
# The bumps lie at quantiles of the sizes seen, and are this wide beside their centres.
_BUMPS, _BUMP_WIDTH = 4, 0.2


class Sizes(NamedTuple):
    """The prior on a level: a bump at plus and minus each centre, or else a broad normal."""

    share: float  # of the bumps together
    centres: np.ndarray


def usual_sizes(levels: np.ndarray) -> Sizes:
    """Learn the prior from the levels of runs that are clearly not zero."""
    if len(levels) < _BUMPS:
        return Sizes(0.0, np.zeros(0))
    centres = np.quantile(np.abs(levels), (np.arange(_BUMPS) + 0.5) / _BUMPS)
    is_usual = (np.abs(np.abs(levels)[:, None] / centres - 1) < 2 * _BUMP_WIDTH).any(1)
    return Sizes(is_usual.sum() / (len(levels) + _UNSEEN), centres)


class Posterior(NamedTuple):
    """Probabilities. Each of shape (length, entries) allows for the entry never being an edge."""

    exists: np.ndarray  # (entries,): that it is ever an edge
    is_edge: np.ndarray
    starts: np.ndarray  # that a run starts here
    starts_edge: np.ndarray  # that a run that is not zero starts here
    moves: np.ndarray  # that such a run also ends just before


@dataclass
class _Prior:
    exists: np.ndarray  # (entries,)
    vanishes: float  # that a run is zero
    rates: np.ndarray  # (length, entries)


def infer(
    values: np.ndarray,
    information: np.ndarray,
    prices: np.ndarray,
    step_odds: np.ndarray,
    sizes: Sizes,
    kinds: np.ndarray,
    pairs: np.ndarray,
) -> Posterior:
    """Return the posterior of some candidates, each of a kind that has ``pairs[kind]`` entries.

    The prior is learnt at the true noise. The answer is for noise ``prices`` times as large.
    """
    length, count = values.shape
    rates = np.broadcast_to((step_odds / (2 * length))[:, None], values.shape).clip(max=0.5)
    prior = _Prior(np.full(count, min(count / pairs.sum() / 4, 0.5)), 0.25, rates)
    tables = _run_tables(values, information, sizes)
    for _ in range(_EM_ROUNDS):
        prior = _learn(_posterior(tables, prior), step_odds, kinds, pairs)
    if (prices != 1).any():
        tables = _run_tables(values, information / prices**2, sizes)
    return _posterior(tables, prior)


def _learn(
    posterior: Posterior, step_odds: np.ndarray, kinds: np.ndarray, pairs: np.ndarray
) -> _Prior:
    edges, changes = posterior.exists.sum(), posterior.starts[1:]
    runs = posterior.starts.sum()
    vanishes = (runs - posterior.starts_edge.sum() + 0.5) / (runs + 2)
    rates = np.zeros(posterior.starts.shape)
    if len(changes):
        shares = step_odds[1:, None] / step_odds[1:].sum()
        # Steps get rates of their own as far as different entries agree on them.
        excess = changes - shares * changes.sum(0)
        together, apart = np.square(excess.sum(1)).sum(), np.square(excess).sum()
        trust = max(1 - apart / max(together, 1e-12), 0.0)
        others = excess.sum(1, keepdims=True) - excess
        rates[1:] = (shares * (changes.sum() + 0.5) + trust * others) / (edges + 1)
        rates[1:] = rates[1:].clip(shares / (4 * (edges + 1)), 0.8)
    density = (edges + 0.5) / (pairs.sum() + 1)
    # Each kind starts from the density of all, with the weight of a few pairs.
    found = np.bincount(kinds, posterior.exists, len(pairs))
    exists = (found + _PRIOR_PAIRS * density) / (pairs + _PRIOR_PAIRS)
    return _Prior(exists.clip(density / 20, _MOST_LIKELY)[kinds], min(vanishes, 0.5), rates)


def _run_tables(values: np.ndarray, information: np.ndarray, sizes: Sizes) -> list[np.ndarray]:
    """Return the log odds of a level against zero, by (first, last, entry), in chunks."""
    length, tables = len(values), []
    first, last = np.triu_indices(length)
    width = max(_CHUNK // length**2, 1)
    for start in range(0, values.shape[1], width):
        weights = information[:, start : start + width]
        total, weight = (
            np.concatenate([0 * x[:1], x.cumsum(0)])
            for x in (values[:, start : start + width] * weights, weights)
        )
        total, weight = total[last + 1] - total[first], weight[last + 1] - weight[first] + 1e-9
        levels, noise = (total / weight).astype(np.float32), (1 / weight).astype(np.float32)
        density = (1 - sizes.share) * _normal(levels, noise + _BROAD**2)
        if sizes.share:
            # A level far below all that were seen is more likely the trace of a faint factor.
            density *= ((levels**2 + noise) / sizes.centres[0] ** 2).clip(max=1)
        for centre in sizes.centres.tolist():
            variance = noise + (_BUMP_WIDTH * centre) ** 2
            both = _normal(levels - centre, variance) + _normal(levels + centre, variance)
            density += sizes.share / (2 * _BUMPS) * both
        odds = np.log(density * np.sqrt(noise)) + total**2 / weight / 2
        tables.append(np.zeros((length, length, weights.shape[1])))
        tables[-1][first, last] = odds - np.minimum(odds.clip(0), SHORT_RUN / 2 * noise)
    return tables


def _normal(x: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.exp((-x * x / (2 * variance)).clip(-50)) / np.sqrt(variance)


def _posterior(tables: list[np.ndarray], prior: _Prior) -> Posterior:
    bounds = np.cumsum([table.shape[-1] for table in tables])[:-1]
    chunks = zip(tables, np.split(np.arange(len(prior.exists)), bounds), strict=True)
    parts = [
        _sum_over_partitions(table, _Prior(prior.exists[at], prior.vanishes, prior.rates[:, at]))
        for table, at in chunks
    ]
    return Posterior(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))


def _sum_over_partitions(table: np.ndarray, prior: _Prior) -> Posterior:
    """Run the forward and backward recursions over where runs start."""
    length, rates = len(table), prior.rates
    zero, breaks = math.log(prior.vanishes), np.zeros(rates.shape)
    breaks[1:] = np.log(rates[1:] / (1 - rates[1:]))
    level = table + math.log1p(-prior.vanishes)
    # Each sums over all ways to reach the start of a run, or to go on after its end.
    reach, onward = np.zeros((2, *rates.shape))
    for last in range(length - 1):
        ways = _either(reach[: last + 1], level[: last + 1, last], zero)
        reach[last + 1] = np.logaddexp(*ways) + breaks[last + 1]
    starts, starts_edge, ends_edge = np.zeros((3, *rates.shape))
    total = np.logaddexp(*_either(reach, level[:, -1], zero))
    for first in range(length - 1, -1, -1):
        with_level, with_zero = _either(onward[first:], level[first, first:], zero)
        after = np.logaddexp(with_level, with_zero)
        starts[first] = np.exp(reach[first] + after - total)
        starts_edge[first] = np.exp(reach[first] + with_level - total)
        ends_edge[first:] += np.exp(reach[first] - total + level[first, first:] + onward[first:])
        onward[first - 1] += (after + breaks[first]) * (first > 0)
    exists = expit(logit(prior.exists) + total + np.log1p(-rates).sum(0))
    is_edge = (starts_edge - ends_edge).cumsum(0) + ends_edge
    moves = np.zeros(rates.shape)
    moves[1:] = starts_edge[1:] * ends_edge[:-1] / starts[1:].clip(1e-300)
    return Posterior(exists, *(exists * x for x in (is_edge, starts, starts_edge, moves)))


def _either(rest: np.ndarray, level: np.ndarray, zero: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the log sums over a run's extent, if it has a level and if it is zero."""
    return _log_sum(rest + level), _log_sum(rest) + zero


def _log_sum(x: np.ndarray) -> np.ndarray:
    largest = x.max(0)
    return largest + np.log(np.exp(x - largest).sum(0))
