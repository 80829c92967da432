"""How trials are compared."""

from collections.abc import Sequence

import numpy as np

from ._freedom import rank_dimension
from ._trial import Trial

CRITERIA = ("likelihood", "one_se", "ebic")


def best_trial(trials: Sequence[Trial], criterion: str, size: int) -> Trial | None:
    """Return the trial that the criterion picks, unless all failed. ``size`` is d."""
    scored = [trial for trial in trials if not trial.failed]
    if not scored:
        return None
    best = max(scored, key=lambda trial: trial.objective)
    if criterion != "one_se":
        return best
    floor = best.score - best.score_std / np.sqrt(len(best.split_scores))
    close = (trial for trial in scored if trial.score >= floor)
    # Counting edges alone would pick an empty graph whose work a dense L has taken over.
    return min(close, key=lambda t: (t.edges + rank_dimension(t.rank, size), -t.score))
