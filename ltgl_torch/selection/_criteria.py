"""How trials are compared."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..covariance._moments import Moments
from ..models._base import NetworkEstimator
from ..models._reading import in_fitted_units
from ..objective._settings import resolve
from ..tracking._record import Trial
from ._freedom import degrees_of_freedom, rank_dimension
from ._relaxed import relaxed_log_likelihood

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


def ebic(model: NetworkEstimator, moments: Moments, gamma: float) -> float:
    """Return ``-2 log-likelihood + df log N + 2 γ k log(T d²)`` of a model fitted to these."""
    scaled, _ = in_fitted_units(model, moments)
    objective = resolve(model.get_params(deep=False), scaled).objective
    freedom = degrees_of_freedom(model, objective, scaled)
    n_rows = float(moments.n_samples.sum())
    if moments.noise is not None:
        spreads = moments.noise.volatility[:, :, None]
        moments = replace(
            moments, covariances=moments.covariances * spreads * spreads.swapaxes(1, 2)
        )
    deviance = -2 * n_rows * relaxed_log_likelihood(model, moments, freedom)
    # Each choice is of an edge and a time. At T = 1 this is the usual 4 γ log d.
    choice = 2 * gamma * freedom.choices * math.log(model.precision_.size)
    return deviance + freedom.parameters * math.log(n_rows) + choice
