"""Steps of the forward and backward selection of edges, at one rank and with all times pooled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from .._runtime._devices import to_host
from ..inputs._values import collinear_sets
from ._algebra import entry_information
from ._costs import choice_cost, value_cost
from ._criterion import edge_prices, score_of
from ._likelihood import Maximum, Pattern, maximise
from ._sample import Sample

# For each variable, this many absent edges get the exact score test in one pass.
_CANDIDATES = 4


@dataclass
class Stepwise:
    """Scores a set of edges, and proposes a better one."""

    pooled: Sample
    prices: np.ndarray  # (1, d, d)

    @cached_property
    def empty(self) -> np.ndarray:
        """The Θ that links only collinear variables, which no stepwise selection would assemble."""
        covariance, rows = to_host(self.pooled.covariances[0]), self.pooled.counts[0]
        theta, roots = np.diag(1 / covariance.diagonal()), np.sqrt(covariance.diagonal())
        for own in collinear_sets(covariance / np.outer(roots, roots), rows):
            block = np.ix_(own, own)
            if np.isfinite(self.prices[0][block]).all() and 10 <= rows >= 2 * len(own):
                theta[block] = np.linalg.inv(covariance[block] + np.eye(len(own)) / rows)
        return theta

    def fit(self, support: np.ndarray, rank: int, start: np.ndarray) -> tuple[float, Maximum]:
        pattern = Pattern.constant(support, rank)
        best = maximise(
            self.pooled.covariances, self.pooled.counts, pattern, self.pooled.moved(start[None])
        )
        return score_of(best, self.pooled, self.prices, len(pattern.i) - len(support)), best

    def improved(
        self, score: float, best: Maximum, support: np.ndarray
    ) -> tuple[float, Maximum, np.ndarray] | None:
        """Add and drop the edges that promise a gain, or the better half of them, and so on."""
        i, j = self._moves(best, support)
        count = len(i)
        while count:
            changed = support.copy()
            changed[i[:count], j[:count]] = changed[j[:count], i[:count]] = ~support[i, j][:count]
            following = self.fit(changed, int(best.pattern.ranks[0]), to_host(best.point.theta[0]))
            if following[0] < score:
                return *following, changed
            count //= 2
        return None

    def _moves(self, best: Maximum, support: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs to switch, best first. No two that are switched the same way touch."""
        size, theta = len(support), to_host(best.point.theta[0])
        is_free = (best.pattern.i != best.pattern.j) & (self.prices[0][best.pattern[:2]] > 0)
        present = best.pattern.i[is_free], best.pattern.j[is_free]
        a, b, z_absent, strengths = self.score_tests(best, support)
        i, j = np.append(present[0], a), np.append(present[1], b)
        roots = np.sqrt(theta.diagonal())
        strengths = np.append(-theta[present] / roots[present[0]] / roots[present[1]], strengths)
        z_squared, is_in = (
            np.append(best.z_squared[is_free[best.pattern.i != best.pattern.j]], z_absent),
            support[i, j],
        )

        count, pairs = len(best.parameters) - size, (np.isfinite(self.prices).sum() - size) // 2
        steps = [
            choice_cost(k + 1, pairs) - choice_cost(k, pairs) for k in (max(count - 1, 0), count)
        ]
        costs = value_cost(z_squared) + np.where(is_in, *steps)
        costs *= edge_prices(self.pooled, self.prices, i, j, strengths)
        gains = np.where(is_in, costs - z_squared, z_squared - costs)
        chosen, touched = [], np.zeros((2, size), dtype=bool)
        for k in np.argsort(-gains)[: np.count_nonzero(gains > 0)].tolist():
            if not (own := touched[int(is_in[k])])[i[k]] and not own[j[k]]:
                own[i[k]] = own[j[k]] = True
                chosen.append(k)
        return i[chosen], j[chosen]

    def score_tests(self, best: Maximum, support: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return promising absent pairs, the deviance that each would save, and its strength."""
        rows, theta = self.pooled.counts[0], best.point.theta[0]
        slopes, metric = best.slopes[0], best.metrics[0]
        is_open = np.triu(~support & np.isfinite(self.prices[0]))
        # Two cheap statistics screen the pairs: one ignores the other entries, one frees them all.
        plain = metric.diagonal().outer(metric.diagonal()) + metric**2
        free = (theta @ metric * theta).sum(1)
        promise = (slopes**2 / plain).maximum((theta @ slopes @ theta) ** 2 / free.outer(free))
        count = min(_CANDIDATES * len(theta), int(np.count_nonzero(is_open)))
        chosen = promise.where(self.pooled.moved(is_open), -1).flatten().topk(count).indices
        i, j, known = chosen // len(theta), chosen % len(theta), best.entries
        shared = entry_information(metric, (i, j), known).T
        solved, own = (
            torch.linalg.solve_triangular(best.root, x, upper=False)
            for x in (shared, slopes[known][:, None])
        )
        pulls, plain = slopes[i, j] - rows * (own.T @ solved)[0], plain[i, j]
        left = (plain - rows * solved.square_().sum(0)).maximum(1e-9 * plain)
        squares = to_host(pulls**2 / left).clip(max=0.999)
        z_squared = -rows * np.log1p(-squares)
        return to_host(i), to_host(j), z_squared, np.sign(to_host(pulls)) * np.sqrt(squares)
