"""The course of the selected edges and factors over time, under the user's penalties.

Every time gets its own matrices. A pair that the tests chose at any time may be an edge at all
times, and what has no penalty from the user keeps the steps that the tests found.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..admm import Result, Term
from ..constraints import Variable
from ..constraints._base import matrix_of
from ..covariance._held_out import folds_of
from ..covariance._likelihood import mean_log_likelihood
from ..covariance._moments import Moments
from ..objective._couplings import as_coupling, both_couplings
from ..objective._defaults import default_drift
from ..objective._preset import Drift, Objective
from ..objective._settings import PENALTY_OF, as_penalty, checked_weight, extra_terms
from ..objective._solving import Solving
from ..penalties import HardConstraint
from ._rounds import FAIR, Fit, Rounds
from ._sample import Sample
from ._series import Stage
from ._weights import Regimes, favouring_objective, rank_penalty

_FIELDS = {"beta": "drift", "eta": "latent_drift"}
_FOLDS = 5
# Weights are tried on a geometric grid with this ratio, at most so far below and above the default.
_RATIO, _BELOW, _ABOVE = 3.0, 5, 8
# In deviance: held-out scores that differ by less are a tie.
_TIE = 0.5
# The price of a further factor is doubled at most this often, until none comes in.
_DOUBLINGS = 5


def has_course(params: Mapping[str, Any]) -> bool:
    """Tell whether the parameters ask for a penalty."""
    names = (*PENALTY_OF, *PENALTY_OF.values())
    return any(params.get(name) is not None for name in names) or bool(params.get("terms"))


@dataclass(frozen=True)
class Course:
    """The user's penalties, checked."""

    drifts: dict[str, Drift]  # by the name of the weight
    tuned: list[str]  # the weights that are left to held-out rows
    terms: dict[str, Term]

    @classmethod
    def of(cls, params: Mapping[str, Any], moments: Moments) -> "Course":
        drifts, tuned, (length, size) = {}, [], moments.location.shape
        for (name, key), chosen in zip(PENALTY_OF.items(), both_couplings(params), strict=True):
            if params[name] is None and params[key] is None:
                continue
            penalty = as_penalty(key, "laplacian" if params[key] is None else params[key])
            coupling, weight = as_coupling(chosen, moments.times), params[name]
            count = matrix_of(coupling, length).shape[0]
            if weight is None:
                weight = default_drift(penalty, 1.0, 1.0, size, float(moments.n_samples.mean()))
                tuned += [name] * (count > 0 and not isinstance(penalty, HardConstraint))
            drifts[name] = Drift(penalty, coupling, checked_weight(name, weight, [(count,)]))
        if tuned and (moments.noise is None or moments.noise.cleaned is None):
            raise ValueError(
                f"{tuned[0]} is chosen on held-out rows, and covariances have none. Give "
                f"{tuned[0]} a value, or use fit."
            )
        return cls(drifts, tuned, extra_terms(params, moments.times))


def fit_course(
    stage: Stage, rounds: Rounds, course: Course, start: Result | None
) -> Solving[tuple[Fit, dict[str, Any]]]:
    """Return the fit under the user's penalties, and the weights that it used."""
    assert stage.structure is not None
    sample, factors = Sample.of(stage.moments, stage.scale), stage.structure.factors
    each = Regimes(np.arange(len(sample.counts)), sample.counts)
    theta, edges = stage.fit.theta[stage.fit.regimes.labels], stage.structure.edges
    goal = favouring_objective(sample, edges, factors, theta, each, rounds.links, rounds.strictness)
    goal = replace(_per_time(goal), terms=course.terms)
    drifts = {k: x for k, x in course.drifts.items() if k == "beta" or goal.tau is not None}
    if "beta" in drifts:
        goal = replace(goal, alpha=_at_all_times(edges, rounds, sample.counts.sum()))
    variables = (part for term in course.terms.values() for part in term.modules())
    if goal.tau is not None or any(
        isinstance(x, Variable) and x.name == "latent" for x in variables
    ):
        rank = partial(rank_penalty, theta, edges, factors, each)
        goal = replace(goal, tau=goal.weights, rank=rank(rounds.strictness))
    for name, drift in drifts.items():
        goal = _with_drift(goal, name, drift)

    folds = _Folds(stage, sample, rounds, [start] * _FOLDS)
    for name in (name for name in course.tuned if name in drifts):
        factor = yield from _line_search(partial(folds.deviance, goal, name, drifts[name]))
        drifts[name] = replace(drifts[name], weight=drifts[name].weight * factor)
        goal = _with_drift(goal, name, drifts[name])
    result = folds.starts[0]
    for doubling in range(1, _DOUBLINGS + 1):
        result = yield from rounds.solve(sample.covariances, goal, result, None)
        fit = Fit.of(each, result)
        if (np.linalg.matrix_rank(fit.latent, 1e-6, hermitian=True) <= factors.ranks).all():
            break
        goal = replace(goal, rank=rank(rounds.strictness * 2**doubling))
    return fit, {k: x.weight if x.weight.ndim else float(x.weight) for k, x in drifts.items()}


def _per_time(goal: Objective) -> Objective:
    """Scale the objective so that a typical time has weight 1, as in the convex estimators."""
    length = len(goal.weights)
    drifts: dict[str, Any] = {
        field: replace(drift, weight=drift.weight * length)
        for field in _FIELDS.values()
        if (drift := getattr(goal, field)) is not None
    }
    return replace(goal, weights=goal.weights * length, alpha=goal.alpha * length, **drifts)


def _at_all_times(edges: np.ndarray, rounds: Rounds, rows: float) -> np.ndarray:
    """Return the α that frees each selected pair at all the times that are tied together."""
    is_free = np.zeros(edges.shape, dtype=bool)
    for path in rounds.links[0].paths:
        is_free[path] = edges[path].any(0)
    alpha = np.where(is_free & np.isfinite(rounds.prices), 1 / max(rows, 1), np.inf)
    return alpha[0] if (alpha == alpha[0]).all() else alpha


def _with_drift(goal: Objective, name: str, drift: Drift) -> Objective:
    is_active = drift.weight.any() and matrix_of(drift.coupling, len(goal.weights)).shape[0]
    change: dict[str, Any] = {_FIELDS[name]: drift if is_active else None}
    return replace(goal, **change)


@dataclass
class _Folds:
    """Scores objectives on held-out rows. Each fold's solve starts from its last one."""

    stage: Stage
    sample: Sample
    rounds: Rounds
    starts: list[Result | None]

    def deviance(self, goal: Objective, name: str, drift: Drift, factor: float) -> Solving[float]:
        goal = _with_drift(goal, name, replace(drift, weight=drift.weight * factor))
        moments, total = self.stage.moments, 0.0
        units = np.outer(self.stage.scale, self.stage.scale)
        for fold, (learning, held_out) in enumerate(folds_of(moments, _FOLDS)):
            # A penalty is a log prior, so its weight stays while the loss shrinks with the rows.
            own = replace(goal, weights=goal.weights * learning.shares.clip(1e-3))
            start = self.starts[fold] or self.starts[0]
            result = yield from self.rounds.solve(learning.covariances / units, own, start, FAIR)
            self.starts[fold], counts = result, self.sample.counts * held_out.shares
            held = replace(moments, covariances=held_out.covariances / units, n_samples=counts)
            observed = (result["theta"] - result.variables.get("latent", 0)).numpy()
            total -= 2 * counts.sum() * mean_log_likelihood(observed, held)
        return total


def _line_search(deviance: Callable[[float], Solving[float]]) -> Solving[float]:
    """Return the best factor on the default weight: walk the grid, then fit a parabola."""
    scores = {0: (yield from deviance(1.0))}
    for power in range(1, _ABOVE + 1):
        scores[power] = yield from deviance(_RATIO**power)
        if scores[power] > scores[power - 1] - _TIE:
            break
    # Ties go on downwards, since every weight that allows no change at all scores alike.
    while (power := min(scores)) > -_BELOW and scores[power] < min(scores.values()) + _TIE:
        scores[power - 1] = yield from deviance(_RATIO ** (power - 1))
    best = min(scores, key=scores.__getitem__)
    below, above = (scores.get(best + side, math.inf) - scores[best] for side in (-1, 1))
    is_bracketed = 0 < below + above < math.inf
    return _RATIO ** (best + ((below - above) / (2 * (below + above)) if is_bracketed else 0))
