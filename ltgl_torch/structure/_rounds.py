"""One round: propose structures from the last fit, and fit each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from .. import _constants as constants
from .._runtime._devices import to_host, via_torch
from ._algebra import MANY_VARIABLES, inverse, latent_of
from ._criterion import score_of
from ._dynamics import in_steps, other_dynamics
from ._edges import Edges, propose_edges
from ._evidence import weigh_evidence
from ._factors import Factors, FactorSearch
from ._likelihood import Pattern, maximise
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

    def observed(self, device: Any) -> np.ndarray:
        """Return each time's precision matrix."""
        return (self.theta - via_torch(latent_of, self.theta, self.loadings, device=device))[
            self.regimes.labels
        ]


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
        labels, theta = sample.moved(fit.regimes.labels), sample.moved(fit.theta)
        inverses = inverse(theta)
        search = FactorSearch(
            sample.covariances,
            theta[labels],
            inverses[labels],
            sample.counts,
            sample.skews,
            self.strictness,
            self.n_factors,
        )
        options = [search.shared(rank)]
        if may_change and (changing := search.changing(self.links[1].paths)).runs.any():
            # A Θ that was fitted beside changing factors says little under constant ones.
            options = [changing] if fit.pattern.runs.any() else [*options, changing]
        fits = (
            min(self._proposals(sample, fit, theta, inverses, x), key=self._prediction)
            for x in options
        )
        best = min(fits, key=lambda x: x.score)
        runs, ranks = best.pattern[3:]
        if runs.any() and (ranks == ranks[0]).all():
            # Θ adapts to separate loadings, which then seem needed until Θ is fitted without them.
            tied = best.pattern._replace(runs=0 * runs, ranks=ranks[:1])
            best = min(best, self.refit(sample, replace(best, pattern=tied)), key=lambda x: x.score)
        return best

    def _prediction(self, fit: Fit) -> tuple[bool, float]:
        """Order dynamics by how well they predict, unless the user asked for one.

        The full cost of a model finds the simplest that will do, which predicts too coarsely.
        """
        assert fit.edges is not None
        expected = fit.deviance + constants.PREDICTIVE_SHARE * (fit.score - fit.deviance)
        return self.dynamics not in ("auto", fit.edges.dynamics.name), expected

    def refit(self, sample: Sample, fit: Fit, start: Tensor | None = None) -> Fit:
        """Return the maximum likelihood fit of the same structure, with its score."""
        regimes, counts = fit.regimes, sample.counts
        S = regimes.mean(sample.covariances, counts)
        best = maximise(
            S,
            regimes.totals(counts),
            fit.pattern,
            sample.moved(fit.theta) if start is None else start,
        )
        theta = to_host(best.point.theta)
        paths = [np.arange(len(counts))] if fit.edges is None else fit.edges.dynamics.paths
        supports = (theta[np.unique(regimes.labels[path])].any(0) for path in paths)
        n_edges = sum(int(np.count_nonzero(np.triu(x, 1))) for x in supports)
        score = score_of(best, sample, self.prices, n_edges, len(paths))
        score += 0 if fit.edges is None else self.strictness**2 * fit.edges.cost
        return replace(
            fit,
            theta=theta,
            loadings=to_host(best.point.loadings),
            score=score,
            deviance=best.point.deviance,
        )

    def _proposals(
        self, sample: Sample, fit: Fit, theta: Tensor, inverses: Tensor, factors: Factors
    ) -> Iterator[Fit]:
        labels, steps = fit.regimes.labels, in_steps(self.links[0])
        evidence = weigh_evidence(sample, theta, inverses, labels, factors)
        propose = partial(
            propose_edges,
            evidence,
            fit.theta,
            labels,
            sample=sample,
            prices=self.prices,
            blur=factors.blur,
        )
        found = [propose(steps)]
        if self._tries_other_dynamics(fit):
            is_edge = (found[0].probability > 0.5).any(0) | _were_edges(fit)
            values, information = (x[:, is_edge] for x in evidence)
            found += map(propose, other_dynamics(steps, values, information / self.strictness**2))
        for edges in found:
            regimes, pattern = pattern_of(edges, factors)
            start = regimes.mean(theta[sample.moved(labels)], sample.counts)
            yield self.refit(
                sample, replace(fit, regimes=regimes, pattern=pattern, edges=edges), start
            )

    def _tries_other_dynamics(self, fit: Fit) -> bool:
        """With many variables, dynamics that lost to steps once are not tried again."""
        is_settled = fit.edges is not None and fit.edges.dynamics.name == "steps"
        is_settled &= self.dynamics == "auto" and fit.theta.shape[-1] >= MANY_VARIABLES
        return self.dynamics != "steps" and self.links[0].is_ordered and not is_settled


def _were_edges(fit: Fit) -> np.ndarray:
    i, j = np.triu_indices(fit.theta.shape[-1])
    return np.abs(fit.theta).max(0)[i, j].astype(bool) & (i != j)
