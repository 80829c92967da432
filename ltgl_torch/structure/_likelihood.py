"""Maximum likelihood for a given structure, by Fisher scoring with the loadings profiled out.

A row's covariance is ``Θ_r⁻¹ + B Bᵀ`` in regime r. Given Θ, the loadings B solve an eigenproblem.
The steps on Θ are smooth functions of the data, so round-off cannot tip a later decision.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

# In deviance: a step that promises less is not taken.
_TOLERANCE, _MAX_STEPS = 0.05, 40
# A fit over several regimes starts from the last one. It takes fewer steps if they would build
# more entries of the information matrix than this.
_BUDGET, _MIN_STEPS = 10**8, 5
# The share of the information along the factors that a step keeps, so that it stays finite where
# edges and factors could stand in for each other.
_DAMPING = 1e-4


class Pattern(NamedTuple):
    """The parameters of Θ, and which regimes share their factors.

    A parameter adds its profile over the regimes to one entry. An entry's profiles are orthogonal.
    """

    i: np.ndarray  # (parameters,), sorted, with i ≤ j
    j: np.ndarray
    profiles: np.ndarray  # (parameters, regimes)
    runs: np.ndarray  # (regimes,): a label for each set of factors
    ranks: np.ndarray  # (runs,)

    @classmethod
    def constant(cls, support: np.ndarray, rank: int) -> "Pattern":
        i, j = np.nonzero(np.triu(support))
        return cls(i, j, np.ones((len(i), 1)), np.zeros(1, dtype=int), np.array([rank]))

    def total(self, stack: np.ndarray) -> np.ndarray:
        """Return each parameter's inner product with its entry of a stack."""
        return np.einsum("pr,rp->p", self.profiles, stack[:, self.i, self.j])

    def matrices(self, parameters: np.ndarray, size: int) -> np.ndarray:
        firsts = np.flatnonzero(np.diff(self.i * size + self.j, prepend=-1))
        stack, i, j = np.zeros((len(self.runs), size, size)), self.i[firsts], self.j[firsts]
        stack[:, i, j] = stack[:, j, i] = np.add.reduceat(self.profiles.T * parameters, firsts, 1)
        return stack


@dataclass(frozen=True)
class Point:
    """A model, with its deviance."""

    theta: np.ndarray  # (regimes, d, d)
    inverses: np.ndarray
    loadings: np.ndarray  # (regimes, d, largest rank), padded with zeros
    gains: list[np.ndarray]  # for each run, the deviance that each of its factors saves
    deviance: float


class Maximum(NamedTuple):
    """The best model of a pattern, and the curvature there."""

    point: Point
    pattern: Pattern
    parameters: np.ndarray
    spread: np.ndarray  # the inverse of `information`, in its lower triangle
    slopes: np.ndarray  # (regimes, d, d): the deviance's gradient for one row
    metrics: np.ndarray  # (regimes, d, d): Θ⁻¹ with the factors projected out

    @property
    def z_squared(self) -> np.ndarray:
        """Wald's statistic for each parameter off the diagonal."""
        return self.parameters**2 / self.spread.diagonal()


def factor_gain(values: np.ndarray) -> np.ndarray:
    """Return the deviance per row that a factor with this eigenvalue saves."""
    return values - 1 - np.log(values)


def latent_of(theta: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Return the L for which ``Θ - L`` is the inverse of ``Θ⁻¹ + B Bᵀ``."""
    pulled = theta @ loadings
    inner = np.eye(pulled.shape[-1]) + loadings.swapaxes(1, 2) @ pulled
    latent = pulled @ np.linalg.solve(inner, pulled.swapaxes(1, 2))
    return (latent + latent.swapaxes(1, 2)) / 2


def entry_information(
    metric: np.ndarray, first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Return a row's Fisher information between entries. Diagonal ones count twice."""
    (i, j), (a, b) = (metric[first[0]], metric[first[1]]), second
    return i.take(a, 1) * j.take(b, 1) + i.take(b, 1) * j.take(a, 1)


def maximise(S: np.ndarray, counts: np.ndarray, pattern: Pattern, start: np.ndarray) -> Maximum:
    """Minimise the deviance plus the mean trace of Θ, which keeps copied variables finite."""
    size, is_own = S.shape[-1], pattern.i == pattern.j
    values = pattern.total(start) / np.square(pattern.profiles).sum(1)
    shrinkage = 1e-3
    while (point := _evaluate(S, counts, pattern, pattern.matrices(values, size))) is None:
        values, shrinkage = values * np.where(is_own, 1, 1 - shrinkage), min(4 * shrinkage, 0.5)

    affordable = _BUDGET // np.square(np.count_nonzero(pattern.profiles, 0)).sum()
    most = _MAX_STEPS if len(counts) == 1 else np.clip(affordable, _MIN_STEPS, _MAX_STEPS)
    for steps_left in reversed(range(most)):
        slopes, metrics = _derivatives(S, counts, point)
        root = _cholesky(counts, pattern, metrics)
        pull = -pattern.total(counts[:, None, None] * slopes)
        step = dpotrs(root, pull, lower=True)[0]
        promise, step = pull @ step * bool(steps_left), step * (1 + is_own)
        while promise > _TOLERANCE:
            trial = _evaluate(S, counts, pattern, pattern.matrices(values + step, size))
            if trial is not None and trial.deviance < point.deviance - promise / 10:
                break
            promise, step = promise / 2, step / 2
        if promise <= _TOLERANCE or trial is None:
            break
        point, values = trial, values + step
    return Maximum(point, pattern, values, dpotri(root, lower=True)[0], slopes, metrics)


def _evaluate(
    S: np.ndarray, counts: np.ndarray, pattern: Pattern, theta: np.ndarray
) -> Point | None:
    """Return the model with the best loadings, if Θ is positive definite."""
    try:
        logs = np.log(np.linalg.cholesky(theta).diagonal(0, 1, 2))
    except np.linalg.LinAlgError:
        return None
    inverses, size = np.linalg.inv(theta), S.shape[-1]
    loadings, gains = np.zeros((len(S), size, pattern.ranks.max())), []
    for run, rank in enumerate(pattern.ranks):
        rows, values = counts * (pattern.runs == run), np.ones(0)
        if rank:
            pooled, noise = (
                (rows @ x.reshape(len(x), -1)).reshape(size, -1) for x in (S, inverses)
            )
            try:
                values, vectors = eigh(
                    pooled, noise, subset_by_index=(size - rank, size - 1), check_finite=False
                )
            except np.linalg.LinAlgError:
                return None
            values = values[::-1].clip(1 + 1e-6)
            own = noise @ vectors[:, ::-1] * np.sqrt((values - 1) / rows.sum())
            loadings[pattern.runs == run, :, :rank] = own
        gains.append(rows.sum() * factor_gain(values))
    each = np.einsum("rij,rij->r", theta, S) - 2 * logs.sum(1)
    each += theta.trace(0, 1, 2) / counts.sum()
    if pattern.ranks.any():
        each -= savings(S, theta, loadings)
    return Point(theta, inverses, loadings, gains, float(counts @ each))


def savings(S: np.ndarray, theta: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Return the deviance per row that the factors save, under each network."""
    pulled = theta @ loadings
    inner = np.eye(pulled.shape[-1]) + loadings.swapaxes(-1, -2) @ pulled
    explained = np.linalg.solve(inner, pulled.swapaxes(1, 2) @ S @ pulled)
    return explained.trace(0, 1, 2) - np.linalg.slogdet(inner)[1]


def _derivatives(S: np.ndarray, counts: np.ndarray, point: Point) -> tuple[np.ndarray, np.ndarray]:
    slopes = S - point.inverses + np.eye(S.shape[-1]) / counts.sum()
    if not (loadings := point.loadings).shape[-1]:
        return slopes, point.inverses
    pulled = point.theta @ loadings
    gram = loadings.swapaxes(1, 2) @ pulled
    dual = loadings @ np.linalg.inv(gram + np.eye(gram.shape[-1]) * (gram == 0))
    along, cross = dual @ loadings.swapaxes(1, 2), S @ pulled
    cross = (cross - dual @ (pulled.swapaxes(1, 2) @ cross) / 2) @ dual.swapaxes(1, 2)
    return slopes + along - cross - cross.swapaxes(1, 2), point.inverses - (1 - _DAMPING) * along


def _cholesky(counts: np.ndarray, pattern: Pattern, metrics: np.ndarray) -> np.ndarray:
    """Return the factor of the parameters' information."""
    if len(counts) == 1:
        total = entry_information(math.sqrt(counts[0]) * metrics[0], pattern[:2], pattern[:2])
    else:
        total = np.zeros((len(pattern.i),) * 2)
        for count, profile, metric in zip(counts, pattern.profiles.T, metrics, strict=True):
            own = np.flatnonzero(profile)
            block = entry_information(metric, *[(pattern.i[own], pattern.j[own])] * 2)
            total[np.ix_(own, own)] += block * np.outer(count * profile[own], profile[own])
    ridge = 1e-13
    while True:
        total.flat[:: len(total) + 1] *= 1 + ridge
        root, failed = dpotrf(total, lower=True)
        if not failed or ridge > 1:
            return root
        ridge *= 100
