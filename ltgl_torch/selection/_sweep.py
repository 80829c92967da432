"""The loop of a search: propose, evaluate, record."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from ._criteria import best_trial
from ._proposals import propose
from ._space import Space
from ._trial import Evaluator, Trial
from ._warm_starts import WarmStarts
from ._workers import Workers


@dataclass
class Sweep:
    """A search in progress. ``trials`` is always the finished ones, in order of number."""

    space: Space
    evaluator: Evaluator
    sampler: str
    seed: int
    warm_start: bool
    trials: list[Trial]

    def run(
        self, n_trials: int, workers: Workers, listeners: list[Callable[[Trial], None]]
    ) -> None:
        """Run the trials that are still missing, one batch of a trial per worker at a time."""
        starts = WarmStarts(self.space)
        while missing := sorted(set(range(n_trials)) - {trial.trial for trial in self.trials}):
            numbers = missing[: workers.count()]
            settings = propose(self.space, numbers, self.trials, self.sampler, self.seed)
            best = max((t.objective for t in self.trials if not t.failed), default=-math.inf)
            jobs = [
                partial(self.evaluator, n, s, self.space.request.values(s), starts.nearest(s), best)
                for n, s in zip(numbers, settings, strict=True)
            ]
            for trial, fits in workers.run(jobs):
                self.trials = sorted([*self.trials, trial], key=lambda trial: trial.trial)
                for listener in listeners:
                    listener(trial)
                if self.warm_start and trial.status == "converged":
                    starts.add(trial.objective, trial.trial, trial.params, fits)


@contextmanager
def progress_bar(sweep: Sweep, n_trials: int, criterion: str) -> Iterator[Callable[[Trial], None]]:
    """Yield a listener that shows the count and the best trial so far on standard error."""
    from tqdm.auto import tqdm

    done = len(sweep.trials)
    with tqdm(desc="Search", total=max(n_trials, done), initial=done, unit=" trials") as bar:

        def show(_: Trial) -> None:
            if (best := best_trial(sweep.trials, criterion, sweep.space.n_variables)) is not None:
                figure = (
                    f"EBIC {best.ebic:.1f}" if criterion == "ebic" else f"score {best.score:.4f}"
                )
                bar.set_postfix_str(f"best {figure}", refresh=False)
            bar.update()

        yield show
