"""How much is network and how much is hidden: a search over ranks, with all times pooled.

A factor can pass for a dense set of edges, and the reverse. So each rank gets its own stepwise
selection of edges, from two starts, and the ranks are compared by their scores.
"""

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from .. import _constants as constants
from .._runtime._devices import to_host
from .._runtime._warnings import count
from ..inputs._values import collinear_sets
from ._algebra import MANY_VARIABLES, dual_loadings, entry_information, latent_of
from ._costs import choice_cost, value_cost
from ._criterion import edge_prices, score_of
from ._factors import factor_cost, most_factors
from ._likelihood import Maximum, Pattern, maximise
from ._sample import Sample

# For each variable, this many absent edges get the exact score test in one pass.
_CANDIDATES = 4
# A search with over this many edges a variable ends once it trails by so many of its last gains.
_MANY_EDGES, _OUT_OF_REACH = 3, 5
_TOKEN = 1e-12
# With many variables, the rank doubles from this one, after so many passes of selection for each.
_FIRST_RANK, _FIRST_PASSES = 8, 4


class Reading(NamedTuple):
    """One network and one set of factors for all times."""

    score: float
    theta: np.ndarray  # (d, d)
    loadings: np.ndarray  # (d, rank)
    is_proper: bool = True
    n_paying: int = 0  # the factors that stand out of the noise

    @property
    def n_edges(self) -> int:
        return int(np.count_nonzero(np.triu(self.theta, 1)))


def read_ranks(sample: Sample, prices: np.ndarray, wanted: int | None) -> dict[int, Reading]:
    """Return the best reading of each rank that was tried. ``wanted`` is among them."""
    search = _Search(sample.pooled(), prices.min(0, keepdims=True))
    if sample.size >= MANY_VARIABLES:
        _search_once(search, wanted)
    else:
        _search_widely(search, wanted)
    for rank in range(best_rank(search.found) - 1, 0, -1):
        if rank not in search.found:
            search.visit(rank, search.found[rank + 1].theta)
        if not is_contender(search.found, rank, search.pooled, prices[0, 0, 0]):
            break
    if sample.size < MANY_VARIABLES:
        search.polish(0)
        search.polish(best_rank(search.found) if wanted is None else wanted)
    return dict(sorted(search.found.items()))


def _search_once(search: "_Search", wanted: int | None) -> None:
    """Among many variables a factor hardly resembles a few edges, and one start is enough.

    Too many factors do not hide the edges, so the search starts high and keeps those that pay.
    """
    rank, start = _FIRST_RANK if wanted is None else wanted, None
    while True:
        search.visit(rank, start, _FIRST_PASSES if wanted is None else None)
        own = search.found[rank]
        if wanted is not None or own.n_paying < rank or 2 * rank > most_factors(len(own.theta)):
            break
        rank, start = 2 * rank, own.theta
    while wanted is None and (fewer := search.found[rank].n_paying) not in search.found:
        search.visit(fewer, search.found[rank].theta)
        rank = fewer
    while search.visit_neighbours(search.lowest if wanted is None else wanted, is_wide=False):
        pass
    if not search.proper:
        search.visit(0, search.found[search.lowest].theta)


def _search_widely(search: "_Search", wanted: int | None) -> None:
    rank = search.without_edges() if wanted is None else wanted
    search.visit(rank, None)
    # Factor analysis takes edges for factors, so the rank is halved for as long as that pays.
    while wanted is None and rank == search.lowest > 0:
        search.visit(rank := rank // 2, None)
    for first in (rank, 0):
        search.visit(first, None)
        while search.visit_neighbours(search.lowest if wanted is None else wanted):
            pass
    if not search.found[search.lowest].is_proper and wanted is None:
        # A Heywood case has led the search so far, and the ranks below it had no fair start.
        for rank in sorted(search.proper.keys() - {0}):
            search.polish(rank)
            while search.visit_neighbours(rank):
                pass


def best_rank(readings: dict[int, Reading]) -> int:
    """Return the rank with the least score, among those whose best reading is no Heywood case."""
    return min(readings, key=lambda rank: (not readings[rank].is_proper, readings[rank].score))


def is_contender(
    readings: dict[int, Reading], rank: int, sample: Sample, strictness: float, doubt: float = 0.0
) -> bool:
    """Tell whether the factors that the best reading has beyond this rank are all faint.

    ``doubt`` is the deviance that a factor may save without being real.
    """
    best, price = best_rank(readings), factor_cost(sample.counts.sum(), sample.size, strictness)
    allowed = constants.FAINT_FACTOR * (price + doubt) * (best - rank)
    return rank in readings and readings[rank].score - readings[best].score < allowed


def rank_table(readings: dict[int, Reading], wanted: int | None) -> pd.DataFrame:
    """Return each rank's score above the best one, and its number of edges."""
    least = readings[best_rank(readings)].score
    records = [
        (rank, x.score - least, x.n_edges)
        for rank, x in readings.items()
        if x.is_proper or rank == wanted
    ]
    return pd.DataFrame(records, columns=["rank", "score", "n_edges"])


def rival_notes(table: pd.DataFrame, wanted: int | None) -> list[str]:
    """Say so if another rank fits nearly as well as the chosen one, or better."""
    ranks = table.set_index("rank")
    chosen = int(ranks["score"].idxmin()) if wanted is None else wanted
    others = ranks.drop(chosen)
    if others.empty:
        return []
    rival = int(others["score"].idxmin())
    if (gap := ranks["score"][rival] - ranks["score"][chosen]) > constants.RIVAL_RANK:
        return []
    ours, theirs = (count(ranks["n_edges"][rank], "edge") for rank in (chosen, rival))
    return [
        f"A model with {count(rival, 'hidden factor')} fits "
        f"{'better' if gap < 0 else 'nearly as well'} (the scores differ by {abs(gap):.1f}). With "
        f"all times pooled, it has {theirs}, against {ours} with {count(chosen, 'factor')}. To see "
        f"it, set n_factors={rival} (--n-factors {rival})."
    ]


@dataclass
class _Search:
    pooled: Sample
    prices: np.ndarray  # (1, d, d)
    found: dict[int, Reading] = field(default_factory=dict)
    tried: set[tuple[int, bytes]] = field(default_factory=set)

    @property
    def proper(self) -> dict[int, Reading]:
        return {rank: x for rank, x in self.found.items() if x.is_proper}

    @property
    def lowest(self) -> int:
        """The rank with the least score, which leads the search even if it is a Heywood case."""
        return min(self.found, key=lambda rank: self.found[rank].score)

    def polish(self, rank: int) -> None:
        """Leave a local optimum: let in many doubtful edges at once, and prune them again."""
        is_best = self.found[rank].score <= min(x.score for x in self.proper.values())
        before = math.inf
        while (own := self.found[rank]).score < before and (
            is_best or self._is_sparse(own.n_edges)
        ):
            before, support = own.score, own.theta != 0
            i, j, z_squared, _ = self._score_tests(self._fit(support, rank, own.theta)[1], support)
            doubtful = np.argsort(-z_squared)[: len(support)]
            start = own.theta.copy()
            start[i[doubtful], j[doubtful]] = start[j[doubtful], i[doubtful]] = _TOKEN
            self.visit(rank, start)

    def _is_sparse(self, n_edges: int) -> bool:
        return n_edges <= _MANY_EDGES * self.pooled.size

    def without_edges(self) -> int:
        """Return the rank that plain factor analysis would choose."""
        rank, least, theta = 0, math.inf, self._empty
        while rank <= most_factors(self.pooled.size):
            score, best = self._fit(theta != 0, rank, theta)
            if score >= least or not self._is_proper(best):
                break
            rank, least, theta = rank + 1, score, to_host(best.point.theta[0])
        return rank - 1

    def _n_paying(self, best: Maximum) -> int:
        price = factor_cost(self.pooled.counts[0], self.pooled.size, self.prices[0, 0, 0])
        return int(np.count_nonzero(best.point.gains[0] > price))

    def visit_neighbours(self, centre: int, is_wide: bool = True) -> bool:
        """Start the nearby ranks from this one's edges, and afresh. Stop at the first gain."""
        own, most = self.found[centre], most_factors(self.pooled.size)
        for shift in (-1, 1, 0, -2, 2) if is_wide else (-1, 1):
            if not 0 <= (rank := centre + shift) <= most:
                continue
            starts = [self.found[k].theta for k in (rank - 1, rank + 1) if k in self.found]
            for start in ([own.theta] if shift else starts) + [None] * is_wide:
                before = self.found[self.lowest].score, self.found[centre].score
                self.visit(rank, start)
                if before != (self.found[self.lowest].score, self.found[centre].score):
                    return True
        return False

    def visit(self, rank: int, start: np.ndarray | None, passes: int | None = None) -> None:
        best = self._select(rank, self._empty if start is None else start, passes)
        # With many variables all starts descend from one, and would inherit its Heywood case.
        if best is not None and self.pooled.size >= MANY_VARIABLES and not self._is_proper(best):
            self._select(rank, self._with_hubs(best), passes)

    def _with_hubs(self, best: Maximum) -> np.ndarray:
        """Return a Θ with edges in place of each factor that is all but one variable."""
        theta, loadings = best.point.theta[0], best.point.loadings[0]
        observed, start = to_host(theta - latent_of(theta, loadings)), to_host(theta).copy()
        z_squared = self.pooled.counts[0] * observed**2 / np.outer(*[observed.diagonal()] * 2)
        is_hub = self._leverages(best) > constants.MAX_LEVERAGE
        # Noise stays below the universal threshold, twice the log of the number of entries.
        is_edge = (z_squared > 2 * math.log(start.size)) & np.isfinite(self.prices[0])
        is_edge = (is_edge | np.eye(len(start), dtype=bool)) & (is_hub | is_hub[:, None])
        return np.where(is_edge, observed, start)

    def _select(self, rank: int, start: np.ndarray, passes: int | None) -> Maximum | None:
        """Select edges stepwise, unless this start was tried before."""
        support = (start != 0) | (self.prices[0] == 0)
        if self._is_known(rank, support):
            return None
        score, best = self._fit(support, rank, start)
        rival = min((x.score for x in self.proper.values()), default=math.inf)
        for _ in itertools.count() if passes is None else range(passes):
            if (better := self._improved(score, best, support)) is None:
                break
            gain, (score, best, support) = score - better[0], better
            is_large = not self._is_sparse(len(best.parameters) - len(support))
            is_large |= len(support) >= MANY_VARIABLES
            if self._is_known(rank, support) or (is_large and score > rival + _OUT_OF_REACH * gain):
                break
        if rank not in self.found or score < self.found[rank].score - 0.5:
            matrices = to_host(best.point.theta[0]), to_host(best.point.loadings[0])
            self.found[rank] = Reading(
                score, *matrices, self._is_proper(best), self._n_paying(best)
            )
        return best

    def _is_proper(self, best: Maximum) -> bool:
        """Rule out Heywood cases, in which a factor is all but one observed variable: a hub."""
        point = best.point
        shared, own = (
            to_host(point.loadings[0].square().sum(1)),
            to_host(point.inverses[0].diagonal()),
        )
        # Nothing but its own trait can explain all that a discrete variable keeps of that trait.
        is_own = shared > self.pooled.reliability * (shared + own)
        return self._leverages(best).max() <= constants.MAX_LEVERAGE and not is_own.any()

    def _leverages(self, best: Maximum) -> np.ndarray:
        theta, loadings = best.point.theta[0], best.point.loadings[0]
        return to_host((dual_loadings(theta, loadings)[1] * loadings).sum(1))

    def _is_known(self, rank: int, support: np.ndarray) -> bool:
        is_known = (key := (rank, np.packbits(support).tobytes())) in self.tried
        self.tried.add(key)
        return is_known

    @cached_property
    def _empty(self) -> np.ndarray:
        """The Θ that links only collinear variables, which no stepwise selection would assemble."""
        covariance, rows = to_host(self.pooled.covariances[0]), self.pooled.counts[0]
        theta, roots = np.diag(1 / covariance.diagonal()), np.sqrt(covariance.diagonal())
        for own in collinear_sets(covariance / np.outer(roots, roots), rows):
            block = np.ix_(own, own)
            if np.isfinite(self.prices[0][block]).all() and 10 <= rows >= 2 * len(own):
                theta[block] = np.linalg.inv(covariance[block] + np.eye(len(own)) / rows)
        return theta

    def _fit(self, support: np.ndarray, rank: int, start: np.ndarray) -> tuple[float, Maximum]:
        pattern = Pattern.constant(support, rank)
        best = maximise(
            self.pooled.covariances, self.pooled.counts, pattern, self.pooled.moved(start[None])
        )
        return score_of(best, self.pooled, self.prices, len(pattern.i) - len(support)), best

    def _improved(
        self, score: float, best: Maximum, support: np.ndarray
    ) -> tuple[float, Maximum, np.ndarray] | None:
        """Add and drop the edges that promise a gain, or the better half of them, and so on."""
        i, j = self._moves(best, support)
        count = len(i)
        while count:
            changed = support.copy()
            changed[i[:count], j[:count]] = changed[j[:count], i[:count]] = ~support[i, j][:count]
            following = self._fit(changed, int(best.pattern.ranks[0]), to_host(best.point.theta[0]))
            if following[0] < score:
                return *following, changed
            count //= 2
        return None

    def _moves(self, best: Maximum, support: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs to switch, best first. No two that are switched the same way touch."""
        size, theta = len(support), to_host(best.point.theta[0])
        is_free = (best.pattern.i != best.pattern.j) & (self.prices[0][best.pattern[:2]] > 0)
        present = best.pattern.i[is_free], best.pattern.j[is_free]
        a, b, z_absent, strengths = self._score_tests(best, support)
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

    def _score_tests(self, best: Maximum, support: np.ndarray) -> tuple[np.ndarray, ...]:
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
