"""The x step: one linear system over variables and times, shared by all matrix entries."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add

import torch
from torch import Tensor

from ..constraints._sparse import Sparse
from ._banded import BlockLayout, CyclicReduction, inverse

# Up to this many unknowns an entry, one matmul by the inverse beats the banded solver.
_MAX_DENSE = 256
# Mixing rescaled and plain terms takes a dense eigendecomposition whenever ρ changes.
MAX_MIXED = 600

Solver = Callable[[Tensor], Tensor]


def across_variables(gram: Sparse, length: int) -> Tensor | None:
    """Return ``C`` if the matrix is ``C ⊗ I``: it treats all times alike and keeps them apart."""
    rows, columns = gram.rows // length, gram.columns // length
    shape = -(-gram.shape[0] // length), gram.shape[1] // length
    small = gram.values.new_zeros(shape).index_put_((rows, columns), gram.values)
    is_product = (
        len(gram.values) == length * int(small.count_nonzero())
        and torch.equal(gram.rows % length, gram.columns % length)
        and torch.equal(small[rows, columns], gram.values)
    )
    return small if is_product else None


class NormalEquations:
    """The system ``(m Σ_rescaled c_i G_i + Σ_plain c_i G_i) x = m b_rescaled + b_plain``.

    ``G_i = A_iᵀ A_i``, and ``m`` is the metric, one number per matrix entry. Without plain terms
    it cancels.
    """

    def __init__(self, grams: Sequence[Sparse], plain: Sequence[bool], length: int) -> None:
        self.plain = torch.tensor(plain, device="cpu")
        self.is_mixed = any(plain)
        self.layout = None
        small = [c for c in (across_variables(gram, length) for gram in grams) if c is not None]
        if len(small) == len(grams):
            self.grams = torch.stack(small)
        elif self.is_mixed or grams[0].shape[0] <= _MAX_DENSE:
            self.grams = torch.stack([gram.dense() for gram in grams])
        else:
            sizes = (Sparse(g.rows, g.columns, g.values.abs(), g.shape) for g in grams)
            self.layout = BlockLayout(reduce(add, sizes))
            self.grams = torch.stack([self.layout.blocks(gram) for gram in grams])

    def factorize(self, factors: Sequence[float], metric: Tensor | None, like: Tensor) -> Solver:
        """Return the solver for the coefficients ``c``. The work is done on the host."""
        scaled = self.grams.new_tensor(factors)
        total = torch.tensordot(scaled, self.grams, 1)
        try:
            if self.layout is not None:
                return CyclicReduction(self.layout, total, like)
            if metric is None or not self.is_mixed:
                return partial(_multiply, inverse(total).to(like))
            factor = torch.linalg.cholesky(total)
        except torch.linalg.LinAlgError:
            raise ValueError(
                "The terms do not determine every variable at every time. Put a term directly "
                "on each variable."
            ) from None
        # One basis diagonalises both sums, so each entry needs only its own divisors.
        half = torch.linalg.solve_triangular(
            factor, torch.diag(torch.ones_like(total[0])), upper=False
        )
        rescaled = torch.tensordot(scaled * ~self.plain, self.grams, 1)
        shares, rotation = torch.linalg.eigh(half @ rescaled @ half.T)
        shares = shares.clamp(0, 1).view(-1, 1, 1, 1)
        divisors = torch.addcmul((1 - shares).to(like), shares.to(like), metric)
        return partial(_diagonalized, (half.T @ rotation).to(like), divisors)


def _multiply(matrix: Tensor, rhs: Tensor) -> Tensor:
    return (matrix @ rhs.view(len(matrix), -1)).view_as(rhs)


def _diagonalized(basis: Tensor, divisors: Tensor, rhs: Tensor) -> Tensor:
    coordinates = _multiply(basis.T, rhs)
    coordinates.view(len(basis), -1, *rhs.shape[1:]).div_(divisors)
    return _multiply(basis, coordinates)
