"""Penalties on eigenvalues: the likelihood and the low-rank penalty."""

from typing import Any

import torch
from torch import Tensor

from ..prox import prox_gaussian_loss, prox_psd_trace
from ..prox._interface import (
    LocalProx,
    compose,
    diagonal,
    local_gaussian_loss,
    local_psd_trace,
    range_pairs,
    symmetrize,
    tiny,
)
from ._base import Penalty, as_float_tensor


def log_determinant(x: Tensor) -> Tensor:
    """Return ``logdet x``, or ``-inf`` where ``x`` is not positive definite beyond round-off."""
    factor, failed = torch.linalg.cholesky_ex(x)
    pivots = diagonal(factor)
    # A singular matrix factorises on some CPUs, with a pivot made of round-off alone.
    round_off = 8 * x.shape[-1] ** 0.5 * torch.finfo(x.dtype).eps * diagonal(x)
    is_definite = (failed == 0) & (pivots.square() > round_off).all(-1)
    return (2 * pivots.log().sum(-1)).where(is_definite, -torch.inf)


class GaussianLoss(Penalty):
    """The negative Gaussian log-likelihood, ``f(x) = tr(S x) - logdet x``.

    Parameters
    ----------
    covariances : array or Tensor of shape (k, d, d)
        The empirical covariances ``S``. They are copied.
    """

    entrywise_steps = keeps_symmetry = stackable = True
    covariances: Tensor

    def __init__(self, covariances: Any) -> None:
        super().__init__()
        stack = as_float_tensor(covariances, "covariances")
        if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or not stack.numel():
            raise ValueError(f"covariances must have shape (T, d, d), not {tuple(stack.shape)}.")
        if not stack.sum().isfinite():
            raise ValueError("covariances holds NaN or inf. Remove the missing values first.")
        self.register_buffer("covariances", symmetrize(stack))

    def forward(self, x: Tensor) -> Tensor:
        """Return the loss, which is ``inf`` where ``x`` is not positive definite."""
        return (self.covariances * x).sum((-2, -1)) - log_determinant(symmetrize(x))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """See `prox_gaussian_loss`."""
        return prox_gaussian_loss(v, step, self.covariances)

    def guess(self) -> Tensor:
        """Return the inverse of each variable's mean variance, on the diagonal."""
        variances = diagonal(self.covariances).mean(0)
        variances = variances.where(variances > 0, variances.max().clamp_min(1e-30))
        return torch.diag(1 / variances).expand_as(self.covariances)

    def extra_repr(self) -> str:
        return "T={}, d={}".format(*self.covariances.shape)

    def local_prox(
        self, v: Tensor, step: Tensor, hint: Tensor | None, accuracy: float
    ) -> LocalProx:
        """Use matmuls alone where the spectrum is narrow. Nearby, use a model of first order."""
        return local_gaussian_loss(v, step, self.covariances, hint, accuracy)

    def conjugate_value(self, y: Tensor) -> Tensor:
        """Return ``-logdet(S - y) - d``."""
        return -log_determinant(self.covariances - y) - y.shape[-1]


class PSDTrace(Penalty):
    """The nuclear norm of a positive semidefinite matrix: ``f(x) = tr x`` over ``x ⪰ 0``.

    The constraint ``x ⪰ 0`` holds at any weight, zero included.
    """

    entrywise_steps = keeps_symmetry = stackable = True

    def forward(self, x: Tensor) -> Tensor:
        """Return the trace, or ``inf`` where ``x`` is indefinite beyond round-off."""
        trace = diagonal(x).sum(-1)
        shifted = symmetrize(x)
        round_off = (30 + x.shape[-1]) * torch.finfo(x.dtype).eps
        diagonal(shifted).add_(round_off * trace.abs().unsqueeze(-1) + tiny(x) ** 0.5)
        return trace.where(torch.linalg.cholesky_ex(shifted).info == 0, torch.inf)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """See `prox_psd_trace`."""
        return prox_psd_trace(v, step)

    def local_prox(
        self, v: Tensor, step: Tensor, hint: Tensor | None, accuracy: float
    ) -> LocalProx:
        """Follow the leading eigenvectors only. Nearby, keep them."""
        return local_psd_trace(v, step, None, hint, accuracy)

    def drop_noise(self, x: Tensor, roots: Tensor, error: float) -> Tensor:
        """Drop the eigenvalues of ``x_ij / (roots_i roots_j)`` that are below ``error``."""
        scaled = (x / roots.unsqueeze(-1)).div_(roots.unsqueeze(-2))
        values, rows = range_pairs(scaled)
        return symmetrize(compose(values * (values > error), rows * roots.unsqueeze(-2)))

    def conjugate_value(self, y: Tensor) -> Tensor:
        """Return 0, which holds for ``y ⪯ I``."""
        return y.new_zeros(len(y))

    def dual_scale(self, y: Tensor) -> float:
        """Return 1 over the largest eigenvalue, if that exceeds 1."""
        return 1 / max(float(torch.linalg.eigvalsh(y).max()), 1.0)
