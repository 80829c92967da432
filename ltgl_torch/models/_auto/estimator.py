"""The estimator's parameters, and their checks."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np

from ...admm import Result
from ...admm._callbacks import CallbackLike
from ...constraints import Constraint
from ...data._moments import Moments
from ...data._noise.em import is_iterative, next_moments, pooled_precision
from ...data._noise.state import RowOptions
from .._base import NetworkEstimator
from .._existence import refuse_constant_variables
from .._preset import Objective
from .._settings import _weight
from .._storage import refuse_unloaded
from .links import links_of
from .rounds import Rounds
from .sample import Sample
from .start import first_fit

_MAX_ROUNDS = 8
# A round that only feeds the next needs errors below the sampling noise, not below tol.
_ROUGH_TOL, _ROUGH_STEPS = 1e-2, 150
# With fewer rows a time, each time's own mean would use up too many of them.
_ROWS_FOR_OWN_MEAN = 3


class AutoLTGL(NetworkEstimator):
    """DOC"""

    def __init__(
        self,
        strictness: float = 1.0,
        *,
        center: str = "auto",
        heavy_tails: bool = True,
        volatility: bool = True,
        missing: str = "em",
        autocorrelated: bool = True,
        edge_weights: Any = None,
        coupling: str | Constraint | None = None,
        latent_coupling: str | Constraint | None = None,
        tol: float = 1e-4,
        max_iter: int = 2000,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self._keep(locals())

    def _row_options(self, counts: np.ndarray) -> RowOptions:
        options = replace(super()._row_options(counts), unbiased=True)
        if self.center != "auto":
            return options
        has_rows = np.median(counts) >= _ROWS_FOR_OWN_MEAN
        return replace(options, center="time" if has_rows else "global")

    def _peak_bytes(self, length: int, size: int) -> int:
        return 30 * 8 * length * size**2

    def _fit_moments(
        self,
        moments: Moments,
        callbacks: Iterable[CallbackLike] = (),
        starts: Sequence[Result] = (),
        elsewhere: Callable[..., Result] | None = None,
    ) -> Self:
        refuse_unloaded(self.get_params(deep=False))
        refuse_constant_variables(moments)
        own = self.coupling if self.latent_coupling is None else self.latent_coupling
        links = links_of(self.coupling, moments.times), links_of(own, moments.times)
        solver, watchers, stages = self._solver(), list(callbacks), []
        steps = min(self.max_iter, _ROUGH_STEPS)
        rough = replace(solver, tol=max(self.tol, _ROUGH_TOL), max_iter=steps)

        def solve(S: np.ndarray, objective: Objective, start: Result | None, is_rough: bool) -> Result:
            result = self._solve(S, objective, start, watchers, rough if is_rough else solver)
            stages.append(replace(result, variables={}, _iterate=None))
            return result

        rounds = Rounds(links, self._prices(moments), solve)
        # In its standard deviation given the others, each variable has a precision near 1.
        scale = pooled_precision(moments)[0].diagonal() ** -0.5
        sample = Sample.of(moments, scale)
        fit, seen = first_fit(sample, rounds), []
        for number in range(1, _MAX_ROUNDS + 1):
            if is_iterative(moments):
                observed = (fit.theta - fit.latent) / np.outer(scale, scale)
                moments = next_moments(moments, observed[fit.regimes.labels])
                sample = Sample.of(moments, scale)
            # Edges get the first chance to explain a change, as the simpler explanation.
            structure = rounds.propose(sample, fit, may_change=number > 1)
            is_settled = any(map(structure.is_like, seen))
            fit = rounds.refit(sample, fit, structure, not is_settled and number < _MAX_ROUNDS)
            if is_settled:
                break
            seen = [*seen[-1:], structure]
        places = fit.regimes.labels
        variables = {name: value[places] for name, value in fit.result.variables.items()}
        stages[-1] = replace(stages[-1], variables=variables)
        self._store(stages, moments, scale, {})
        self.n_rounds_, self.converged_ = number, self.result_.converged
        self._settled = is_settled
        self._warn_if_unconverged(stages[-1:], np.ones(1))
        return self

    def _prices(self, moments: Moments) -> np.ndarray:
        """Return what multiplies each threshold, as (1 or T, d, d)."""
        strictness, shape = self.strictness, moments.covariances.shape
        is_number = isinstance(strictness, Real) and not isinstance(strictness, bool)
        if not (is_number and 0 < strictness < math.inf):
            raise ValueError(f"strictness must be a positive number, not {strictness!r}.")
        given = 1.0 if self.edge_weights is None else self.edge_weights
        factors = _weight("edge_weights", given, [shape[1:], shape], moments.names)
        return strictness * np.where(np.eye(shape[1], dtype=bool)[None], 1.0, factors)
