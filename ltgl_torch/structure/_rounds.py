"""One round: propose structures from the last fit, and fit each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import _constants as constants
from ._criterion import score_of
from ._dynamics import in_steps, other_dynamics
from ._edges import Edges, propose_edges
from ._evidence import weigh_evidence
from ._factors import Factors, FactorSearch
from ._likelihood import Pattern, latent_of, maximise
from ._links import Links
from ._pattern import Regimes, pattern_of
from ._sample import Sample


@dataclass(frozen=True)
class Fit:
    """Matrices for each regime. A row's covariance is ``Θ⁻¹ + B Bᵀ``."""

    regimes: Regimes
    pattern: Pattern
    theta: np.ndarray
    loadings: np.ndarray
    score: float
    edges: Edges | None = None  # as proposed, unless all times are pooled
    deviance: float = np.inf

    @property
    def is_constant(self) -> bool:
        """Whether the edges are the same at all times."""
        return not np.triu(self.theta != self.theta[0], 1).any()

    def observed(self) -> np.ndarray:
        """Return each time's precision matrix."""
        return (self.theta - latent_of(self.theta, self.loadings))[self.regimes.labels]


@dataclass(frozen=True)
class Rounds:
    """What all rounds on one series share."""

    links: Sequence[Links]  # of Θ and of L
    prices: np.ndarray  # (1 or T, d, d): the strictness, times each edge's own weight
    n_factors: int | None  # as the user fixed it
    dynamics: str  # "auto", or what the user asked for

    @property
    def strictness(self) -> float:
        return float(self.prices[0, 0, 0])

    def best_proposal(self, sample: Sample, fit: Fit, rank: int, may_change: bool) -> Fit:
        """Look at the data through a fit: with the same factors throughout, and with changes."""
        labels = fit.regimes.labels
        theta, inverses = fit.theta[labels], np.linalg.inv(fit.theta)[labels]
        search = FactorSearch(
            sample.covariances,
            theta,
            inverses,
            sample.counts,
            sample.skews,
            self.strictness,
            self.n_factors,
        )
        options = [search.shared(rank)]
        if may_change and (changing := search.changing(self.links[1].paths)).runs.any():
            # A Θ that was fitted beside changing factors says little under constant ones.
            options = [changing] if fit.pattern.runs.any() else [*options, changing]
        fits = (min(self._proposals(sample, fit, x), key=self._prediction) for x in options)
        return min(fits, key=lambda x: x.score)

    def _prediction(self, fit: Fit) -> tuple[bool, float]:
        """Order dynamics by how well they predict, unless the user asked for one.

        The full cost of a model finds the simplest that will do, which predicts too coarsely.
        """
        assert fit.edges is not None
        expected = fit.deviance + constants.PREDICTIVE_SHARE * (fit.score - fit.deviance)
        return self.dynamics not in ("auto", fit.edges.dynamics.name), expected

    def refit(self, sample: Sample, fit: Fit) -> Fit:
        """Return the maximum likelihood fit of the same structure, with its score."""
        regimes, counts = fit.regimes, sample.counts
        S = regimes.mean(sample.covariances, counts)
        best = maximise(S, regimes.totals(counts), fit.pattern, fit.theta)
        paths = [np.arange(len(counts))] if fit.edges is None else fit.edges.dynamics.paths
        supports = (best.point.theta[np.unique(regimes.labels[path])].any(0) for path in paths)
        n_edges = sum(int(np.count_nonzero(np.triu(x, 1))) for x in supports)
        score = score_of(best, sample, self.prices, n_edges, len(paths))
        score += 0 if fit.edges is None else self.strictness**2 * fit.edges.cost
        return replace(
            fit,
            theta=best.point.theta,
            loadings=best.point.loadings,
            score=score,
            deviance=best.point.deviance,
        )

    def _proposals(self, sample: Sample, fit: Fit, factors: Factors) -> Iterator[Fit]:
        theta = fit.theta[fit.regimes.labels]
        evidence = weigh_evidence(sample, fit.theta, fit.regimes.labels, factors)
        steps = in_steps(self.links[0])
        found = [propose_edges(evidence, theta, steps, self.prices, sample.skews)]
        if self.dynamics != "steps" and self.links[0].is_ordered:
            is_edge = (found[0].probability > 0.5).any(0) | _were_edges(fit)
            values, information = (x[:, is_edge] for x in evidence)
            for other in other_dynamics(steps, values, information / self.strictness**2):
                found.append(propose_edges(evidence, theta, other, self.prices, sample.skews))
        for edges in found:
            regimes, pattern = pattern_of(edges, factors)
            start = regimes.mean(theta, sample.counts)
            yield self.refit(sample, Fit(regimes, pattern, start, fit.loadings, np.inf, edges))


def _were_edges(fit: Fit) -> np.ndarray:
    i, j = np.triu_indices(fit.theta.shape[-1])
    return fit.theta[:, i, j].any(0) & (i != j)
