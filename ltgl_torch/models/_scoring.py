"""What a fitted model makes of rows: their likelihood and hidden factors, and new ones."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from sklearn.utils.validation import check_is_fitted

from .._runtime._checks import check_choice, check_count
from ..covariance._adjustment import Adjustment
from ..covariance._completion import complete, times_matrices
from ..covariance._likelihood import log_likelihoods
from ..covariance._moments import require_groups
from ..covariance._ranks import from_scores, to_scores
from ..covariance._tails import variance_over_scatter
from ..inputs._foreign import time_labels
from ..inputs._rows import Rows, rows_by_time
from ..inputs._times import as_numbers, places_of, time_text
from ._between import at
from ._loadings import factor_names
from ._reading import check_variables, read_rows
from ._readouts import fits_covariances

if TYPE_CHECKING:
    from ._base import NetworkEstimator


def check_likelihood(model: "NetworkEstimator") -> None:
    check_choice("likelihood", model.likelihood, ("gaussian", "student"))
    if model.likelihood == "student" and not (
        model.heavy_tails and model.covariance == "empirical"
    ):
        raise ValueError(
            'likelihood="student" uses the degrees of freedom that heavy_tails=True estimates, '
            "and so cannot do without that, or with covariances from ranks."
        )


def _degrees_of_freedom(model: "NetworkEstimator") -> float:
    check_likelihood(model)
    return getattr(model, "nu_", math.inf) if model.likelihood == "student" else math.inf


def score(
    model: "NetworkEstimator",
    X: Any,
    y: Any = None,
    groups: Any = None,
    *,
    sample_weight: Any = None,
    covariates: Any = None,
) -> float:
    """Return the mean of `score_samples`.

    Under ``loss="squared"`` it is minus the mean of ``‖x xᵀ - (Θ_t - L_t)‖²``.

    Parameters
    ----------
    X, y, groups, covariates
        As in `fit`. A time after the fitted ones has the last one's network and mean.
    sample_weight : sequence, optional
        How much each row counts in the mean.

    Returns
    -------
    float
    """
    return score_rows(*_aligned(model, X, y, groups, sample_weight, covariates))


def score_rows(model: "NetworkEstimator", rows: Rows) -> float:
    """Score rows whose times are the model's own."""
    if not fits_covariances(model):
        return float(np.average(_log_densities(model, rows), weights=rows.weights))
    centred, observed = _centred(model, rows)[0], model.observed_precision_
    x, times = centred.values, rows.time_index
    cross = (times_matrices(x, times, observed) * x).sum(1)
    sizes = np.square(observed).sum((1, 2))[times]
    return float(np.average(2 * cross - sizes - np.square(x).sum(1) ** 2, weights=rows.weights))


def score_samples(
    model: "NetworkEstimator", X: Any, y: Any = None, groups: Any = None, *, covariates: Any = None
) -> np.ndarray:
    """Return each row's log-likelihood.

    A row ``x`` of time ``t`` scores ``log N(x; location_t, (Θ_t - L_t)⁻¹)``, over the cells
    that it has. Under ``center="group"``, each group's own mean is the location. With
    covariances from ranks, ``x`` is the row's normal scores. Under ``likelihood="student"`` the
    density is Student's t with ``nu_`` degrees of freedom and the same covariance. Where
    `AutoLTGL` took normal scores, it includes their Jacobian, and so is in the data's units.

    Parameters
    ----------
    X, y, groups, covariates
        As in `score`. Rows without times get the density of a mixture of all fitted times.

    Returns
    -------
    ndarray of shape (n,)
    """
    check_is_fitted(model)
    y = time_labels(X, y)
    if y is None and len(
        (rows := read_rows(model, X, y, groups, None, covariates)).times
    ) == 1 < len(model.times_):
        check_variables(model, rows)
        models = (at(model, [time]) for time in model.times_)
        each = [_log_densities(m, rows) for m in models]
        return logsumexp(each, 0, model.n_samples_[:, None] / model.n_samples_.sum())
    return _log_densities(*_aligned(model, X, y, groups, None, covariates))


def _log_densities(model: "NetworkEstimator", rows: Rows) -> np.ndarray:
    centred, jacobians = _centred(model, rows)
    return (
        log_likelihoods(_gaussian_precision(model), centred, _degrees_of_freedom(model)) + jacobians
    )


def sample(
    model: "NetworkEstimator", n_samples: int = 1, times: Any = None, random_state: Any = None
) -> tuple[Any, np.ndarray]:
    """Draw rows with mean ``location_t`` and covariance ``(Θ_t - L_t)⁻¹``.

    They are Gaussian, or Student-t under ``likelihood="student"``. With covariances from ranks,
    they are then given each variable's fitted distribution, as are those of which `AutoLTGL` took
    normal scores. Any covariates are at their means.

    Parameters
    ----------
    n_samples : int, default 1
        At each time.
    times : label or sequence of labels, optional
        As in `at`. By default, ``times_``.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    X : ndarray of shape (n, d), or a DataFrame if the variables have names
    y : ndarray of shape (n,)
        Each row's time.
    """
    model = model if times is None else at(model, times)
    roots = np.linalg.cholesky(_gaussian_precision(model).astype(np.float64))
    check_count("n_samples", n_samples, 1)
    is_legacy = isinstance(random_state, np.random.RandomState)
    generator = random_state if is_legacy else np.random.default_rng(random_state)
    noise = generator.standard_normal((*roots.shape[:2], int(n_samples)))
    blocks = np.linalg.solve(roots.swapaxes(1, 2), noise).swapaxes(1, 2)
    if math.isfinite(nu := _degrees_of_freedom(model)):
        mixing = generator.chisquare(nu, (*blocks.shape[:2], 1)) / nu
        blocks /= np.sqrt(mixing * variance_over_scatter(nu))
    blocks += model.location_[:, None]
    for time, quantiles in enumerate(getattr(model, "quantiles_", ())):
        blocks[time] = from_scores(blocks[time], quantiles, model.n_samples_[time])
    X, names = (
        Adjustment.of(model).undo(np.concatenate(blocks)),
        getattr(model, "feature_names_in_", None),
    )
    return X if names is None else pd.DataFrame(X, columns=names), model.times_.repeat(n_samples)


def _gaussian_precision(model: "NetworkEstimator") -> np.ndarray:
    if fits_covariances(model):
        raise ValueError("Under loss='squared' the model is no distribution of rows.")
    return model.observed_precision_


def _aligned(
    model: "NetworkEstimator", X: Any, y: Any, groups: Any, weights: Any, covariates: Any
) -> tuple["NetworkEstimator", Rows]:
    """Return new rows, and the model at their times."""
    check_is_fitted(model)
    y = time_labels(X, y)
    rows = read_rows(model, X, y, groups, weights, covariates)
    check_variables(model, rows)
    if y is None and len(rows.times) != len(model.times_):
        raise ValueError(
            f"X has {len(rows.times)} times and the model has {len(model.times_)}. Pass the "
            "time labels as y."
        )
    if y is None:
        return model, rows
    places = places_of(rows.times, model.times_)
    if (places < 0).any():
        model, line = model.at(rows.times), as_numbers([model.times_[-1], *rows.times])
        # A time among the fitted ones is more often a slip than a wish to interpolate.
        if line is not None and (is_among := (places < 0) & (line[1:] < 0)).any():
            raise ValueError(
                f"Time {time_text(rows.times[is_among.argmax()])} was not seen in fit, and is "
                "not after the last. To interpolate, use model.at(times)."
            )
        return model, rows
    return model, replace(rows, time_index=places[rows.time_index], times=model.times_)


def _centred(model: "NetworkEstimator", rows: Rows) -> tuple[Rows, np.ndarray]:
    """Adjust and centre rows as the fit did its own, and return each one's log Jacobian too."""
    rows, jacobians = Adjustment.of(model).apply(rows)
    if model.center == "group":
        means = pd.DataFrame(rows.values).groupby(require_groups(rows)).transform("mean")
        return replace(rows, values=rows.values - means.to_numpy()), jacobians
    values = rows.values - model.location_[rows.time_index]
    if hasattr(model, "quantiles_"):
        for time, own in enumerate(rows_by_time(rows.time_index, len(model.times_))):
            values[own] = to_scores(values[own], model.quantiles_[time], model.n_samples_[time])
    return replace(rows, values=values), jacobians


def factor_scores(
    model: "NetworkEstimator",
    X: Any,
    y: Any = None,
    groups: Any = None,
    *,
    covariates: Any = None,
    rotation: str | None = None,
) -> pd.DataFrame:
    """Return each row's expected hidden factors, ``B_tᵀ (x - location_t)``.

    Parameters
    ----------
    X, y, groups, covariates
        As in `score`.
    rotation : {None, "varimax"}, optional
        As in `latent_factors`.

    Returns
    -------
    DataFrame
        A row for each row of ``X``, indexed by its time, and a column for each of
        `latent_factors`. A factor that is absent at a row's time has the score 0.
    """
    model, rows = _aligned(model, X, y, groups, None, covariates)
    times, observed = rows.time_index, _gaussian_precision(model).astype(np.float64)
    values = complete(_centred(model, rows)[0].values, times, observed).values.numpy()
    scores = times_matrices(values, times, model.latent_factors(rotation))
    names = factor_names(scores.shape[1])
    return pd.DataFrame(scores, pd.Index(model.times_[times], name="time"), names)
