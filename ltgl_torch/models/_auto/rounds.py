"""The rounds of a fit: see the rows anew, propose a structure, and fit it, until it settles."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from ...admm import Result, Status
from ...admm._state import Iterate
from ...data._moments import Moments
from ...data._noise.em import is_iterative, next_moments, pooled_precision
from ...data._noise.state import Noise
from .._preset import Objective
from .edges import propose_edges, weigh_evidence
from .factors import Factors, FactorSearch
from .links import Links
from .weights import Regimes, favouring_objective, find_regimes, first_objective

# Takes covariances, an objective, a warm start, and whether a rough solve will do.
Solve = Callable[[np.ndarray, Objective, Result | None, bool], Result]
_MAX_ROUNDS = 8
# Among thousands of entries a few always lie on a threshold, and may swing for ever.
_SETTLED = 0.01


@dataclass(frozen=True)
class Outcome:
    """Every round's result, of which the last has a matrix for each time."""

    stages: list[Result]
    moments: Moments
    scale: np.ndarray
    is_settled: bool


def run_rounds(
    moments: Moments, links: tuple[Links, Links], prices: np.ndarray, solve: Solve
) -> Outcome:
    """Fit. ``prices`` (1 or T, d, d) multiply each edge's threshold; the diagonal, all others."""
    # Each variable is measured in its standard deviation given the others, so Θ's diagonal is near 1.
    scale = pooled_precision(moments)[0].diagonal() ** -0.5
    units, size, strictness = np.outer(scale, scale), len(scale), float(prices[0, 0, 0])
    upper = np.triu_indices(size)

    noise = _noise(moments)
    labels = np.zeros(len(noise.counts), dtype=int)
    for number, path in enumerate(links[0].paths):
        labels[path] = number
    regimes = Regimes(labels, _counts(noise))
    objective = first_objective(regimes, noise, prices, size)
    stages = [solve(regimes.mean(moments.covariances / units), objective, None, True)]
    previous, is_settled = None, False
    for number in range(1, _MAX_ROUNDS + 1):
        if is_settled or stages[-1].status in (Status.INTERRUPTED, Status.STOPPED):
            break
        theta, latent = (x[regimes.labels] for x in _matrices(stages[-1]))
        if is_iterative(moments):
            moments = next_moments(moments, (theta - latent) / units)
        noise, covariances = _noise(moments), moments.covariances / units
        counts = noise.effective_counts.clip(1e-6)
        search = FactorSearch(covariances, theta, np.linalg.inv(theta), counts, strictness)
        # Edges get the first chance to explain a change, as the simpler explanation.
        factors = search.propose(links[1].paths, may_change=number > 1)
        evidence = weigh_evidence(covariances, theta, factors.loadings, noise)
        proposal = propose_edges(
            evidence, links[0].paths, links[0].surcharges, prices[:, *upper], size
        )
        is_settled = number > 1 and _is_same(previous, (proposal, factors))
        previous, before = (proposal, factors), regimes
        regimes = find_regimes(proposal, factors.runs, links, _counts(noise))
        objective = favouring_objective(
            proposal, factors, theta, covariances, regimes, links, noise, strictness
        )
        start = _carried_over(stages[-1], before, regimes)
        stages[-1] = replace(stages[-1], variables={}, _iterate=None)
        is_rough = not is_settled and number < _MAX_ROUNDS
        stages.append(solve(regimes.mean(covariances), objective, start, is_rough))
    matrices = (torch.from_numpy(x[regimes.labels]) for x in _matrices(stages[-1], keep_dtype=True))
    variables = dict(zip(("theta", "latent"), matrices, strict=True))
    stages[-1] = replace(stages[-1], variables=variables, _iterate=None)
    return Outcome(stages, moments, scale, is_settled)


def _noise(moments: Moments) -> Noise:
    assert moments.noise is not None
    return moments.noise


def _counts(noise: Noise) -> np.ndarray:
    return noise.counts.clip(1e-6)


def _matrices(result: Result, keep_dtype: bool = False) -> tuple[np.ndarray, np.ndarray]:
    theta = (result["theta"] if keep_dtype else result["theta"].double()).numpy()
    latent = result.variables.get("latent")
    return theta, np.zeros_like(theta) if latent is None else latent.numpy().astype(theta.dtype)


def _is_same(first: tuple[np.ndarray, Factors] | None, second: tuple[np.ndarray, Factors]) -> bool:
    if first is None or not np.array_equal(first[1].ranks, second[1].ranks):
        return False
    old, new = (np.triu(theta, 1) != 0 for theta, _ in (first, second))
    return bool((old != new).sum() <= _SETTLED * new.sum())


def _carried_over(result: Result, before: Regimes, after: Regimes) -> Result:
    """Return a warm start for other regimes, each from the old one of its first time."""
    old = result._iterate
    if old is None or np.array_equal(before.labels, after.labels):
        return result
    places = torch.from_numpy(after.first(before.labels))
    shares = torch.from_numpy(after.weights / before.weights[places.numpy()]).view(-1, 1, 1)
    ratio = float(after.weights.mean() / before.weights.mean())
    variables = {name: value[places] for name, value in old.variables.items()}
    terms = {
        name: (z[places], u[places] * shares / ratio, rho * ratio, metric)
        for name, (z, u, rho, metric) in old.terms.items()
        if not name.endswith("drift")
    }
    return replace(result, _iterate=Iterate(variables, terms, old.unit))
