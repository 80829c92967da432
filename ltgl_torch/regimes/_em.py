"""The Baum-Welch algorithm, for Student-t innovations with gaps and gross outliers."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _constants as constants
from ..covariance._completion import Completed, Completion
from ..covariance._tails import fit_tails
from ._chain import Posterior, forward_backward
from ._memory import Memory, Series
from ._shrinkage import pooled_target, shrunk_covariances, shrunk_means

# EM ends once a step gains less than this in log-likelihood, plus this much for each row.
_ABSOLUTE_GAIN, _GAIN_PER_ROW = 0.5, 2e-4
_ROWS_FOR_TAILS = 2000


class Emissions(NamedTuple):
    """The parameters of the hidden Markov model, in the units of `Series`."""

    means: Tensor  # (K, d)
    scatter: Tensor  # (K, d, d)
    nu: float
    transition: Tensor  # (K, K)
    shares: Tensor  # (K,)

    def only(self, regimes: list[int]) -> "Emissions":
        """Return some of the regimes, in this order."""
        moves, shares = self.transition[regimes][:, regimes], self.shares[regimes]
        moves, shares = moves / moves.sum(1, keepdim=True), shares / shares.sum()
        return Emissions(self.means[regimes], self.scatter[regimes], self.nu, moves, shares)


class Settings(NamedTuple):
    """What all fits to one series have in common."""

    device: torch.device
    heavy_tails: bool
    rounding: np.ndarray  # (d,): the variance of a uniform error within one step of the values
    most_lags: int = 0  # all models are conditional on so many rows of each recording
    inflation: float = 1.0  # of the variance of a sum, by what autocorrelation is left
    most_prior_rows: float = 1e7
    ties_scales: bool = False


class Fit(NamedTuple):
    """The parameters after some steps, and what they make of the rows."""

    memory: Memory
    emissions: Emissions
    posterior: Posterior
    log_likelihood: float
    evidence: float  # the approximate log marginal likelihood
    persistence: float  # the log-likelihood's lead over the same regimes in independent draws

    @property
    def labels(self) -> np.ndarray:
        return self.posterior.smoothed.argmax(1).cpu().numpy()


class Innovations:
    """A series with its memory taken out, on the device."""

    def __init__(self, series: Series, memory: Memory, settings: Settings) -> None:
        self.memory, self.settings = memory, settings
        values = memory.innovations(series)
        logs, gaps = memory.log_scales(series, values), np.isnan(values)
        is_used = ~gaps.all(1) & (series.ages >= settings.most_lags)
        self.completion = Completion(
            gaps & is_used[:, None], np.zeros(len(gaps), int), 1, settings.device
        )
        self.values, self.gains, self.jacobians, self.sizes, self.is_used, self.rounding = (
            torch.tensor(x, dtype=torch.float64, device=settings.device)
            for x in (
                np.nan_to_num(values),
                np.exp(-logs),
                -(logs * ~gaps).sum(1),
                (~gaps).sum(1),
                is_used,
                settings.rounding,
            )
        )
        self.is_first = torch.tensor(series.is_first, device=settings.device)
        self.lengths = self.values.square().sum(1)
        # The law of gross outliers is a wide Cauchy one, the same in all regimes.
        self.wild = self._log_student(self.lengths / 100, -self.sizes * math.log(100), 1.0)

    def run(
        self,
        labels: np.ndarray,
        n_steps: int,
        tick: Callable[[], object],
        targets: Tensor | None = None,
    ) -> Fit:
        """Start from a label for each row. The covariances are shrunk to any ``targets``."""
        chances = torch.eye(labels.max() + 1, dtype=torch.float64, device="cpu")[labels]
        chances = chances.to(self.settings.device)
        emissions, occam = self._start(chances), 0.0
        moves, last = chances[:-1].T @ (chances[1:] * ~self.is_first[1:, None]), -math.inf
        filled, logs, weights = self._expect(emissions)
        for _ in range(n_steps):
            emissions, occam = self._maximise(emissions, filled, weights, chances, moves, targets)
            filled, logs, weights = self._expect(emissions)
            posterior = forward_backward(
                logs, emissions.transition, emissions.shares, self.is_first
            )
            chances, moves = posterior.smoothed, posterior.transitions
            total = float(posterior.log_densities.sum())
            tick()
            if abs(total - last) < _ABSOLUTE_GAIN + _GAIN_PER_ROW * len(logs):
                break
            last = total
        independent = float((logs + emissions.shares.log()).logsumexp(1).sum())
        count, inflation = self.memory.n_parameters, self.settings.inflation
        occam += count * math.log(len(logs)) / 2
        occam += float((moves.sum(1) + 1).log().sum()) * (len(moves) - 1) / 2
        evidence, persistence = total / inflation - occam, (total - independent) / inflation
        return Fit(self.memory, emissions, posterior, total, evidence, persistence)

    def posterior(self, emissions: Emissions) -> Posterior:
        logs = self._expect(emissions)[1]
        return forward_backward(logs, emissions.transition, emissions.shares, self.is_first)

    def _start(self, chances: Tensor) -> Emissions:
        """Return independent variables, with means and variances that outliers cannot set."""
        weights = chances * self.is_used[:, None]
        is_seen = 1.0 * ~self.completion.gaps if self.completion.gaps is not None else 1.0
        if self.settings.heavy_tails:
            typical = self.lengths.median().clamp_min(1e-12)
            weights = weights / (self.lengths / (5 * typical)).clamp_min(1)[:, None]
        counts = weights.T @ (is_seen * torch.ones_like(self.values)) + 1e-9
        means = weights.T @ self.values / counts
        squares = ((self.values - chances @ means) * self.gains).square() * is_seen
        variances = (weights.T @ squares).sum(0) / counts.sum(0) + self.rounding
        scatter = variances.diag().expand(len(means), -1, -1)
        nu = 10.0 if self.settings.heavy_tails else math.inf
        return Emissions(means, scatter, nu, chances.T @ chances, chances.mean(0))

    def _expect(self, emissions: Emissions) -> tuple[list[Completed], Tensor, Tensor]:
        """Return the filled rows, and each row's log-density and weight, in every regime."""
        roots, nu = torch.linalg.cholesky(emissions.scatter), emissions.nu
        precision = torch.cholesky_inverse(roots)
        filled = [
            self.completion.fill((self.values - mean).mul_(self.gains), matrix[None])
            for mean, matrix in zip(emissions.means, precision, strict=True)
        ]
        distances = torch.stack([x.distances for x in filled]).clamp_min(0)
        distances += (precision.diagonal(0, 1, 2) @ self.rounding)[:, None]
        determinants = -2 * roots.diagonal(0, 1, 2).log().sum(1, keepdim=True)
        determinants = determinants - torch.stack([x.log_determinants for x in filled])
        logs = self._log_student(distances, determinants, nu) + self.jacobians
        weights = torch.ones_like(logs) if math.isinf(nu) else (nu + self.sizes) / (nu + distances)
        trust = torch.ones_like(logs)
        if self.settings.heavy_tails:
            tame = logs + math.log1p(-constants.WILD_SHARE)
            logs = torch.logaddexp(tame, self.wild + math.log(constants.WILD_SHARE))
            trust = (tame - logs).exp()
        each = torch.stack([trust, weights, distances]).mT
        return filled, (logs * self.is_used).T, each

    def _maximise(
        self,
        old: Emissions,
        filled: list[Completed],
        each: Tensor,
        chances: Tensor,
        moves: Tensor,
        targets: Tensor | None,
    ) -> tuple[Emissions, float]:
        trust, weights, distances = each
        kept = chances * trust * self.is_used[:, None] + 1e-12
        weights, counts = kept * weights, kept.sum(0) / self.settings.inflation
        means, covariances = [], []
        for k, rows in enumerate(filled):
            weighted, total = rows.values * weights[:, k, None], weights[:, k].sum()
            offset = (weighted * self.gains).sum(0) / (weights[:, k] @ self.gains.square())
            scatter = weighted.T @ rows.values + self.completion.uncertainty(rows, kept[:, k])[0]
            # Dividing by the weights' sum speeds EM up, and has the same fixed point.
            centre = weighted.sum(0) / total
            covariances.append(scatter / total - centre.outer(centre) + self.rounding.diag())
            means.append(old.means[k] + offset)
        raw, spread = torch.stack(means), torch.stack(covariances)
        centres, for_means = shrunk_means(raw, torch.linalg.inv(old.scatter), counts)
        spread = spread + (raw - centres)[:, :, None] * (raw - centres)[:, None]
        shapes = pooled_target(spread, counts)[None] if targets is None else targets
        scatter, occam = shrunk_covariances(
            spread, counts, shapes, self.settings.most_prior_rows, self.settings.ties_scales
        )
        shares = (chances.sum(0) + 1) / (chances.sum(0) + 1).sum()
        nu = self._tails(distances, chances) if self.settings.heavy_tails else math.inf
        return Emissions(centres, scatter, nu, _transition(moves), shares), occam + for_means

    def _tails(self, distances: Tensor, chances: Tensor) -> float:
        some = slice(None, None, len(chances) // _ROWS_FOR_TAILS + 1)
        own = distances[some].gather(1, chances[some].argmax(1, keepdim=True))[:, 0]
        lengths, sizes, is_used = (
            torch.stack([own, self.sizes[some], self.is_used[some]]).cpu().numpy()
        )
        return fit_tails(lengths[is_used > 0], sizes[is_used > 0]).nu

    def _log_student(self, distances: Tensor, determinants: Tensor, nu: float) -> Tensor:
        if math.isinf(nu):
            return (determinants - distances - self.sizes * math.log(2 * math.pi)) / 2
        constant = ((nu + self.sizes) / 2).lgamma() - math.lgamma(nu / 2)
        constant -= self.sizes * math.log(nu * math.pi) / 2
        return constant + (determinants - (nu + self.sizes) * (distances / nu).log1p()) / 2


def _transition(moves: Tensor) -> Tensor:
    """Return the posterior mean under Jeffreys's prior, with a least expected duration."""
    stays = torch.eye(len(moves), dtype=moves.dtype, device=moves.device)
    exits = (moves + 0.5) * (1 - stays)
    totals = (moves + 0.5).sum(1, keepdim=True).maximum(exits.sum(1, True) * constants.LEAST_STAY)
    return exits / totals + stays * (1 - exits.sum(1, keepdim=True) / totals)
