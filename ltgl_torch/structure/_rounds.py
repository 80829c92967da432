"""One round: propose a structure from the last fit, and fit that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..admm import Result
from ..admm._result import Iterate
from ..objective._preset import Objective
from ..objective._solving import Solving
from ._edges import propose_edges
from ._evidence import weigh_evidence
from ._factors import Factors, FactorSearch
from ._links import Links
from ._sample import Sample
from ._weights import Regimes, favouring_objective, find_regimes

# A tolerance and a step limit, or None for the user's own.
Effort = tuple[float, int] | None
# A solve that only feeds the next needs errors below the sampling noise. One whose likelihood is
# compared with another's needs more, or the solver's error decides between them.
ROUGH, FAIR = (1e-2, 25), (1e-3, 150)
# Takes covariances, an objective, a warm start, and an effort.
Solver = Callable[[np.ndarray, Objective, Result | None, Effort], Solving[Result]]
# Among thousands of entries a few always lie on a threshold, and may swing for ever.
_SETTLED = 0.02


@dataclass(frozen=True)
class Fit:
    """Matrices for each regime, and the solve that gave them, if one did."""

    regimes: Regimes
    theta: np.ndarray
    latent: np.ndarray
    result: Result | None = None
    loadings: np.ndarray | None = None  # as proposed

    @classmethod
    def of(cls, regimes: Regimes, result: Result, loadings: np.ndarray | None = None) -> "Fit":
        theta = result["theta"].double().numpy()
        latent = result.variables.get("latent")
        return cls(
            regimes,
            theta,
            0 * theta if latent is None else latent.double().numpy(),
            result,
            loadings,
        )

    def observed(self) -> np.ndarray:
        """Return each time's ``(Θ⁻¹ + B Bᵀ)⁻¹``, which a rough solve spoils less than Θ - L."""
        assert self.loadings is not None
        shared = self.loadings @ self.loadings.swapaxes(1, 2)
        return np.linalg.inv(np.linalg.inv(self.theta) + shared)[self.regimes.labels]


@dataclass(frozen=True)
class Structure:
    """Which edges and factors there are, and when they change."""

    edges: np.ndarray  # (T, d, d): see `propose_edges`
    factors: Factors
    information: np.ndarray  # see `Evidence`

    def is_like(self, other: "Structure") -> bool:
        ours, theirs = (np.triu(x.edges, 1) != 0 for x in (self, other))
        is_close = (ours != theirs).sum() <= _SETTLED * ours.sum()
        return bool(is_close) and np.array_equal(self.factors.ranks, other.factors.ranks)


@dataclass(frozen=True)
class Rounds:
    """What all rounds on one series share."""

    links: Sequence[Links]  # of Θ and of L
    prices: np.ndarray  # (1 or T, d, d): the strictness, times each edge's own weight
    solve: Solver

    @property
    def strictness(self) -> float:
        return float(self.prices[0, 0, 0])

    def propose(
        self, sample: Sample, fit: Fit, may_change: bool = False, rank: int | None = None
    ) -> Structure:
        """Look at the data through a fit. Only with ``may_change`` can the factors change."""
        labels = fit.regimes.labels
        theta, inverses = fit.theta[labels], np.linalg.inv(fit.theta)[labels]
        search = FactorSearch(
            sample.covariances, theta, inverses, sample.counts, self.strictness, rank
        )
        paths = self.links[1].paths if may_change else [np.arange(len(labels))]
        factors = search.propose(paths, may_change)
        evidence = weigh_evidence(sample, fit.theta, labels, factors)
        edges = propose_edges(evidence, theta, self.links[0], self.prices)
        return Structure(edges, factors, evidence.information)

    def refit(self, sample: Sample, fit: Fit, structure: Structure, effort: Effort) -> Solving[Fit]:
        """Solve the convex problem that favours a structure, starting from a fit."""
        edges, factors, theta = structure.edges, structure.factors, fit.theta[fit.regimes.labels]
        regimes = find_regimes(edges, factors.runs, self.links[0], sample.counts)
        objective = favouring_objective(
            sample, edges, factors, theta, regimes, self.links, self.strictness
        )
        start = fit.result and _carried_over(fit.result, fit.regimes, regimes)
        result = yield from self.solve(regimes.mean(sample.covariances), objective, start, effort)
        return Fit.of(regimes, result, regimes.first(factors.loadings))


def _carried_over(result: Result, before: Regimes, after: Regimes) -> Result:
    """Return a warm start for other regimes, each from the old one of its first time."""
    old = result.iterate
    if old is None or np.array_equal(before.labels, after.labels):
        return result
    places = after.first(before.labels)
    shares = torch.from_numpy(after.weights / before.weights[places]).view(-1, 1, 1)
    ratio = float(after.weights.mean() / before.weights.mean())
    variables = {name: value[places] for name, value in old.variables.items()}
    terms = {
        name: (z[places], u[places] * shares / ratio, rho * ratio, metric)
        for name, (z, u, rho, metric) in old.terms.items()
        if not name.endswith("drift")
    }
    return replace(result, iterate=Iterate(variables, terms, old.unit))
