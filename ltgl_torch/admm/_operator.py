"""A constraint's matrix, laid out to act quickly on stacks."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints._sparse import Sparse

_MAX_DIAGONALS = 12
# With more entries a row than this, gathering them all would take more memory than a matmul.
_MAX_GATHERED_PER_ROW = 4


class _Diagonal(NamedTuple):
    rows: slice
    columns: slice
    factor: Tensor | float


class Operator:
    """Applies ``A`` and ``Aᵀ`` along the leading axis: by slices, by gathering, or by a matmul."""

    def __init__(self, matrix: Sparse, like: Tensor) -> None:
        self.length = matrix.shape[0]
        self.diagonals: list[_Diagonal] = []
        self.dense: Tensor | None = None
        self.entries: tuple[Tensor, Tensor, Tensor] | None = None
        offsets = (matrix.columns - matrix.rows).unique().tolist()
        if len(offsets) <= _MAX_DIAGONALS:
            self.diagonals = [_diagonal(matrix, offset, like) for offset in offsets]
        elif len(matrix.values) > _MAX_GATHERED_PER_ROW * self.length:
            self.dense = matrix.dense().to(like)
        else:
            rows, columns = matrix.rows.to(like.device), matrix.columns.to(like.device)
            self.entries = rows, columns, matrix.values.to(like).view(-1, 1, 1)
        whole = slice(0, self.length)
        self.plain = [
            (part.columns, part.factor)
            for part in self.diagonals
            if part.rows == whole and isinstance(part.factor, float)
        ]
        self.plain.sort(key=lambda part: part[1] != 1)
        if len(self.plain) != len(offsets) or not 1 <= len(offsets) <= 2 or self.plain[0][1] != 1:
            self.plain = []

    def apply(self, x: Tensor) -> Tensor:
        """Return ``A x``, which may be a view of ``x``."""
        if len(self.plain) == 1:
            return x[self.plain[0][0]]
        if self.plain:
            (first, _), (second, factor) = self.plain
            return torch.add(x[first], x[second], alpha=factor)
        if self.dense is not None:
            return torch.tensordot(self.dense, x, 1)
        image = x.new_zeros((self.length, *x.shape[1:]))
        if self.entries is not None:
            rows, columns, values = self.entries
            return image.index_add_(0, rows, x.index_select(0, columns).mul_(values))
        for part in self.diagonals:
            _accumulate(image[part.rows], x[part.columns], part.factor, 1.0)
        return image

    def add_adjoint(self, total: Tensor, y: Tensor, scale: float) -> None:
        """Add ``scale Aᵀ y`` to ``total``."""
        if self.dense is not None:
            total.add_(torch.tensordot(self.dense.T, y, 1), alpha=scale)
        if self.entries is not None:
            rows, columns, values = self.entries
            total.index_add_(0, columns, y.index_select(0, rows).mul_(values), alpha=scale)
        for part in self.diagonals:
            _accumulate(total[part.columns], y[part.rows], part.factor, scale)


def _diagonal(matrix: Sparse, offset: int, like: Tensor) -> _Diagonal:
    chosen = matrix.columns - matrix.rows == offset
    rows, values = matrix.rows[chosen], matrix.values[chosen]
    start, stop = int(rows[0]), int(rows[-1]) + 1
    factors = values.new_zeros(stop - start).index_put_((rows - start,), values)
    is_constant = bool((factors == factors[0]).all())
    factor = float(factors[0]) if is_constant else factors.to(like).view(-1, 1, 1)
    return _Diagonal(slice(start, stop), slice(start + offset, stop + offset), factor)


def _accumulate(total: Tensor, x: Tensor, factor: Tensor | float, scale: float) -> None:
    if isinstance(factor, Tensor):
        total.addcmul_(x, factor, value=scale)
    else:
        total.add_(x, alpha=factor * scale)
