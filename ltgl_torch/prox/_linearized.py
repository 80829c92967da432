"""Spectral maps without ``eigh``, in the eigenbasis of an earlier step.

If ``B = Qᵀ V Q`` is nearly diagonal, then ``F(V) ≈ Q (B ∘ G) Qᵀ`` to first order, with ``F``
applied on the diagonal and ``G`` its divided differences there. Reading the eigenvalues afresh
from ``B`` keeps the basis useful when ρ changes, because that leaves the eigenvectors alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._spectral import SpectralInput, map_eigenvalues, spectral_map
from ._tensors import diagonal, is_free_to_read, outer_sum
from ._threads import eigh

# Eigenvalues just below zero are followed too, so that the rank can grow between exact steps.
_SPARE_RANK = 4


class Eigenbasis(NamedTuple):
    """What an exact step leaves for the approximate ones."""

    rows: Tensor  # Qᵀ, by ascending eigenvalue
    dropped: Tensor | None  # the eigenvalues taken to stay negative, per unit of step


def track_spectral_map(
    reduced: SpectralInput, basis: Eigenbasis | None
) -> tuple[Tensor, Eigenbasis]:
    """Return the prox, exactly if there is no basis yet, and the basis for the next call."""
    if basis is None:
        z, values, vectors = spectral_map(reduced)
        return z, Eigenbasis(vectors.mT.contiguous(), _dropped(reduced, values))
    if basis.dropped is None:
        z = _full(reduced, basis.rows)
    else:
        z = _low_rank(reduced.matrix, basis.rows, basis.dropped * reduced.step)
    return (z if reduced.congruence is None else z.mul_(reduced.congruence)), basis


def _dropped(reduced: SpectralInput, values: Tensor) -> Tensor | None:
    if reduced.has_barrier or not is_free_to_read(values):
        return None
    size = values.shape[-1]
    width = int((values >= 0).sum(-1).max()) * 5 // 4 + _SPARE_RANK
    return values[:, : size - width] / reduced.step if 2 * width <= size else None


def _full(reduced: SpectralInput, rows: Tensor) -> Tensor:
    rotated = rows @ reduced.matrix @ rows.mT
    mapped, roots = map_eigenvalues(diagonal(rotated).contiguous(), reduced.barrier)
    # (F(a) - F(b)) / (a - b) for this F, in a form that needs no care when a = b.
    rotated.mul_(outer_sum(mapped)).div_(outer_sum(roots))
    diagonal(rotated).copy_(mapped)
    return rows.mT @ rotated @ rows


def _low_rank(matrix: Tensor, rows: Tensor, dropped: Tensor) -> Tensor:
    """Project onto the PSD cone from the few rows of ``B ∘ G`` that are not zero.

    Eigenvalues near zero make the map far from linear, so their small block of ``B`` is
    diagonalised afresh.
    """
    first = dropped.shape[-1]
    rotated = rows[:, first:] @ matrix @ rows.mT
    values, vectors = eigh(rotated[..., first:])
    mapped, kept = values.clamp_min_(0).unsqueeze(-1), vectors.mT @ rows[:, first:]
    across = (vectors.mT @ rotated[..., :first]).mul_(mapped / (mapped - dropped.unsqueeze(-2)))
    half = kept.mT @ torch.baddbmm(kept * mapped, across, rows[:, :first], beta=0.5)
    return half + half.mT
