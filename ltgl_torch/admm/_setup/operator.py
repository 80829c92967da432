"""A constraint's matrix, laid out to act quickly on stacks."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...constraints._sparse import Sparse, remembered

_MAX_DIAGONALS = 12
# With more entries a row than this, gathering them all would take more memory than a matmul.
_MAX_GATHERED_PER_ROW = 4


class _Diagonal(NamedTuple):
    rows: slice
    columns: slice
    factor: Tensor | float


class Operator:
    """Applies ``A x + b`` and ``Aᵀ`` on the second axis: by slices, gathering, or a matmul."""

    def __init__(self, matrix: Sparse, like: Tensor, offset: Tensor | None = None) -> None:
        self.length, self.offset = matrix.shape[0], offset
        self.diagonals: list[_Diagonal] = []
        self.dense: Tensor | None = None
        self.entries: tuple[Tensor, Tensor, Tensor] | None = None
        if (diagonals := _diagonals(matrix)) is not None:
            self.diagonals = [
                x._replace(factor=x.factor.to(like)) if isinstance(x.factor, Tensor) else x
                for x in diagonals
            ]
        elif len(matrix.values) > _MAX_GATHERED_PER_ROW * self.length:
            self.dense = matrix.dense().to(like)
        else:
            rows, columns = matrix.rows.to(like.device), matrix.columns.to(like.device)
            self.entries = rows, columns, matrix.values.to(like).view(-1, 1, 1)

    def apply(self, x: Tensor) -> Tensor:
        """Return ``A x + b``."""
        return self.add(x.new_zeros((len(x), self.length, *x.shape[2:])), x, 1.0)

    def add(self, total: Tensor, x: Tensor, scale: float) -> Tensor:
        """Add ``scale (A x + b)`` to ``total``, and return that."""
        if self.offset is not None:
            total.add_(self.offset, alpha=scale)
        if self.dense is not None:
            total.add_((self.dense @ x.flatten(2)).view_as(total), alpha=scale)
        if self.entries is not None:
            rows, columns, values = self.entries
            total.index_add_(1, rows, x.index_select(1, columns).mul_(values), alpha=scale)
        for part in self.diagonals:
            if isinstance(part.factor, Tensor):
                total[:, part.rows].addcmul_(x[:, part.columns], part.factor, value=scale)
            else:
                total[:, part.rows].add_(x[:, part.columns], alpha=scale * part.factor)
        return total

    def add_adjoint(self, total: Tensor, y: Tensor, scale: Tensor) -> None:
        """Add ``scale Aᵀ y`` to ``total``."""
        if self.dense is not None:
            total.addcmul_((self.dense.T @ y.flatten(2)).view_as(total), scale)
        if self.entries is not None:
            rows, columns, values = self.entries
            total.index_add_(1, columns, y.index_select(1, rows).mul_(values).mul_(scale))
        for part in self.diagonals:
            if isinstance(part.factor, Tensor):
                total[:, part.columns].addcmul_(y[:, part.rows] * part.factor, scale)
            else:
                total[:, part.columns].addcmul_(y[:, part.rows], scale, value=part.factor)


@remembered
def _diagonals(matrix: Sparse) -> list[_Diagonal] | None:
    offsets = np.unique(matrix.columns.numpy() - matrix.rows.numpy()).tolist()
    return [_diagonal(matrix, x) for x in offsets] if len(offsets) <= _MAX_DIAGONALS else None


def _diagonal(matrix: Sparse, offset: int) -> _Diagonal:
    chosen = matrix.columns.numpy() - matrix.rows.numpy() == offset
    rows = matrix.rows.numpy()[chosen]
    start, stop = int(rows[0]), int(rows[-1]) + 1
    factors = np.bincount(rows - start, matrix.values.numpy()[chosen])
    is_constant = (factors == factors[0]).all()
    factor = float(factors[0]) if is_constant else torch.from_numpy(factors[:, None, None])
    return _Diagonal(slice(start, stop), slice(start + offset, stop + offset), factor)
