"""Which edges exist, and when each changes.

One Newton step from the current Θ gives an estimate of every entry at every time that is unbiased,
nearly normal, and blind to errors in L (after Janková and van de Geer, 2015). Each entry's series
is then described by as few runs as its noise allows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ...data._noise.state import Noise
from .segmentation import best_runs

# The share of the edges that may be false.
_FALSE_SHARE = 0.01
# In z²: what a run must show to be non-zero, in an entry that is an edge at some time.
_RUN_COST = 5.0
# The search for runs takes time quadratic in the length, so a longer path is cut into blocks.
_MAX_BLOCKS = 128
_PRIOR_ROUNDS = 2


class Evidence(NamedTuple):
    """Estimates of the upper triangle of each Θ, and their inverse variances."""

    values: np.ndarray  # (T, d (d + 1) / 2)
    information: np.ndarray


def without_factors(theta: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``Q = Θ - Θ B (Bᵀ Θ B)⁻¹ Bᵀ Θ`` and ``M = Q Θ⁻¹``. Columns of ``B`` may be zero."""
    pulled = theta @ loadings
    gram = loadings.swapaxes(1, 2) @ pulled
    np.einsum("tii->ti", gram)[...] += ~loadings.any(1)
    dual = pulled @ np.linalg.inv(gram)
    residual = np.eye(theta.shape[-1]) - dual @ loadings.swapaxes(1, 2)
    return theta - dual @ pulled.swapaxes(1, 2), residual


def weigh_evidence(
    covariances: np.ndarray, theta: np.ndarray, loadings: np.ndarray, noise: Noise
) -> Evidence:
    """Return ``Θ + (Q - Q S Q) / gain``, where the gain is what an entry's own error adds to it."""
    free, residual = without_factors(theta, loadings)
    i, j = np.triu_indices(theta.shape[-1])
    errors = (free - free @ covariances @ free)[:, i, j]
    own, spread = np.einsum("tii->ti", residual), np.einsum("tii->ti", free)
    gains = own[:, i] * own[:, j] + residual[:, i, j] * residual[:, j, i] * (i != j)
    variances = (spread[:, i] * spread[:, j] + free[:, i, j] ** 2) * noise.inflation[i, j]
    shares = 1.0 if noise.observed is None else noise.observed[:, i, j]
    gains = gains.clip(1e-3)
    values = theta[:, i, j] + errors / (gains * np.maximum(shares, 1e-9))
    return Evidence(values, noise.counts[:, None] * shares * gains**2 / variances.clip(1e-6))


def propose_edges(
    evidence: Evidence,
    paths: list[np.ndarray],
    surcharges: np.ndarray,
    prices: np.ndarray,
    size: int,
) -> np.ndarray:
    """Return a Θ whose zeros are the absent edges, and whose entries repeat until they change.

    ``prices`` multiply the thresholds on z: one for each entry, or for each time and entry.
    """
    i, j = np.triu_indices(size)
    prices = np.broadcast_to(prices, evidence.values.shape)
    is_barred = np.isinf(prices)
    information = np.where(is_barred, 0.0, evidence.information)
    proposal = np.zeros(information.shape)
    for path in paths:
        firsts = np.unique(np.linspace(0, len(path), _MAX_BLOCKS, endpoint=False).astype(int))
        weights = np.add.reduceat(information[path], firsts)
        values = np.add.reduceat((information * evidence.values)[path], firsts)
        factors = np.square(np.where(is_barred, 0.0, prices)[path]).sum(0)
        factors /= (~is_barred[path]).sum(0).clip(1)
        extra = np.minimum.reduceat(surcharges[path], firsts)
        fitted = _describe(values / weights.clip(1e-300), weights, extra, factors, i != j)
        proposal[path] = np.repeat(fitted, np.diff(firsts, append=len(path)), 0)
    proposal[is_barred] = 0
    proposal[(prices == 0) & (proposal == 0)] = 1e-9
    theta = np.zeros((len(proposal), size, size))
    theta[:, i, j] = theta[:, j, i] = proposal
    return theta


def _describe(
    values: np.ndarray,
    information: np.ndarray,
    surcharges: np.ndarray,
    factors: np.ndarray,
    is_edge: np.ndarray,
) -> np.ndarray:
    """Find each entry's runs, at costs that are set by how many edges and changes there are.

    A first, lenient pass counts them. A change is then cheap at a step where other edges change.
    """
    length, n_pairs = len(values), max(int((is_edge & information.any(0)).sum()), 1)
    lenient = 2 * math.log(length) + surcharges.clip(min=-math.log(length))[:, None]
    # A change in a variable's own precision is all but volatility, and its noise is skewed.
    own_costs = lenient + 4 * math.log(len(factors) + 1)
    fitted, live = np.zeros(values.shape), np.arange(len(factors))
    costs = np.broadcast_to(lenient, values.shape)
    for _ in range(1 + _PRIOR_ROUNDS):
        edges, scale = is_edge[live], factors[live]
        # Being known to exist makes an edge's changes no cheaper.
        charged = np.where(edges, costs, own_costs) * np.where(scale > 0, scale, factors.max())
        runs, savings = best_runs(
            values[:, live], information[:, live], charged, _RUN_COST * scale, edges
        )
        z_squared = savings / scale.clip(1e-12) + _RUN_COST
        count = _count_discoveries(z_squared[edges & (savings > 0)], n_pairs)
        is_kept = ~edges | (z_squared >= _threshold(count, n_pairs))
        fitted[:, live] = runs * is_kept
        changed = np.diff(fitted[:, live], axis=0, prepend=fitted[:1, live]).astype(bool) & edges
        # An entry's own change must not vouch for itself.
        others = changed.sum(1, keepdims=True) - changed
        rates = (others + (changed.sum() - changed.sum(0) + 1) / length) / (count + 1)
        costs = (surcharges[:, None] - 2 * np.log(rates)).clip(1)
        is_live = ~edges | (savings > 0)
        live, costs = live[is_live], costs[:, is_live]
    return fitted


def _threshold(count: int | np.ndarray, n_pairs: int) -> np.ndarray:
    """Return the z² that holds the share of false edges, once ``count`` are found."""
    return chdtri(1, _FALSE_SHARE * np.clip(count, 1, n_pairs) / n_pairs)


def _count_discoveries(z_squared: np.ndarray, n_pairs: int) -> int:
    """Apply the rule of Benjamini and Hochberg (1995)."""
    counts = np.arange(1, len(z_squared) + 1)
    return int(counts[np.sort(z_squared)[::-1] >= _threshold(counts, n_pairs)].max(initial=0))
