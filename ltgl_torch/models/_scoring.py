"""What a fitted model makes of rows: their likelihood, and their hidden factors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..data._interface import (
    Rows,
    as_rows,
    complete,
    time_text,
    times_matrices,
)
from ._likelihood import centre_held_out, mean_log_likelihood
from ._readouts import Readouts


class Scoring(Readouts):
    """Reads rows, and matches them to a fit's variables and times."""

    center: str
    missing: str
    location_: np.ndarray
    n_features_in_: int

    def _rows(self, X: Any, y: Any, groups: Any = None, weights: Any = None) -> Rows:
        if self.missing not in ("error", "em"):
            raise ValueError(f"missing must be 'error' or 'em', not {self.missing!r}.")
        return as_rows(X, y, groups, weights, allow_gaps=self.missing == "em")

    def score(self, X: Any, y: Any = None, groups: Any = None) -> float:
        """Return the mean Gaussian log-likelihood of held-out rows.

        Each row ``x`` of time ``t`` scores ``log N(x; location_t, (Θ_t - L_t)⁻¹)``, over the
        cells that it has. Under ``center="group"``, each group's own mean is the location.

        Parameters
        ----------
        X, y, groups
            As in `fit`. Every time must be one of ``times_``.

        Returns
        -------
        float
        """
        rows = self._centred(X, y, groups)
        return mean_log_likelihood(self.precision_ - self.latent_, rows)

    def _centred(self, X: Any, y: Any, groups: Any) -> Rows:
        """Return new rows at the model's own times, less the mean that a fit subtracts."""
        check_is_fitted(self)
        rows = self._rows(X, y, groups)
        self._check_variables(rows)
        if y is None and len(rows.times) != len(self.times_):
            raise ValueError(
                f"X has {len(rows.times)} times and the model has {len(self.times_)}. Pass the "
                "time labels as y."
            )
        places = (
            np.arange(len(rows.times))
            if y is None
            else pd.Index(self.times_).get_indexer(rows.times)
        )
        if (places < 0).any():
            unseen = time_text(rows.times[places.argmin()])
            raise ValueError(f"Time {unseen} was not seen in fit, so there is no network for it.")
        aligned = replace(rows, time_index=places[rows.time_index], times=self.times_)
        return centre_held_out(aligned, self.location_, self.center)

    def factor_scores(self, X: Any, y: Any = None, groups: Any = None) -> pd.DataFrame:
        """Return each row's expected hidden factors, ``B_tᵀ (x - location_t)``.

        Parameters
        ----------
        X, y, groups
            As in `score`.

        Returns
        -------
        DataFrame
            A row for each row of ``X``, indexed by its time, and a column for each of
            `latent_factors`. Like those, they are identified only up to a rotation.
        """
        rows = self._centred(X, y, groups)
        times, observed = rows.time_index, self.observed_precision_.astype(np.float64)
        values = complete(rows.values, times, observed, np.ones(len(times))).values
        scores = times_matrices(values, times, self.latent_factors())
        names = [f"factor_{k + 1}" for k in range(scores.shape[1])]
        return pd.DataFrame(scores, pd.Index(self.times_[times], name="time"), names)

    def _check_fitted_to(self, rows: Rows) -> None:
        self._check_variables(rows)
        if not pd.Index(rows.times).equals(pd.Index(self.times_)):
            raise ValueError(
                "The times are not those of the model. Pass the X and y it was fitted to."
            )

    def _check_variables(self, rows: Rows) -> None:
        expected = getattr(self, "feature_names_in_", None)
        if rows.values.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {rows.values.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        if rows.names is not None and expected is not None and (rows.names != expected).any():
            place = (rows.names != expected).argmax()
            raise ValueError(
                f"Column {place} is {rows.names[place]!r}, but was {expected[place]!r} in fit. "
                "Put the columns in the order of feature_names_in_."
            )
