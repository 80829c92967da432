"""Proximal operators that act on eigenvalues.

Both are the prox of ``tr(C x) - b logdet x`` over ``x ⪰ 0``, with a barrier ``b`` of 1 or 0. It
maps each eigenvalue ``λ`` of ``v - step C`` to ``(λ + sqrt(λ² + 4 b step)) / 2``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._tensors import Step, as_step, diagonal, is_entrywise, symmetrize, tiny
from ._threads import eigh


class SpectralInput(NamedTuple):
    """A spectral prox, reduced to a map of one matrix's eigenvalues."""

    matrix: Tensor
    step: Tensor  # of shape (k, 1)
    has_barrier: bool
    congruence: Tensor | None  # multiplies the mapped matrix, entry by entry

    @property
    def barrier(self) -> Tensor | None:
        return self.step if self.has_barrier else None


def spectral_input(v: Tensor, step: Tensor, covariances: Tensor | None) -> SpectralInput:
    """Reduce the prox of the Gaussian loss, or of the trace if there are no covariances."""
    if covariances is None:
        matrix = v.clone()
        diagonal(matrix).sub_(diagonal(step))
    else:
        matrix = torch.addcmul(v, step, covariances, value=-1)
    congruence = None
    if is_entrywise(step):
        # Steps of the form s u_i u_j are a change of the variables' units.
        units = diagonal(step).clamp_min(tiny(v))
        units = (units / units[:, :1]).pow_(0.25)
        congruence = units.unsqueeze(-1) * units.unsqueeze(-2)
        matrix.div_(congruence)
    return SpectralInput(matrix, step[:, 0, :1], covariances is not None, congruence)


def map_eigenvalues(values: Tensor, barrier: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the mapped eigenvalues and the roots ``sqrt(λ² + 4 barrier)``."""
    if barrier is None:
        return values.clamp_min(0), values.abs().clamp_min_(tiny(values))
    roots = torch.hypot(values, 2 * barrier.sqrt()).clamp_min_(tiny(values))
    # For λ < 0 the sum λ + root cancels; the quotient is the same number without the loss.
    larger = (roots + values.abs()).mul_(0.5)
    return torch.where(values >= 0, larger, barrier / larger), roots


def spectral_map(reduced: SpectralInput) -> tuple[Tensor, Tensor, Tensor]:
    """Return the prox, with the input's eigenvalues (ascending) and the eigenvectors."""
    # eigh reads one triangle, so skew round-off would otherwise feed back and grow.
    values, vectors = eigh(symmetrize(reduced.matrix))
    mapped, _ = map_eigenvalues(values, reduced.barrier)
    z = symmetrize((vectors * mapped.unsqueeze(-2)) @ vectors.mT)
    return (z if reduced.congruence is None else z.mul_(reduced.congruence)), values, vectors


def prox_gaussian_loss(v: Tensor, step: Step, covariances: Tensor) -> Tensor:
    """Return the prox of ``f(x) = tr(S x) - logdet x``.

    Parameters
    ----------
    v : Tensor of shape (k, d, d)
    step : float or Tensor
        If it varies within a matrix, it must have the form ``u_i u_j``.
    covariances : Tensor of shape (k, d, d)
        The matrices ``S``.

    Returns
    -------
    Tensor
        ``v - step S`` with each eigenvalue ``λ`` replaced by ``(λ + sqrt(λ² + 4 step)) / 2``.
    """
    return spectral_map(spectral_input(v, as_step(step, v), covariances))[0]


def prox_psd_trace(v: Tensor, step: Step) -> Tensor:
    """Return the prox of ``f(x) = tr x`` over positive semidefinite ``x``.

    Parameters
    ----------
    v : Tensor of shape (k, d, d)
    step : float or Tensor
        If it varies within a matrix, it must have the form ``u_i u_j``.

    Returns
    -------
    Tensor
        ``v`` with each eigenvalue ``λ`` replaced by ``max(λ - step, 0)``.
    """
    return spectral_map(spectral_input(v, as_step(step, v), None))[0]
