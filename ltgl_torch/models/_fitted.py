"""The attributes that a fit leaves on an estimator."""

from typing import Any

import numpy as np

from ..admm import Result
from ..data._interface import Moments
from ._notes import row_notes
from ._scoring import Scoring


class Fitted(Scoring):
    """Turns the solver's results into fitted attributes, in the data's units."""

    covariance: str

    @property
    def _is_standardized(self) -> bool:
        return bool((self._spreads() != 1).any())

    def _store(
        self, stages: list[Result], moments: Moments, scale: np.ndarray, weights: dict[str, Any]
    ) -> None:
        for name in [x for x in vars(self) if x.endswith("_") and not x.startswith("_")]:
            delattr(self, name)
        result = stages[-1]
        solution = {name: value.cpu().numpy() for name, value in result.variables.items()}
        if (noise := moments.noise) is not None:
            self.volatility_, self.nu_ = noise.volatility, noise.nu
            self.row_weights_, self.effective_samples_ = (
                noise.given_row_weights,
                noise.effective_counts,
            )
            self.notes_ = row_notes(moments)
            if (weights_given := noise.sample_weights) is not None:
                self.sample_weight_ = weights_given
        elif np.isfinite(moments.covariances[0, 0, 0]):
            self.empirical_covariance_ = moments.covariances
        for name in ("means", "quantiles"):
            if getattr(moments, name) is not None:
                setattr(self, f"{name}_", getattr(moments, name))
        self.scale_, self._made_with = scale, (self.center, self.covariance)
        if self._is_standardized:
            spreads = self._spreads()
            units = (spreads[:, :, None] * spreads[:, None, :]).astype(solution["theta"].dtype)
            solution = {name: value / units for name, value in solution.items()}
        self.precision_ = solution["theta"]
        self.latent_ = (
            solution["latent"] if "latent" in solution else np.zeros_like(self.precision_)
        )
        self.location_ = moments.location
        self.n_samples_, self.times_ = moments.n_samples, moments.times
        self._name_variables(moments.names)
        for name, value in weights.items():
            setattr(self, f"{name}_", value)
        self._stages = tuple(stages)
        self.result_ = result
        self.n_iter_ = sum(stage.n_iter for stage in stages)
        self.converged_ = all(stage.converged for stage in stages)
        self.objective_, self.duality_gap_ = result.objective, result.duality_gap

    def _name_variables(self, names: np.ndarray | None) -> None:
        self.n_features_in_ = self.precision_.shape[-1]
        self.variables_ = np.arange(self.n_features_in_) if names is None else names
        if names is not None and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = names
