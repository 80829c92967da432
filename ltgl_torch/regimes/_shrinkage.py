"""Empirical Bayes estimates of the regimes' means and covariances, and their Occam factors.

An Occam factor is the log-likelihood at the estimate less the log marginal likelihood. Taken from
the expected sufficient statistics, it gives the approximation of Cheeseman and Stutz (1996).
"""

import math

import torch
from torch import Tensor


def shrunk_means(means: Tensor, precision: Tensor, counts: Tensor) -> tuple[Tensor, float]:
    """Apply the James-Stein estimator, whose prior is Zellner's g-prior about the pooled mean."""
    pulls = precision * counts[:, None, None]
    pooled = torch.linalg.solve(pulls.sum(0), (pulls @ means[..., None]).sum(0))[:, 0]
    offsets, freedom = means - pooled, means[1:].numel()
    z_squared = float((offsets[:, None] @ pulls @ offsets[..., None]).sum())
    kept = max(1 - freedom / max(z_squared, 1e-9), 0.0) if freedom else 0.0
    occam = ((kept - kept**2) * z_squared - freedom * math.log(max(1 - kept, 1e-300))) / 2
    return pooled + kept * offsets, occam


def shrunk_covariances(
    covariances: Tensor, counts: Tensor, targets: Tensor, most: float, ties_scales: bool
) -> tuple[Tensor, float]:
    """Return posterior means under inverse-Wishart priors about multiples of the targets.

    The priors are worth the number of rows, up to ``most``, with the largest marginal likelihood.
    """
    size, roots = covariances.shape[-1], torch.linalg.cholesky(targets)
    half = torch.linalg.solve_triangular(roots, covariances, upper=False)
    ratios = torch.linalg.eigvalsh(torch.linalg.solve_triangular(roots, half.mT, upper=False))
    levels = ratios.mean(1, keepdim=True)
    if ties_scales:
        levels = (counts @ levels / counts.sum()).expand_as(levels)
    ratios, n = (ratios / levels).clamp_min(0).cpu().double(), counts.cpu().double()
    worth = torch.logspace(0, math.log10(most), 40, dtype=torch.float64, device="cpu")[:, None]
    freedom, sums = worth + size + 1, worth[..., None] + n[:, None] * ratios
    evidence = torch.mvlgamma((freedom + n) / 2, size) - torch.mvlgamma(freedom / 2, size)
    evidence += (freedom * size * worth.log() - (freedom + n) * sums.log().sum(-1)) / 2
    evidence = (evidence + n * size * math.log(2) / 2).sum(1)
    best = int(evidence.argmax())
    shrunk = sums[best] / (worth[best] + n)[:, None]
    fit = -(n * (shrunk.log() + ratios / shrunk).sum(1)).sum() / 2
    # Each multiple is a parameter, which costs what the BIC says.
    occam = fit - evidence[best] + ((n.sum() if ties_scales else n) * size).log1p().sum() / 2
    share = (counts / (counts + float(worth[best])))[:, None, None]
    return share * covariances + (1 - share) * levels[..., None] * targets, float(occam)


def pooled_target(covariances: Tensor, counts: Tensor) -> Tensor:
    """Return the regimes' common shape, with a ridge that matters only if the rows are few."""
    variances = covariances.diagonal(0, 1, 2)
    levels = (variances / (counts @ variances / counts.sum())).mean(1)
    pooled = torch.tensordot(counts / counts.sum() / levels, covariances, 1)
    share = (len(pooled) / (len(pooled) + counts.sum())) ** 2
    return (1 - share) * pooled + share * pooled.diagonal().diag()
