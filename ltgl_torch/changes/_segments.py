"""The tests of one kind of change, at the steps where the fitted model has such a move.

A run of times is tested, split at the move that the test supports best, and each side tested again.
Recurring states and unordered conditions are compared in pairs instead.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._runtime._devices import resolve_device
from ..inputs._rows import rows_by_time
from ..structure._links import Links
from ..structure._segmentation import split_while
from ._background import Background
from ._features import Features
from ._scan import compare, n_shuffles, reach, scan, threshold_of
from ._shifts import Shift
from ._shuffles import Sums, Units, units_of

MakeFeatures = Callable[[Background, np.ndarray, np.random.Generator], Features | None]
Pair = tuple[int, int]
_Run = tuple[np.ndarray, float | None]  # times, and the p-value of any split that gave them
# The variance of a changing edge's z between conditions, at which a pair's z is typically 4.
_SPREAD = 8.0


@dataclass(frozen=True)
class Step:
    """The verdict on one pair of times."""

    statistic: float = np.nan
    threshold: float = np.nan
    p_value: float = 1.0
    sides: list[np.ndarray] = field(default_factory=list)  # the steady times before and after
    each: np.ndarray | None = None  # each feature's own p-value, if two sets were compared
    shifted: np.ndarray | None = None  # the variables, if their means shifted far

    @property
    def has_changed(self) -> bool:
        return bool(self.sides)


class Plan(NamedTuple):
    """The fitted model's account of one kind, which the tests follow."""

    links: Links
    moves: frozenset[frozenset[int]]  # among the coupling's pairs and the paths' neighbours
    any_course: bool  # whether to look for drift and recurrence
    states: np.ndarray | None
    shifts: Mapping[frozenset[int], Shift]  # the changes that need no permutations


class Verdicts(NamedTuple):
    p_overall: float
    steps: dict[Pair, Step]


@dataclass
class Segmenter:
    """Runs every test of one kind. A run of times gets a share of the level, by its length."""

    known: Background
    make: MakeFeatures
    level: float
    rng: np.random.Generator

    def sums(self, times: np.ndarray) -> Sums | None:
        rows, places = self.known.rows_of(times)
        if (
            len(times) < 2
            or len(rows) < 4
            or (features := self.make(self.known, times, self.rng)) is None
        ):
            return None
        return Sums(
            features,
            places,
            len(times),
            self.known.freedom[rows],
            resolve_device(self.known.device),
        )

    def verdicts(self, plan: Plan) -> Verdicts:
        """Return the verdict on the whole series, and on every pair that the coupling compares."""
        pairs, overall = [(a, b) for a, b in plan.links.pairs.tolist()], [1.0]
        least = 1 / (1 + n_shuffles(self.level))
        shifts = {
            pair: Step(*x[:2], max(x.p_value, least), shifted=x.variables)
            for pair, x in plan.shifts.items()
        }
        overall += [step.p_value for step in shifts.values()]
        if plan.links.is_ordered:
            arrivals: dict[int, Step] = {}  # at each time, from the one before it on its path
            wholes: list[_Run] = []
            for path in plan.links.paths:
                found = [shifts.get(frozenset(pair)) for pair in pairwise(path.tolist())]
                cuts = {place: step for place, step in enumerate(found, 1) if step}
                arrivals |= {path[place]: step for place, step in cuts.items()}
                wholes += [(times, None) for times in np.split(path, [*cuts])]
            split = partial(self._split, plan=plan, arrivals=arrivals, overall=overall)
            runs = [times for whole in wholes for times, _ in split_while(whole, split)]
        else:
            runs = list(plan.links.paths[0][:, None])
        if plan.states is not None:
            runs = rows_by_time(plan.states, plan.states.max() + 1)
        labels = np.repeat(np.arange(len(runs)), [*map(len, runs)])[np.concatenate(runs).argsort()]
        ends = {pair: (min(labels[[*pair]]), max(labels[[*pair]])) for pair in pairs}

        if not plan.links.is_ordered:
            between = self._compare(runs, ends.values(), self.sums(plan.links.paths[0]))
            overall += [step.p_value for step in between.values()]
            steps = {pair: between[ends[pair]] for pair in pairs}
        elif plan.states is not None:
            # The states come from these rows, so they count only if the overall test passes.
            between = self._compare(runs, (x for x in ends.values() if x[0] != x[1]))
            steps = {x: _at_least(between.get(ends[x], Step()), min(overall)) for x in pairs}
        else:
            steps = self._along_paths(runs, ends, arrivals)
        for pair, (low, high) in ends.items():
            step = steps[pair] if low == high else shifts.get(frozenset(pair), steps[pair])
            if step.p_value <= self.level and frozenset(pair) in plan.moves:
                steps[pair] = replace(step, sides=[runs[labels[time]] for time in pair])
        return Verdicts(min(overall), steps)

    def _units(self, times: np.ndarray) -> Units:
        rows, places = self.known.rows_of(times)
        return units_of(places, None if self.known.groups is None else self.known.groups[rows])

    def _split(
        self, run: _Run, plan: Plan, arrivals: dict[int, Step], overall: list[float]
    ) -> list[_Run]:
        """Return the two sides of a change, if any, and record the verdicts that this settles."""
        times, p_before = run
        if (sums := self.sums(times)) is None:
            return []
        share, is_whole = len(times) / len(self.known.theta), p_before is None
        is_open = np.array([frozenset(pair) in plan.moves for pair in pairwise(times.tolist())])
        is_open &= plan.states is None
        level, any_course = self.level * share, is_whole and plan.any_course
        outcome = scan(sums, self._units(times), level, self.rng, is_open, any_course)
        overall += [outcome.p_overall / share] * is_whole
        p_value = max(outcome.p_value / share, overall[-1] if p_before is None else p_before)
        # One end of the stretch is certain to be a change. The other is left to the next test.
        first, last = outcome.stretch
        spans = [(first, len(times))] * (last < len(times)) + [(0, last)] * (first > 0)
        if p_value <= self.level:
            size, cut = max(sums.best_cut(*span, is_open) for span in spans)
            if size >= 0:
                own = max(outcome.profile[is_open])
                arrivals[times[cut]] = Step(own, outcome.threshold, p_value)
                return [(times[:cut], p_value), (times[cut:], p_value)]
        steps = (Step(size, outcome.threshold) for size in outcome.profile)
        arrivals.update(zip(times[1:], steps, strict=True))
        return []

    def _along_paths(
        self, runs: list[np.ndarray], ends: dict[Pair, Pair], arrivals: dict[int, Step]
    ) -> dict[Pair, Step]:
        order, steps = np.concatenate(runs).argsort(), {}
        # Runs that a cycle or a branch ties together may be alike, whatever lies between them.
        distant = self._compare(runs, (x for x in ends.values() if x[1] - x[0] > 1))
        for pair, (low, high) in ends.items():
            if low == high:
                steps[pair] = arrivals.get(max(pair, key=order.__getitem__), Step())
            else:
                passing = min(arrivals[run[0]].p_value for run in runs[low + 1 : high + 1])
                steps[pair] = _at_least(distant.get((low, high), arrivals[runs[high][0]]), passing)
        return steps

    def _compare(
        self, runs: list[np.ndarray], pairs: Iterable[Pair], every: Sums | None = None
    ) -> dict[Pair, Step]:
        """Test pairs of runs, each on its own rows, and step down from the largest statistic.

        A p-value adds up the chances of the pairs that are left (Westfall and Young, 1993).
        ``every`` has a place for each run, and shows which features to favour.
        """
        steps, outcomes, count = {x: Step() for x in sorted(pairs)}, {}, n_shuffles(self.level)
        for low, high in steps:
            times = np.concatenate([runs[low], runs[high]])
            if (sums := self.sums(times)) is not None:
                if every is not None and every.features.is_sparse:
                    spread = every.spread_without(low, high)
                    sums.offsets = sums.offsets - 2 * np.log(_weights(spread, len(runs) - 2))
                units = self._units(times)
                outcomes[low, high] = compare(sums, units, len(runs[low]), count, self.rng)
        ranked, p_value = sorted(outcomes, key=lambda x: -outcomes[x].statistic), 0.0
        shuffled = np.ravel([outcomes[pair].shuffled for pair in ranked])
        for place, pair in enumerate(ranked):
            statistic, _, z_squared = outcomes[pair]
            left = shuffled[place * count :]
            if p_value <= self.level:
                threshold = threshold_of(left, self.level, count + 1)
            p_value = max(p_value, min((1 + reach(left, statistic)) / (1 + count), 1.0))
            steps[pair] = Step(statistic, threshold, p_value, each=chdtrc(1, z_squared))
        return steps


def _weights(spread: np.ndarray, freedom: int) -> np.ndarray:
    """Share the level among the features: half equally, and half by their Bayes factors.

    No shuffle between two conditions changes how their union and the others differ, so weights from
    that keep the test exact (weighted Bonferroni; Genovese, Roeder and Wasserman, 2006).
    """
    log_factors = (spread * _SPREAD / (1 + _SPREAD) - freedom * math.log1p(_SPREAD)) / 2
    odds = 1 + np.exp(log_factors.clip(max=math.log(len(spread))))
    return (1 + odds / odds.mean()) / 2


def _at_least(step: Step, p_value: float) -> Step:
    return replace(step, p_value=max(step.p_value, p_value))
