"""A fitted model at times that it was not fitted to."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..inputs._foreign import to_numpy
from ..inputs._times import as_labels, as_numbers, places_of, time_text
from ..objective._couplings import is_unordered
from ._readouts import solution_of

_INTERPOLATED: tuple[str, ...] = ("precision_", "latent_", "location_", "volatility_", "quantiles_")
_INTERPOLATED += ("edge_probability_",)
_NEAREST = ("n_samples_", "effective_samples_", "factor_segments_", "states_")
# These were measured at the fitted times, or follow from what is interpolated.
_DROPPED = {"observed_precision_", "covariance_", "rank_", "standard_error_", "stability_"}
_DROPPED |= {"empirical_covariance_", "means_", "_stages"}


def at(model: Any, times: Any) -> Any:
    """Return the model at other times, with all its read-outs.

    Between two fitted times, Θ, L and the mean are interpolated linearly. Beyond them they are
    those of the nearest, since no change is what the temporal penalties expect.

    Parameters
    ----------
    times : label or sequence of labels
        Any that were not fitted must be numbers or dates, like ``times_``.

    Returns
    -------
    estimator
        A copy, whose ``times_`` are these.
    """
    check_is_fitted(model)
    times = to_numpy(times)
    is_one = np.ndim(times) == 0 or (
        isinstance(times, tuple) and isinstance(model.times_[0], tuple)
    )
    labels, fitted = as_labels([times] if is_one else list(times)), as_labels(model.times_)
    if labels.inferred_type == "string" and isinstance(fitted, pd.DatetimeIndex | pd.PeriodIndex):
        labels = labels.astype(fitted.dtype)
    places = places_of(labels, fitted).astype(float)
    if (places < 0).any():
        if is_unordered(model):
            raise ValueError(
                f"{time_text(labels[places.argmin()])} is not one of the fitted conditions, which "
                "have no order to place it in."
            )
        line = as_numbers(fitted.append(labels))
        if line is None or not (np.diff(known := line[: len(fitted)]) > 0).all():
            raise ValueError(
                f"Time {time_text(labels[places.argmin()])} was not seen in fit. To place it among "
                "the others, all times must be numbers, or all dates, and in order."
            )
        places = np.interp(line[len(fitted) :], known, np.arange(len(fitted)))
    return model_at_places(model, places, np.asarray(labels))


def model_at_places(model: Any, places: np.ndarray, labels: np.ndarray) -> Any:
    """Return a copy at positions in the series, which may be fractions."""
    twin = object.__new__(type(model))  # copy.copy would move the parameters to the host.
    vars(twin).update(vars(model))
    before, after = np.floor(places).astype(int), np.ceil(places).astype(int)
    for name, value in vars(model).items():
        if name in _INTERPOLATED:
            shares = (places - before).astype(value.dtype).reshape(-1, *[1] * (value.ndim - 1))
            setattr(twin, name, value[before] + shares * (value[after] - value[before]))
        elif name in _NEAREST:
            setattr(twin, name, value[places.round().astype(int)])
        elif name in _DROPPED:
            delattr(twin, name)
    for name in {"coupling", "latent_coupling"} & vars(twin).keys():
        setattr(twin, name, None)  # They speak of the fitted times.
    twin.times_ = labels
    twin.result_ = replace(model.result_, variables=solution_of(twin), iterate=None)
    return twin
