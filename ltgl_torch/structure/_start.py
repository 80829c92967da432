"""The first fit: all times pooled, to settle how much is network and how much is hidden.

A factor can pass for a dense set of edges, and the reverse, and rounds alone never leave such a
reading. So the ranks next to a lasso's are each fitted from scratch, and the best is kept.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from ..objective._preset import Objective
from ..objective._solving import Solving
from ..penalties import WeightedTrace
from ._evidence import without_factors
from ._factors import most_factors
from ._links import links_of
from ._rounds import FAIR, ROUGH, Fit, Rounds, Structure
from ._sample import Sample
from ._weights import Regimes

_ROUNDS, _FACTOR_ANALYSIS_STEPS = 2, 10
_REWEIGHTINGS = 4
# A factor that is this much one variable is that variable, as the hub of a star.
_MAX_LEVERAGE = 0.75
# An edge's size is known to about this before any data, which sets what learning it costs.
_EDGE_SPREAD = 0.25
# In deviance: prior odds of 1 to 10 on an edge.
_EDGE_COST = 2 * math.log(10)
# With more edges to a variable than this, factors may pay even if the next one alone does not.
_DENSE, _PATIENCE = 1.5, 4


def first_fit(sample: Sample, rounds: Rounds) -> Solving[Fit]:
    """Return one Θ and one L for all times."""
    pooled, alone = sample.pooled(), links_of(None, np.zeros(1))
    rounds = replace(rounds, links=(alone, alone), prices=rounds.prices.min(0, keepdims=True))
    best, structure = yield from _settle(pooled, rounds, None)
    least, first = (
        _cost(pooled, best, structure, rounds.strictness),
        int(structure.factors.ranks[0]),
    )
    for ranks in (range(first + 1, most_factors(sample.size) + 1), range(first - 1, -1, -1)):
        for rank in ranks:
            fit, structure = yield from _settle(pooled, rounds, rank)
            if (cost := _cost(pooled, fit, structure, rounds.strictness)) < least:
                best, least = fit, cost
            elif not first < rank < first + _PATIENCE or _edge_count(best) < _DENSE * sample.size:
                break
    return replace(best, regimes=Regimes(np.zeros(len(sample.counts), dtype=int), sample.counts))


def _settle(pooled: Sample, rounds: Rounds, rank: int | None) -> Solving[tuple[Fit, Structure]]:
    fit = yield from _reweighted_lasso(pooled, rounds, rank)
    structure = rounds.propose(pooled, fit, rank=rank)
    for number in range(1, _ROUNDS + 1):
        fit = yield from rounds.refit(pooled, fit, structure, FAIR)
        if number == _ROUNDS or (following := rounds.propose(pooled, fit, rank=rank)).is_like(
            structure
        ):
            break
        structure = following
    return fit, structure


def _reweighted_lasso(pooled: Sample, rounds: Rounds, rank: int | None) -> Solving[Fit]:
    """Descend on log penalties of the edges and of L's eigenvalues, by their tangents."""
    rows, size, strictness = max(pooled.counts[0], 1), pooled.size, rounds.strictness
    error = math.sqrt(2 * math.log(size**2 / 2 + 1) / rows) * rounds.prices[0].clip(0.05, 1e9)
    excess = 2 * strictness * math.sqrt(size / rows)
    # The first weights are those of sizes at a quarter of the threshold.
    sizes, values, vectors, unit = error * 3 / 8, np.full(size, excess * 3 / 8), np.eye(size), 1.0
    result = None
    if rank is not None:
        vectors = _factor_analysis(pooled, rank)
    for _ in range(_REWEIGHTINGS):
        alpha = np.where(np.isinf(rounds.prices[0]), np.inf, error**2 / 4 / (sizes + error / 8))
        if rank is not None:
            values = 1.0 * (np.arange(size) >= size - rank)
        prices = vectors * excess**2 / 2 / (values.clip(0) + excess / 8) @ vectors.T
        trace = WeightedTrace((prices + prices.T) / 2 / unit)
        objective = Objective(np.ones(1), alpha / unit, np.ones(()), None, None, rank=trace)
        result = yield from rounds.solve(pooled.covariances, objective, result, ROUGH)
        fit = Fit.of(Regimes(np.zeros(1, dtype=int), pooled.counts), result)
        unit = fit.theta[0].diagonal().mean()
        sizes, (values, vectors) = np.abs(fit.theta[0]) / unit, np.linalg.eigh(fit.latent[0] / unit)
    return fit


def _factor_analysis(pooled: Sample, rank: int) -> np.ndarray:
    """Return the eigenvectors of L under this many factors and no edges, the factors last."""
    covariance, size = pooled.covariances[0], pooled.size
    own = total = covariance.diagonal()
    if not rank:
        return np.eye(size)
    for _ in range(_FACTOR_ANALYSIS_STEPS):
        values, vectors = eigh(covariance, np.diag(own), subset_by_index=(size - rank, size - 1))
        own = np.maximum(total - own**2 * (vectors**2 @ (values - 1).clip(0)), total / 200)
    return np.linalg.qr(vectors, mode="complete")[0][:, ::-1]


def _cost(pooled: Sample, fit: Fit, structure: Structure, strictness: float) -> float:
    """Return the deviance plus a cost for each value, as in BIC, and for each choice of an edge."""
    rows, size, loadings = pooled.counts[0], pooled.size, structure.factors.loadings
    precision = (fit.theta - fit.latent)[0]
    deviance = rows * (np.sum(precision * pooled.covariances[0]) - np.linalg.slogdet(precision)[1])
    if np.einsum("tii->i", without_factors(fit.theta, loadings)[1]).min() < 1 - _MAX_LEVERAGE:
        return math.inf
    count, rank = _edge_count(fit), loadings.shape[-1]
    values = count + rank * size
    description = _EDGE_COST * count + values * (1 + math.log1p(rows * _EDGE_SPREAD**2))
    return float(deviance + strictness**2 * description)


def _edge_count(fit: Fit) -> int:
    return int(np.count_nonzero(np.triu(fit.theta, 1)))
