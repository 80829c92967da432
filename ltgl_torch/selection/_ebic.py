"""The extended Bayesian information criterion."""

import math
from dataclasses import replace

from ..data._interface import Moments
from ..models._interface import NetworkEstimator, resolve
from ._freedom import degrees_of_freedom
from ._relaxed import relaxed_log_likelihood


def ebic(model: NetworkEstimator, moments: Moments, gamma: float) -> float:
    """Return ``-2 log-likelihood + df log N + 2 γ k log(T d²)`` of a model fitted to these."""
    scaled, _ = model._in_fitted_units(moments)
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
