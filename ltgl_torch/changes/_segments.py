"""The changes of one kind: test a run of times, split it where it changed, and test each side."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..structure._links import Links
from ..structure._segmentation import split_while
from ._background import Background
from ._features import Features
from ._scan import Scan, Sums, scan, units_of

MakeFeatures = Callable[[Background, np.ndarray, np.random.Generator], Features | None]
_Run = tuple[np.ndarray, float]  # times, and the p-value of the split that gave them


@dataclass(frozen=True)
class Step:
    """The verdict on one pair of times."""

    statistic: float = np.nan
    threshold: float = np.nan
    p_value: float = 1.0
    sides: list[np.ndarray] = field(default_factory=list)  # the steady times before and after

    @property
    def has_changed(self) -> bool:
        return bool(self.sides)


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
        return Sums(features, places, len(times), self.known.freedom[rows])

    def steps(self, links: Links) -> dict[tuple[int, int], Step]:
        """Return the verdict on every pair that the coupling compares."""
        arrivals: dict[int, Step] = {}  # at each time, from the one before it on its path
        split = partial(self._split, arrivals=arrivals)
        runs = [times for path in links.paths for times, _ in split_while((path, 0.0), split)]
        return self._by_pair(links.pairs, runs, arrivals)

    def _test(
        self, times: np.ndarray, share: float, cut: int | None = None
    ) -> tuple[Sums, Scan] | None:
        if (sums := self.sums(times)) is None:
            return None
        groups = self.known.groups
        units = units_of(
            sums.places, None if groups is None else groups[self.known.rows_of(times)[0]]
        )
        outcome = scan(sums, units, self.level * share, self.rng, cut)
        return sums, outcome._replace(p_value=outcome.p_value / share)

    def _split(self, run: _Run, arrivals: dict[int, Step]) -> list[_Run]:
        """Return the two sides of a change, if any, and record the verdicts that this settles."""
        times, p_before = run
        if (tested := self._test(times, len(times) / len(self.known.theta))) is None:
            return []
        sums, outcome = tested
        if outcome.p_value > self.level:
            steps = (Step(size, outcome.threshold) for size in outcome.profile)
            arrivals.update(zip(times[1:], steps, strict=True))
            return []
        # One end of the stretch is certain to be a change. The other is left to the next test.
        first, last = outcome.stretch
        spans = [(first, len(times))] * (last < len(times)) + [(0, last)] * (first > 0)
        cut = max(sums.best_cut(*span) for span in spans)[1]
        p_value = max(outcome.p_value, p_before)
        arrivals[times[cut]] = Step(outcome.profile.max(), outcome.threshold, p_value)
        return [(times[:cut], p_value), (times[cut:], p_value)]

    def _by_pair(
        self, pairs: np.ndarray, runs: list[np.ndarray], arrivals: dict[int, Step]
    ) -> dict[tuple[int, int], Step]:
        order = np.concatenate(runs).argsort()
        labels = np.repeat(np.arange(len(runs)), [len(run) for run in runs])[order]
        apart = {(a, b) for a, b in np.sort(labels[pairs], 1).tolist() if b - a > 1}
        # Runs that a cycle or a branch ties together may be alike, whatever lies between them.
        distant = {ends: self._compare(runs, arrivals, *ends, len(apart)) for ends in sorted(apart)}
        verdicts = {}
        for start, end in pairs.tolist():
            low, high = sorted(labels[[start, end]])
            if low == high:
                step = arrivals.get(max(start, end, key=order.__getitem__), Step())
            else:
                step = distant.get((low, high), arrivals[runs[high][0]])
            if step.p_value <= self.level:
                step = replace(step, sides=[runs[labels[start]], runs[labels[end]]])
            verdicts[start, end] = step
        return verdicts

    def _compare(
        self, runs: list[np.ndarray], arrivals: dict[int, Step], low: int, high: int, count: int
    ) -> Step:
        times = np.concatenate([runs[low], runs[high]])
        if (tested := self._test(times, 1 / max(count, len(runs)), len(runs[low]))) is None:
            return Step()
        outcome = tested[1]
        between = min(arrivals[run[0]].p_value for run in runs[low + 1 : high + 1])
        return Step(outcome.profile.max(), outcome.threshold, max(outcome.p_value, between))
