"""The x step: one linear system over variables and times, shared by all matrix entries."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add

import torch
from torch import Tensor

from ..constraints._sparse import Sparse
from ..prox._tensors import diagonal
from ._banded import BlockLayout, CyclicReduction, inverse

# Up to this many unknowns an entry, one matmul by the inverse beats the banded solver.
_MAX_DENSE = 128
# Two different metrics take a dense eigendecomposition whenever ρ changes.
MAX_MIXED = 400
# Far above a factorisation's round-off, and far below the least eigenvalue of a usable system.
_RANK_MARGIN = 1e-11

Solver = Callable[[Tensor], Tensor]


def across_variables(matrix: Sparse, length: int) -> Tensor | None:
    """Return ``C`` if the matrix is ``C ⊗ I``: it treats all times alike and keeps them apart."""
    if not torch.equal(matrix.rows % length, matrix.columns % length):
        return None
    places = matrix.rows // length, matrix.columns // length
    shape = -(-matrix.shape[0] // length), matrix.shape[1] // length
    small = matrix.values.new_zeros(shape).index_put_(places, matrix.values)
    is_full = len(matrix.values) == length * int(small.count_nonzero())
    return small if is_full and torch.equal(small[places], matrix.values) else None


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
        self.sizes = self.grams.flatten(1).abs().amax(1)
        self._refuse_singular()

    def _refuse_singular(self) -> None:
        """Test the rank, with every term at the same size.

        A singular matrix may factorise by round-off. With its diagonal lowered it is indefinite,
        and cannot.
        """
        total = torch.tensordot(1 / self.sizes.where(self.sizes > 0, 1.0), self.grams, 1)
        diagonal(total if self.layout is None else total[0]).mul_(1 - _RANK_MARGIN)
        try:
            inverse(total) if self.layout is None else CyclicReduction(self.layout, total, total)
        except torch.linalg.LinAlgError:
            raise ValueError(
                "The terms do not determine every variable at every time. Put a term directly "
                "on each variable."
            ) from None

    def factorize(
        self, factors: Sequence[float], metrics: tuple[Tensor | None, Tensor | None], like: Tensor
    ) -> Solver:
        """Return the solver for the coefficients ``c``. The work is done on the host."""
        total = torch.tensordot(self.grams.new_tensor(factors), self.grams, 1)
        if self.layout is not None:
            return CyclicReduction(self.layout, total, like)
        if not self.is_mixed or metrics[0] is None:
            return partial(_multiply, inverse(total).to(like))
        factor = torch.linalg.cholesky(total)
        # One basis diagonalises the loss's part and the rest, so entries differ only in divisors.
        half = torch.linalg.solve_triangular(factor, torch.ones_like(total[0]).diag(), upper=False)
        loss = factors[0] * self.grams[0]
        shares, rotation = torch.linalg.eigh(half @ loss @ half.T)
        shares = shares.clamp(0, 1).view(-1, 1, 1, 1)
        rest = (1 - shares).to(like)
        divisors = shares.to(like) * metrics[0] + (
            rest if metrics[1] is None else rest * metrics[1]
        )
        return partial(_diagonalized, (half.T @ rotation).to(like), divisors)


def _multiply(matrix: Tensor, rhs: Tensor) -> Tensor:
    return (matrix @ rhs.view(len(matrix), -1)).view_as(rhs)


def _diagonalized(basis: Tensor, divisors: Tensor, rhs: Tensor) -> Tensor:
    coordinates = _multiply(basis.T, rhs)
    coordinates.view(len(basis), -1, *rhs.shape[1:]).div_(divisors)
    return _multiply(basis, coordinates)
