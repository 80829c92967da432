"""The selection over a whole series: the pooled fit, and then rounds that lower its score."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from ..covariance._em import is_iterative, next_moments, pooled_precision
from ..covariance._moments import Moments
from ._likelihood import Pattern
from ._pattern import Regimes
from ._ranks import Reading, best_rank, is_contender, read_ranks
from ._rounds import Fit, Rounds
from ._sample import Sample

# The rows are weighted anew in so many rounds. After that the score is one fixed function.
_EM_ROUNDS = 3
# In deviance: a round must gain this much, which is well above the error of its fit.
_LEAST_GAIN = 1.0
# Annealing starts from at least so many rows, and multiplies them by this at each stage.
_FIRST_ROWS, _COOLING = 2000, 8.0


class Stage(NamedTuple):
    """Where the selection stands."""

    fit: Fit
    moments: Moments
    scale: np.ndarray
    readings: dict[int, Reading]  # by rank, of all times pooled
    number: int = 0


def blank_stage(moments: Moments) -> Stage:
    """Return a model without edges or factors, and the units to work in."""
    # In its standard deviation given the others, each variable has a precision near 1.
    scale = pooled_precision(moments)[0].diagonal() ** -0.5
    empty = Reading(np.inf, np.diag(scale**2 / moments.variances), np.zeros((len(scale), 0)))
    return Stage(_at_all_times(empty, moments), moments, scale, {})


def select(moments: Moments, scale: np.ndarray, rounds: Rounds) -> Iterator[Stage]:
    """Yield the pooled fit, and then each round's. The last is the answer."""
    sample = Sample.of(moments, scale)
    readings = read_ranks(sample, rounds.prices, rounds.n_factors)
    if (sample.shares.max(0) == 0).any() and (rank := best_rank(readings)):
        # Pairs that were never seen together are imputed under the hypothesis of one factor less.
        fewer = _at_all_times(readings[max(k for k in readings if k < rank)], moments)
        for _ in range(_EM_ROUNDS):
            moments = _seen_through(fewer, moments, scale)
        readings = read_ranks(Sample.of(moments, scale), rounds.prices, rounds.n_factors)
    rank = best_rank(readings) if rounds.n_factors is None else rounds.n_factors
    stage = Stage(_at_all_times(readings[rank], moments), moments, scale, readings)
    yield stage
    stage = yield from _annealed(stage, rounds, rank)
    stage, base = yield from _descend(stage, rounds, rank, _EM_ROUNDS)
    if len(moments.times) == 1 or rounds.n_factors is not None:
        return

    def trial(fewer_rank: int) -> Generator[Stage, None, Fit]:
        start = stage._replace(fit=_at_all_times(readings[fewer_rank], moments))
        start = yield from _annealed(start, rounds, fewer_rank)
        return (yield from _descend(start, rounds, fewer_rank, 0, is_trial=True))[1]

    # With all times pooled, a mixture of networks passes for factors. Faint ones are always in
    # doubt, unless they change and so have their own ranks.
    lower, trials = [k for k in readings if k < rank], {}
    for k in [] if base.pattern.runs.any() else lower:
        if is_contender(readings, k, sample, rounds.strictness):
            trials[k] = yield from trial(k)
    # Strong ones can save no more than pooling lost. Those ranks are tried until the score rises.
    last, lost = math.inf, _lost_by_pooling(base)
    for k in (k for k in lower if readings[k].score - readings[rank].score < lost):
        trials[k] = trials.get(k) or (yield from trial(k))
        if last < (last := trials[k].score):
            break
    fits = {rank: base} | {k: fit for k, fit in trials.items() if len(fit.theta) > 1}
    if (best := min(fits, key=lambda k: fits[k].score)) != rank:
        yield from _descend(stage._replace(fit=fits[best]), rounds, best, _EM_ROUNDS)


def _lost_by_pooling(fit: Fit) -> float:
    """Return the deviance that the changes in the edges save, to second order."""
    if fit.edges is None:
        return 0.0
    i, j = np.triu_indices(fit.theta.shape[-1])
    values, weights = fit.theta[:, i, j][fit.regimes.labels], fit.edges.information * (i != j)
    means = (weights * values).sum(0) / weights.sum(0).clip(1e-300)
    return float((weights * (values - means) ** 2).sum())


def _annealed(stage: Stage, rounds: Rounds, rank: int) -> Generator[Stage, None, Stage]:
    """With very many rows, descend first as if there were fewer (deterministic annealing).

    The evidence is one Newton step, whose error would stand out of so little noise as edges.
    """
    rows = Sample.of(stage.moments, stage.scale).counts.sum()
    for power in range(int(math.log(max(rows / _FIRST_ROWS, 1), _COOLING)), 0, -1):
        if len(stage.moments.times) > 1:
            base = (yield from _descend(stage, rounds, rank, 0, True, _COOLING**-power))[1]
            stage = stage._replace(fit=base)
    return stage


def _descend(
    stage: Stage,
    rounds: Rounds,
    rank: int,
    em_rounds: int,
    is_trial: bool = False,
    share: float = 1,
) -> Generator[Stage, None, tuple[Stage, Fit]]:
    """Yield each round's proposal, unless on trial. Return the last, and the fit of least score.

    A proposal becomes the next round's base only if it lowers the score, so the rounds end. The
    last one holds the pairs that are probably edges, given the best base.
    """
    base, moments, scale = stage[:3]
    for number in count():
        if is_iterative(moments) and number < em_rounds:
            moments = _seen_through(base, moments, scale)
        sample = Sample.of(moments, scale)
        base = rounds.refit(sample := replace(sample, counts=share * sample.counts), base)
        # Edges get the first chance to explain a change, as the simpler explanation.
        best = rounds.best_proposal(sample, base, rank, may_change=number > 0)
        # A last proposal that would more than double the cost of the model has gone astray.
        is_astray = base.edges is not None and best.score > 2 * base.score - base.deviance
        stage = stage._replace(
            fit=base if is_astray else best, moments=moments, number=stage.number + 1
        )
        if not is_trial:
            yield stage
        if best.score < base.score - _LEAST_GAIN:
            base = best
        elif number:
            break
    return stage, base


def _at_all_times(reading: Reading, moments: Moments) -> Fit:
    regimes = Regimes(np.zeros(len(moments.times), dtype=int))
    pattern = Pattern.constant(reading.theta != 0, reading.loadings.shape[1])
    return Fit(regimes, pattern, reading.theta[None], reading.loadings[None], reading.score)


def _seen_through(fit: Fit, moments: Moments, scale: np.ndarray) -> Moments:
    return next_moments(moments, fit.observed() / np.outer(scale, scale))
