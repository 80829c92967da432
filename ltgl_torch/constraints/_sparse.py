"""Sparse matrices over the time axis, for planning on the host."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


def indices(count: int) -> Tensor:
    """Return ``0, ..., count - 1`` on the host."""
    return torch.arange(count, device="cpu")


@dataclass(frozen=True)
class Sparse:
    """A float64 matrix as its non-zero entries, sorted by row and then by column."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]

    @classmethod
    def summing(
        cls, rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: tuple[int, int]
    ) -> "Sparse":
        """Build a matrix from entries in any order, adding up those that coincide."""
        # In NumPy, whose operations on such small arrays cost a fraction of torch's.
        keys, slots = np.unique(
            np.asarray(rows) * shape[1] + np.asarray(columns), return_inverse=True
        )
        sums = np.bincount(slots, np.asarray(values), len(keys)).astype(np.float64)
        i, j, kept = map(torch.from_numpy, (*np.divmod(keys[sums != 0], shape[1]), sums[sums != 0]))
        return cls(i, j, kept, shape)

    @classmethod
    def identity(cls, size: int) -> "Sparse":
        places = indices(size)
        return cls(places, places, torch.ones_like(places, dtype=torch.float64), (size, size))

    def transposed(self) -> "Sparse":
        return Sparse.summing(self.columns, self.rows, self.values, self.shape[::-1])

    def scaled(self, factors: Tensor | float) -> "Sparse":
        """Multiply by a number, or each row by its own."""
        factor = factors[self.rows] if isinstance(factors, Tensor) else factors
        return Sparse(self.rows, self.columns, self.values * factor, self.shape)

    def key(self) -> tuple[object, ...]:
        """Return a hashable that equal matrices share."""
        return self.shape, *(x.numpy().tobytes() for x in (self.rows, self.columns, self.values))

    def dense(self) -> Tensor:
        return self.values.new_zeros(self.shape).index_put_((self.rows, self.columns), self.values)

    def __add__(self, other: "Sparse") -> "Sparse":
        return Sparse.summing(
            torch.cat([self.rows, other.rows]),
            torch.cat([self.columns, other.columns]),
            torch.cat([self.values, other.values]),
            self.shape,
        )

    def __matmul__(self, other: "Sparse") -> "Sparse":
        # Pair each of our entries with every entry in the matching row of the other.
        rows, columns, values = (x.numpy() for x in (self.rows, self.columns, self.values))
        lengths = np.bincount(other.rows.numpy(), minlength=other.shape[0])
        counts = lengths[columns]
        ours = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(ours)) - (counts.cumsum() - counts)[ours]
        theirs = (lengths.cumsum() - lengths)[columns[ours]] + within
        products = values[ours] * other.values.numpy()[theirs]
        shape = self.shape[0], other.shape[1]
        return Sparse.summing(rows[ours], other.columns.numpy()[theirs], products, shape)
