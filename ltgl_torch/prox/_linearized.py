"""Spectral maps without ``eigh``, in the eigenbasis of an earlier step.

If ``B = Qᵀ V Q`` is nearly diagonal, then ``F(V) ≈ Q (B ∘ G) Qᵀ`` to first order, with ``F`` applied
on the diagonal and ``G`` its divided differences there. Taking the eigenvalues afresh from ``B``
keeps the basis useful when the step changes, because that leaves the eigenvectors alone.
"""

from typing import NamedTuple

from torch import Tensor

from ._spectral import SpectralInput, map_eigenvalues, spectral_map
from ._tensors import diagonal, is_free_to_read, outer_sum

# Eigenvalues just below zero are followed too, so that the rank can grow between exact steps.
_SPARE_RANK = 3


class Eigenbasis(NamedTuple):
    """What an exact step leaves for the approximate ones."""

    rows: Tensor  # Qᵀ, by ascending eigenvalue
    values: Tensor  # the eigenvalues under the step below
    width: int  # how many of the largest eigenvalues can map to something other than zero


def track_spectral_map(
    reduced: SpectralInput, basis: Eigenbasis | None
) -> tuple[Tensor, Eigenbasis]:
    """Return the prox, exactly if there is no basis yet, and the basis for the next call."""
    size = reduced.matrix.shape[-1]
    if basis is None:
        z, mapped, vectors = spectral_map(reduced)
        return z, Eigenbasis(vectors.mT.contiguous(), mapped, size)
    rotated = basis.rows @ reduced.matrix @ basis.rows.mT
    mapped, roots = map_eigenvalues(diagonal(rotated), reduced.barrier)
    # (F(a) - F(b)) / (a - b) for this F, in a form that needs no care when a = b.
    rotated.mul_(outer_sum(mapped)).div_(outer_sum(roots))
    diagonal(rotated).copy_(mapped)
    z = basis.rows.mT @ rotated @ basis.rows
    return (z if reduced.congruence is None else z.mul_(reduced.congruence)), basis
