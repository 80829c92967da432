"""Fitting, shared by all estimators."""

import math
import os
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._threads import threads_for
from .._warnings import warn
from ..admm import ADMM, ProgressBar, Result, Status
from ..admm._interface import CallbackLike
from ..data._interface import (
    Moments,
    RowOptions,
    Rows,
    check_single_rows,
    distance,
    first_moments,
    given_moments,
    is_iterative,
    next_moments,
    rank_moments,
    warn_of_misleading_rows,
    with_noise,
)
from ._adaptive import adaptive_factors
from ._existence import likely_cause, refuse_constant_variables, refuse_unbounded
from ._fitted import Fitted
from ._hardware import on_host, resolve_device, resolve_dtype
from ._memory import check_memory, explaining_memory, peak_bytes
from ._nested import nested_params, with_values
from ._preset import Objective
from ._settings import resolve, scale_edges, term_sizes
from ._solving import Fitting, Request, resume, solve
from ._storage import refuse_unloaded, write_model

# EM stops when no covariance moves by this many tol, as a correlation.
_EM_CHANGE, _MAX_EM_ROUNDS = 10, 100


class NetworkEstimator(Fitted, BaseEstimator):
    """The common part of the estimators. A subclass leaves a term out by lacking its weight."""

    center: str
    # With defaults, for pickles and subclasses that lack these parameters.
    heavy_tails: bool = False
    volatility: bool = False
    missing: str = "error"
    autocorrelated: bool = False
    covariance: str = "empirical"
    sparsity: Any = None
    n_factors: int | None = None
    standardize: bool = False
    adaptive: bool = False
    tol: float
    gap_tol: float | None
    max_iter: int
    rho: float | None
    warm_start: bool
    device: Any
    dtype: Any
    verbose: bool

    def _keep(self, arguments: dict[str, Any]) -> None:
        for name in self._get_param_names():
            setattr(self, name, arguments[name])

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters and, if ``deep``, those inside them, such as ``psi__delta``."""
        params = super().get_params(deep)
        return nested_params(params) | params if deep else params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. One inside a penalty or a term is set on a copy of that."""
        super().set_params(**{name: x for name, x in params.items() if "__" not in name})
        if inner := {name: x for name, x in params.items() if "__" in name}:
            changed = with_values(self.get_params(deep=False), inner)
            super().set_params(
                **{name: changed[name] for name in {k.split("__")[0] for k in inner}}
            )
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Leave no parameter on a GPU, so that a machine without one can open the pickle."""
        return super().__getstate__() | on_host(self.get_params(deep=False))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "em"
        return tags

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        callbacks: Iterable[CallbackLike] = (),
    ) -> Self:
        """Estimate the network from samples.

        Parameters
        ----------
        X : (n, d) array or DataFrame, list of (n_t, d), or (T, n, d) or (subjects, T, n, d) array
        y : sequence, optional
            A time label for each row of a two-dimensional ``X``; without it there is one time.
            Two columns are each row's subject and time. For the other forms, a label for each
            time, whose order is kept.
        sample_weight : sequence, optional
            How much each row counts beside the others. Only the ratios matter, and 0 leaves a
            row out.
        groups : sequence, optional
            Each row's subject, for ``center="group"``.
        callbacks : iterable of Callback
            Passed to `ADMM.solve`.

        Returns
        -------
        self
        """
        rows = self._rows(X, y, groups, sample_weight)
        self._check_size(len(rows.times), rows.values.shape[1])
        with threads_for(len(rows.times) * rows.values.shape[1] ** 2):
            moments = self._moments(rows)
            self._caution(rows, moments)
            return self._fit_moments(moments, callbacks)

    def fit_covariances(
        self,
        covariances: Any,
        n_samples: Any,
        *,
        times: Any = None,
        variables: Sequence[str] | None = None,
        callbacks: Iterable[CallbackLike] = (),
    ) -> Self:
        """Estimate the network from empirical covariances.

        Parameters
        ----------
        covariances : array or tensor of shape (T, d, d) or (subjects, T, d, d)
            ``S_t = X_tᵀ X_t / n_t``. `score` then takes the mean to be zero. They may be
            indefinite, as those from ranks are; a minimiser then needs a large enough α.
        n_samples : int or sequence of length T
        times : sequence of length T, optional
        variables : sequence of d names, optional
        callbacks : iterable of Callback

        Returns
        -------
        self
        """
        is_list = isinstance(covariances, list | tuple) and len(covariances)
        shape = (len(covariances), *np.shape(covariances[0])) if is_list else np.shape(covariances)
        length, size = (1, 1, 1, *shape)[-3:-1]
        if shape[-1:] == (size,) and length * size:  # Any other shape is refused next.
            self._check_size(length, size)
        with threads_for(math.prod(shape)):
            with explaining_memory(length, size):
                moments = given_moments(
                    covariances, n_samples, times, variables, self._fits_covariances
                )
                options = self._row_options(moments.n_samples)
                if options.volatility or options.unbiased:
                    moments = with_noise(moments, options)
            return self._fit_moments(moments, callbacks)

    def _peak_bytes(self, length: int, size: int) -> int:
        params = self.get_params(deep=False)
        refuse_unloaded(params)
        terms, dtype = term_sizes(params, length), resolve_dtype(self.dtype)
        is_adaptive = self.adaptive is True or self.adaptive is np.True_
        return peak_bytes(length, size, 1 + ("tau" in params), terms, dtype, is_adaptive)

    def _check_size(self, length: int, size: int) -> float:
        return check_memory(
            length, size, self._peak_bytes(length, size), resolve_device(self.device)
        )

    def _row_options(self, counts: np.ndarray) -> RowOptions:
        self._check_switches("heavy_tails", "volatility", "autocorrelated")
        if self.covariance not in ("empirical", "kendall", "spearman"):
            raise ValueError(
                f"covariance must be 'empirical', 'kendall' or 'spearman', not {self.covariance!r}."
            )
        return RowOptions(self.center, self.heavy_tails, self.volatility, self.autocorrelated)

    def _check_switches(self, *names: str) -> None:
        for name in names:
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {value!r}.")

    def _moments(self, rows: Rows, is_whole: bool = True) -> Moments:
        """Return the rows' moments. A part of a time may be as short as one row."""
        with explaining_memory(len(rows.times), rows.values.shape[1]):
            options = self._row_options(np.bincount(rows.time_index))
            if is_whole and options.center == "time":
                is_used = None if rows.weights is None else 1.0 * (rows.weights > 0)
                check_single_rows(np.bincount(rows.time_index, is_used), rows.times)
            if self.covariance == "empirical":
                return first_moments(rows, options)
            if options != RowOptions() or rows.weights is not None or np.isnan(rows.values).any():
                raise ValueError(
                    f"covariance={self.covariance!r} ranks complete rows within each time. It "
                    "takes no sample_weight, no option on rows and no other center."
                )
            return rank_moments(rows, self.covariance)

    def _caution(self, rows: Rows, moments: Moments) -> None:
        refuse_constant_variables(moments)
        rows.warn_of_guessed_order()
        center = self._row_options(moments.n_samples).center
        # With volatility, a dead time has been turned into gaps and named already.
        if self.covariance == "empirical":
            warn_of_misleading_rows(rows, center, names_dead_times=not self.volatility)

    def _in_fitted_units(self, moments: Moments) -> tuple[Moments, np.ndarray]:
        """Return the moments that the solver sees, and what each variable was divided by."""
        refuse_constant_variables(moments)
        if self._fits_covariances and (self.standardize or is_iterative(moments)):
            raise ValueError(
                "loss='squared' decomposes the covariances as they are. It does not combine with "
                "standardize, heavy_tails, volatility or missing values."
            )
        if not self.standardize:
            return moments, np.ones(moments.location.shape[1])
        scale = np.sqrt(moments.variances)
        return replace(moments, covariances=moments.covariances / np.outer(scale, scale)), scale

    def _fit_moments(
        self,
        moments: Moments,
        callbacks: Iterable[CallbackLike] = (),
        starts: Sequence[Result] = (),
        elsewhere: Callable[[Request, list[CallbackLike]], Result] | None = None,
    ) -> Self:
        """Fit, one solve after the other. ``elsewhere`` runs them on another machine."""
        watchers = [*callbacks, *([ProgressBar()] if self.verbose else [])]
        fitting, result = self._fitting(moments, starts), None
        while (request := resume(fitting, result)) is not None:
            result = (elsewhere or solve)(request, watchers)
        return self

    def _fitting(self, moments: Moments, starts: Sequence[Result]) -> Fitting:
        """Yield each solve that the fit needs, and take its result.

        Each stage starts from the matching one of ``starts``, which are an earlier fit's `_stages`.
        """
        params = self.get_params(deep=False)
        refuse_unloaded(params)
        self._check_switches("standardize", "adaptive", "warm_start")
        scaled, scale = self._in_fitted_units(moments)
        resolved = resolve(params, scaled)
        objective = resolved.objective
        refuse_unbounded(scaled, objective)
        if self.warm_start and not starts:
            starts = getattr(self, "_stages", ())

        def stage(objective: Objective, start: Result | None) -> Generator[Request, Result, Result]:
            """Solve, and while the rows look different through the solution, solve again."""
            nonlocal moments
            units, steps = np.outer(scale, scale), 0
            for rounds_left in reversed(range(_MAX_EM_ROUNDS)):
                covariances = (
                    moments.covariances / units if self.standardize else moments.covariances
                )
                start = result = yield self._request(covariances, objective, start)
                steps += result.n_iter
                if not (result.converged and is_iterative(moments)):
                    break
                observed = result["theta"] - result.variables.get("latent", 0)
                following = next_moments(moments, observed.double().numpy() / units)
                if distance(moments, following) <= _EM_CHANGE * self.tol:
                    break
                if rounds_left:
                    moments = following
                else:
                    result = replace(result, status=Status.MAX_ITER)
            return replace(result, n_iter=steps)

        stages = [(yield from stage(objective, starts[0] if starts else None))]
        if self.adaptive and stages[0].status not in (Status.INTERRUPTED, Status.STOPPED):
            factors = adaptive_factors(stages[0]["theta"].cpu().numpy())
            objective = replace(objective, alpha=scale_edges(objective.alpha, factors))
            start = starts[1] if len(starts) > 1 else stages[0]
            stages.append((yield from stage(objective, start)))
        self._store(stages, moments, scale, resolved.weights)
        self._warn_if_unconverged(stages, scaled)

    def _solver(self) -> ADMM:
        params = self.get_params(deep=False)
        return ADMM(**{k: params[k] for k in ("tol", "gap_tol", "max_iter", "rho") if k in params})

    def _request(
        self, covariances: np.ndarray, objective: Objective, start: Result | None
    ) -> Request:
        return Request(covariances, objective, start, self._solver(), self.device, self.dtype)

    @staticmethod
    def _warn_if_unconverged(stages: list[Result], moments: Moments | None = None) -> None:
        failed = next((stage for stage in reversed(stages) if not stage.converged), None)
        if failed is not None:
            advice = failed.status.advice
            if moments is not None and failed.status in (Status.MAX_ITER, Status.UNBOUNDED):
                advice += likely_cause(moments, failed.status)
            message = f"Not converged after {failed.n_iter} steps. {advice}"
            warn(message, ConvergenceWarning)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one ``.npz`` file, atomically and without pickle.

        Parameters
        ----------
        path : path-like
            `load` reads it back.
        """
        check_is_fitted(self)
        write_model(self, path)
