"""What the proxes on eigenvalues share."""

import torch
from torch import Tensor

from ._tensors import diagonal, is_entrywise, symmetrize, tiny


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues of the symmetric part, ascending, and the eigenvectors as rows."""
    # A matrix that has overflowed must not fail the whole stack; its own iterate stays NaN.
    x = symmetrize(x).nan_to_num_(0, 0, 0)
    try:
        values, vectors = torch.linalg.eigh(x)
    except torch.linalg.LinAlgError:  # float32 solvers can fail on many repeated eigenvalues.
        values, vectors = (part.to(x.dtype) for part in torch.linalg.eigh(x.double()))
    return values, vectors.mT


def compose(values: Tensor, rows: Tensor) -> Tensor:
    """Return the matrices with these eigenvalues and eigenvectors."""
    return rows.mT @ (rows * values.unsqueeze(-1))


def units_of(step: Tensor) -> Tensor:
    """Return ``u``, with ``step_ij = (u_i u_j)²``: such steps are a change of units.

    It is (k, d, 1), or (k, 1, 1) if the step is the same throughout a matrix.
    """
    steps = diagonal(step).unsqueeze(-1) if is_entrywise(step) else step
    return steps.clamp_min(tiny(step)) ** 0.25
