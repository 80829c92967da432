"""What a fitted model makes of rows: their likelihood and hidden factors, and new ones."""

from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from sklearn.utils.validation import check_is_fitted

from ..data._interface import (
    Rows,
    as_numbers,
    as_rows,
    complete,
    from_scores,
    require_groups,
    rows_by_time,
    time_labels,
    time_text,
    times_matrices,
    to_numpy,
    to_scores,
)
from ._between import model_at
from ._likelihood import log_likelihoods
from ._readouts import Readouts


class Scoring(Readouts):
    """Reads rows, and matches them to a fit's variables and times."""

    center: str
    missing: str
    location_: np.ndarray
    n_samples_: np.ndarray
    n_features_in_: int

    def _rows(self, X: Any, y: Any, groups: Any = None, weights: Any = None) -> Rows:
        if self.missing not in ("error", "em"):
            raise ValueError(f"missing must be 'error' or 'em', not {self.missing!r}.")
        return as_rows(X, y, groups, weights, allow_gaps=self.missing == "em")

    def at(self, times: Any) -> Self:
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
        check_is_fitted(self)
        return model_at(self, to_numpy(times))

    def score(self, X: Any, y: Any = None, groups: Any = None) -> float:
        """Return the mean of `score_samples`.

        Under ``loss="squared"`` it is minus the mean of ``‖x xᵀ - (Θ_t - L_t)‖²``.

        Parameters
        ----------
        X, y, groups
            As in `fit`. A time after the fitted ones has the last one's network and mean.

        Returns
        -------
        float
        """
        return Scoring._score(*self._aligned(X, y, groups))

    def _score(self, rows: Rows) -> float:
        """Score rows whose times are the model's own."""
        centred, observed = self._centred(rows), self.observed_precision_
        if not self._fits_covariances:
            return float(log_likelihoods(observed, centred).mean())
        x, times = centred.values, rows.time_index
        cross = (times_matrices(x, times, observed) * x).sum(1)
        sizes = np.square(observed).sum((1, 2))[times]
        return float(np.mean(2 * cross - sizes - np.square(x).sum(1) ** 2))

    def score_samples(self, X: Any, y: Any = None, groups: Any = None) -> np.ndarray:
        """Return each row's Gaussian log-likelihood.

        A row ``x`` of time ``t`` scores ``log N(x; location_t, (Θ_t - L_t)⁻¹)``, over the cells
        that it has. Under ``center="group"``, each group's own mean is the location. With
        covariances from ranks, ``x`` is the row's normal scores.

        Parameters
        ----------
        X, y, groups
            As in `score`. Rows without times get the density of a mixture of all fitted times.

        Returns
        -------
        ndarray of shape (n,)
        """
        check_is_fitted(self)
        y = time_labels(X, y)
        if y is None and len((rows := self._rows(X, y, groups)).times) == 1 < len(self.times_):
            self._check_variables(rows)
            models = (model_at(self, [time]) for time in self.times_)
            each = [log_likelihoods(m._gaussian_precision(), m._centred(rows)) for m in models]
            return logsumexp(each, 0, self.n_samples_[:, None] / self.n_samples_.sum())
        model, rows = self._aligned(X, y, groups)
        return log_likelihoods(model._gaussian_precision(), model._centred(rows))

    def sample(
        self, n_samples: int = 1, times: Any = None, random_state: Any = None
    ) -> tuple[Any, np.ndarray]:
        """Draw Gaussian rows, with mean ``location_t`` and covariance ``(Θ_t - L_t)⁻¹``.

        With covariances from ranks, they are then given each variable's fitted distribution.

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
        model = self if times is None else self.at(times)
        roots = np.linalg.cholesky(model._gaussian_precision().astype(np.float64))
        if isinstance(n_samples, bool) or not isinstance(n_samples, Integral) or n_samples < 1:
            raise ValueError(f"n_samples must be a whole number ≥ 1, not {n_samples!r}.")
        is_legacy = isinstance(random_state, np.random.RandomState)
        generator = random_state if is_legacy else np.random.default_rng(random_state)
        noise = generator.standard_normal((*roots.shape[:2], int(n_samples)))
        blocks = np.linalg.solve(roots.swapaxes(1, 2), noise).swapaxes(1, 2)
        blocks += model.location_[:, None]
        for time, quantiles in enumerate(getattr(model, "quantiles_", ())):
            blocks[time] = from_scores(blocks[time], quantiles, model.n_samples_[time])
        X, names = np.concatenate(blocks), getattr(self, "feature_names_in_", None)
        return X if names is None else pd.DataFrame(X, columns=names), model.times_.repeat(
            n_samples
        )

    def _gaussian_precision(self) -> np.ndarray:
        if self._fits_covariances:
            raise ValueError("Under loss='squared' the model is no distribution of rows.")
        return self.observed_precision_

    def _aligned(self, X: Any, y: Any, groups: Any) -> tuple[Self, Rows]:
        """Return new rows, and the model at their times."""
        check_is_fitted(self)
        y = time_labels(X, y)
        rows = self._rows(X, y, groups)
        self._check_variables(rows)
        if y is None and len(rows.times) != len(self.times_):
            raise ValueError(
                f"X has {len(rows.times)} times and the model has {len(self.times_)}. Pass the "
                "time labels as y."
            )
        if y is None:
            return self, rows
        places = pd.Index(self.times_).get_indexer(rows.times)
        if (places < 0).any():
            model, line = self.at(rows.times), as_numbers([self.times_[-1], *rows.times])
            # A time among the fitted ones is more often a slip than a wish to interpolate.
            if line is not None and (is_among := (places < 0) & (line[1:] < 0)).any():
                raise ValueError(
                    f"Time {time_text(rows.times[is_among.argmax()])} was not seen in fit, and is "
                    "not after the last. To interpolate, use model.at(times)."
                )
            return model, rows
        return self, replace(rows, time_index=places[rows.time_index], times=self.times_)

    def _centred(self, rows: Rows) -> Rows:
        """Centre rows as the fit did its own."""
        if self.center == "group":
            means = pd.DataFrame(rows.values).groupby(require_groups(rows)).transform("mean")
            return replace(rows, values=rows.values - means.to_numpy())
        values = rows.values - self.location_[rows.time_index]
        if hasattr(self, "quantiles_"):
            for time, own in enumerate(rows_by_time(rows.time_index, len(self.times_))):
                values[own] = to_scores(values[own], self.quantiles_[time], self.n_samples_[time])
        return replace(rows, values=values)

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
        model, rows = self._aligned(X, y, groups)
        times, observed = rows.time_index, model._gaussian_precision().astype(np.float64)
        values = complete(model._centred(rows).values, times, observed, np.ones(len(times))).values
        scores = times_matrices(values, times, model.latent_factors())
        names = [f"factor_{k + 1}" for k in range(scores.shape[1])]
        return pd.DataFrame(scores, pd.Index(model.times_[times], name="time"), names)

    def _as_fitted(self, rows: Rows) -> Rows:
        """Return the rows of the fit with its order of times and its sample weights."""
        self._check_variables(rows)
        places = pd.Index(self.times_).get_indexer(rows.times)
        if len(places) != len(self.times_) or (places < 0).any():
            raise ValueError(
                "The times are not those of the model. Pass the X and y it was fitted to."
            )
        weights = getattr(self, "sample_weight_", None)
        # Earlier releases kept no sample weights, but did give the rows that were left out a zero.
        if weights is None and not np.all(getattr(self, "row_weights_", 1)):
            is_used = self.row_weights_ > 0  # type: ignore[attr-defined]
            weights = 1.0 * is_used if is_used.sum() == self.n_samples_.sum() else None
        if weights is not None and len(weights) != len(rows.values):
            if np.count_nonzero(weights) != len(rows.values):
                raise ValueError(
                    f"The model has a sample_weight for each of {len(weights)} rows, and X has "
                    f"{len(rows.values)}. Pass the X and y it was fitted to."
                )
            weights = weights[weights > 0]
        return replace(rows, time_index=places[rows.time_index], times=self.times_, weights=weights)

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
