"""The x step: one linear system over variables and times, shared by all matrix entries."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from ...constraints._interface import Sparse, remembered
from ...prox._interface import diagonal
from .banded import BlockLayout, CyclicReduction, inverse, rounded

# Up to this many unknowns an entry, one matmul by the inverse beats the banded solver.
_MAX_DENSE = 256
# Two different metrics take a dense eigendecomposition whenever ρ changes.
MAX_MIXED = 400
# Far above a factorisation's round-off, and far below the least eigenvalue of a usable system.
_RANK_MARGIN = 1e-11

Solver = Callable[[Tensor], Tensor]


@remembered
def across_variables(matrix: Sparse, length: int) -> Tensor | None:
    """Return ``C`` if the matrix is ``C ⊗ I``: it treats all times alike and keeps them apart."""
    if matrix.shape[0] % length:
        return None
    rows, columns, values = (x.numpy() for x in (matrix.rows, matrix.columns, matrix.values))
    places = rows // length, columns // length
    small = np.zeros((matrix.shape[0] // length, matrix.shape[1] // length))
    small[places] = values
    is_alike = len(values) == length * np.count_nonzero(small) and (small[places] == values).all()
    return (
        torch.from_numpy(small) if is_alike and (rows % length == columns % length).all() else None
    )


class NormalEquations:
    """The system ``(Σ_i c_i m_i A_iᵀ A_i) x = b``, where ``m_i`` has one number per matrix entry.

    The metrics are either all the same, and then cancel, or the first term has one and the others
    share another: the system is then *mixed*.
    """

    def __init__(self, grams: Sequence[Sparse], length: int, is_mixed: bool) -> None:
        self.is_mixed = is_mixed
        self.layout = None
        small = [c for c in (across_variables(gram, length) for gram in grams) if c is not None]
        if len(small) == len(grams):
            self.grams = torch.stack(small)
        elif is_mixed or grams[0].shape[0] <= _MAX_DENSE:
            self.grams = torch.stack([gram.dense() for gram in grams])
        else:
            sizes = (Sparse(g.rows, g.columns, g.values.abs(), g.shape) for g in grams)
            self.layout = BlockLayout(reduce(add, sizes))
            self.grams = torch.stack([self.layout.blocks(gram) for gram in grams])
        peaks = self.grams.flatten(1).abs().amax(1)
        self.sizes: list[float] = peaks.tolist()
        order = None if self.layout is None else self.layout.places.numpy().tobytes()
        self.key = is_mixed, self.grams.shape, order
        self._refuse_singular(peaks)

    def _refuse_singular(self, peaks: Tensor) -> None:
        """Test the rank, with every term at the same size.

        A singular matrix may factorise by round-off. With its diagonal lowered it is indefinite,
        and cannot.
        """
        total = torch.tensordot(1 / peaks.where(peaks > 0, 1.0), self.grams, 1)
        diagonal(total if self.layout is None else total[0]).mul_(1 - _RANK_MARGIN)
        try:
            inverse(total) if self.layout is None else CyclicReduction(
                self.layout, total[None], total
            )
        except torch.linalg.LinAlgError:
            raise ValueError(
                "The terms do not determine every variable at every time. Put a term directly "
                "on each variable."
            ) from None


normal_equations = remembered(NormalEquations)


def factorize(
    grams: Tensor,
    factors: Tensor,
    kind: NormalEquations,
    metrics: Sequence[Tensor | None],
    like: Tensor,
) -> Solver:
    """Return the solver for several systems of one kind, each with its coefficients ``c``.

    The factorisation is done on the host.
    """
    total = (factors[:, None] @ grams.flatten(2)).view(len(grams), *grams.shape[2:])
    if kind.layout is not None:
        return CyclicReduction(kind.layout, total, like)
    if not kind.is_mixed or metrics[0] is None:
        return partial(_multiply, rounded(inverse(total), like))
    # One basis diagonalises the loss's part and the rest, so entries differ only in divisors.
    identity = torch.ones_like(total[0, 0]).diag()
    half = torch.linalg.solve_triangular(torch.linalg.cholesky(total), identity, upper=False)
    shares, rotation = torch.linalg.eigh(half @ (factors[:, :1, None] * grams[:, 0]) @ half.mT)
    shares = shares.clamp(0, 1)[..., None, None]
    rest = (1 - shares).to(like)
    divisors = shares.to(like) * metrics[0] + (rest if metrics[1] is None else rest * metrics[1])
    return partial(_diagonalized, rounded(half.mT @ rotation, like), divisors[:, :, None])


def _multiply(matrix: Tensor, rhs: Tensor) -> Tensor:
    return (matrix @ rhs.view(*matrix.shape[:2], -1)).view_as(rhs)


def _diagonalized(basis: Tensor, divisors: Tensor, rhs: Tensor) -> Tensor:
    coordinates = _multiply(basis.mT, rhs)
    coordinates.view(*basis.shape[:2], -1, *rhs.shape[2:]).div_(divisors)
    return _multiply(basis, coordinates)
