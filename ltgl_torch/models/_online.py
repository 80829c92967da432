"""`partial_fit`, for the estimators whose objective is fixed in advance."""

import math
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from .._threads import threads_for
from ..admm import Result
from ..data._interface import Moments, Rows, warn_of_single_rows
from ._base import NetworkEstimator
from ._growth import about, joined, moved, reach_of, recentred, spliced, window
from ._preset import Objective
from ._settings import resolve
from ._solving import solve
from ._storage import refuse_unloaded

# A new time moves the last few most. Settling those first spares steps on the whole series.
_HEAD_START, _HEAD_STEPS = 3, 7
_WEIGHTS = ("alpha", "tau", "beta", "eta")


class ConvexEstimator(NetworkEstimator):
    """An estimator to which times can be added."""

    def partial_fit(self, X: Any, y: Any = None, *, look_back: int | None = None) -> Self:
        """Add times after the fitted ones, or rows to those. At first, this is `fit`.

        Parameters
        ----------
        X, y
            As in `fit`, for the new rows only. Without ``y``, whole numbers count on.
        look_back : int, optional
            Move only this many of the earlier times, and keep the weights, the scales and any
            global mean. The solve then costs the same however long the series is, and
            ``objective_`` and ``duality_gap_`` are its own. By default all times may move, and the
            result is that of `fit` on all the rows.

        Returns
        -------
        self
            In ``n_iter_``, a step on only the last few times counts by their share of all.
        """
        if not hasattr(self, "precision_"):
            return self.fit(X, y)
        if look_back is not None and (not isinstance(look_back, Integral) or look_back < 0):
            raise ValueError(f"look_back must be a whole number ≥ 0 or None, not {look_back!r}.")
        refuse_unloaded(self.get_params(deep=False))
        rows, fitted = self._new_rows(X, y), len(self.times_)
        length = len(rows.times) + (fitted if look_back is None else min(int(look_back), fitted))
        with threads_for(length * self.n_features_in_**2):
            return self._add_rows(rows, look_back)

    def _add_rows(self, rows: Rows, look_back: int | None) -> Self:
        old, new = self._fitted_moments(look_back), self._moments(rows, is_whole=False)
        if new.noise is not None or hasattr(self, "volatility_"):
            raise ValueError(
                "partial_fit cannot serve heavy_tails, volatility, autocorrelated, missing values, "
                "sample_weight or center='group', which need all the rows. Use fit."
            )
        old = self._as_now_set(old, look_back)
        if (is_new := ~pd.Index(new.times).isin(old.times)).sum() > 1:
            rows.warn_of_guessed_order()
        if self.center == "time":
            warn_of_single_rows(new.n_samples[is_new], new.times[is_new])
        if look_back is not None:
            if pd.Index(old.times[: max(len(old.times) - look_back, 0)]).isin(new.times).any():
                raise ValueError("Some rows are of a time before the look_back. Widen it.")
            moments = joined(old, about(new, old.location[0]))
            return self._fit_window(moments, len(old.times), int(look_back))
        moments = about(joined(old, new))
        self._check_size(*moments.location.shape)
        stages = getattr(self, "_stages", ()) or [self.result_]
        starts, steps = (
            [moved(stage, 0, len(moments.times) - len(old.times)) for stage in stages],
            0.0,
        )
        scaled, _ = self._in_fitted_units(moments)
        objective = resolve(self.get_params(deep=False), scaled).objective
        reach, first = reach_of(objective), len(old.times) - _HEAD_START
        if reach is not None and first > reach:
            end = self._solve_end(
                scaled.covariances, objective, starts[0], first - reach, reach, _HEAD_STEPS
            )
            steps = end.n_iter * len(end["theta"]) / len(moments.times)
            starts[0] = spliced(starts[0], end, reach)
        self._fit_moments(moments, starts=starts)
        self.n_iter_ += math.ceil(steps)
        return self

    def _as_now_set(self, old: Moments, look_back: int | None) -> Moments:
        """Return the fitted moments as the present parameters would have made them."""
        center, covariance = getattr(self, "_made_with", None) or (self.center, self.covariance)
        changed = {
            "covariance": covariance != self.covariance,
            "center": center != self.center and (center == "none" or look_back is not None),
            "standardize": look_back is not None and self.standardize != self._is_standardized,
        }
        for name in filter(changed.get, changed):
            raise ValueError(
                f"{name} has changed since the last fit, and what the model keeps of the earlier "
                "rows cannot follow it. Use fit."
            )
        return old if center == self.center else recentred(old, self.center)

    def _new_rows(self, X: Any, y: Any) -> Rows:
        rows = self._rows(X, y)
        self._check_variables(rows)
        if y is not None:
            return rows
        if self.times_.dtype.kind not in "iu":
            raise ValueError("The fitted times have labels, so pass those of the new ones as y.")
        return replace(rows, times=self.times_[-1] + 1 + np.arange(len(rows.times)))

    def _fitted_moments(self, look_back: int | None) -> Moments:
        covariances = getattr(self, "empirical_covariance_", None)
        if covariances is None and not hasattr(self, "volatility_") and look_back != 0:
            raise ValueError(
                "This model lacks its covariances, as those saved by earlier releases do. Fit it "
                "again, or use look_back=0, which leaves the fitted times as they are."
            )
        names = None if self.variables_.dtype.kind == "i" else self.variables_
        return Moments(
            np.full(self.precision_.shape, np.nan) if covariances is None else covariances,
            *(self.n_samples_, self.location_, self.times_, names, None),
            *(getattr(self, name, None) for name in ("means_", "quantiles_")),
        )

    def _solve_end(
        self,
        covariances: np.ndarray,
        objective: Objective,
        start: Result,
        first: int,
        held: int,
        steps: int,
    ) -> Result:
        """Solve from the first time on, with a few held where the start has them."""
        start = moved(start, first, 0)
        assert start._iterate is not None
        values = {name: x[:held].double() for name, x in start._iterate.variables.items()}
        request = self._request(covariances[first:], window(objective, first, values), start)
        return solve(request._replace(solver=replace(request.solver, max_iter=steps)), [])

    def _fit_window(self, moments: Moments, count: int, look_back: int) -> Self:
        """Solve for the new times and a few before them, which ``count`` fitted ones lead up to."""
        weights = {k: getattr(self, f"{k}_") for k in _WEIGHTS if hasattr(self, f"{k}_")}
        params = self.get_params(deep=False)
        params |= {name: weight for name, weight in weights.items() if params[name] is None}
        # With its weights given, the objective needs only the shape of the covariances.
        shape = moments.covariances.shape
        blank = replace(moments, covariances=np.broadcast_to(np.eye(shape[1]), shape))
        resolved = resolve(params, blank)
        if (reach := reach_of(resolved.objective)) is None or self.adaptive:
            raise ValueError(
                "look_back needs plain differences between times, and neither extra terms nor "
                "adaptive=True. Leave it out."
            )
        free = max(count - look_back, 0)
        first, units = max(free - reach, 0), np.outer(self.scale_, self.scale_)
        covariances = moments.covariances[first:] / units
        # The loss at a held time is a constant, so any covariance will do.
        covariances[: free - first] = covariances[free - first :].mean(0)
        solution = self.result_.variables
        start = moved(replace(self.result_, _iterate=None), first, shape[0] - count)
        end = self._solve_end(
            covariances,
            window(resolved.objective, first, {}),
            start,
            0,
            free - first,
            self.max_iter,
        )
        variables = {k: torch.cat([x[:free], end[k][free - first :]]) for k, x in solution.items()}
        kept = self.precision_[:free], self.latent_[:free]
        result = replace(end, variables=variables, _iterate=None)
        self._store([result], moments, self.scale_, resolved.weights)
        self.precision_[:free], self.latent_[:free] = kept
        self._warn_if_unconverged([result])
        return self
