"""Sparse matrices over the time axis, for planning on the host."""

from dataclasses import dataclass

import torch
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
        cls, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
    ) -> "Sparse":
        """Build a matrix from entries in any order, adding up those that coincide."""
        keys, slots = torch.unique(rows * shape[1] + columns, return_inverse=True)
        sums = values.new_zeros(len(keys)).index_add_(0, slots, values)
        keys, sums = keys[sums != 0], sums[sums != 0]
        return cls(keys // shape[1], keys % shape[1], sums, shape)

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
        lengths = torch.bincount(other.rows, minlength=other.shape[0])
        counts = lengths[self.columns]
        ours = torch.repeat_interleave(counts)
        within = indices(len(ours)) - (counts.cumsum(0) - counts)[ours]
        theirs = (lengths.cumsum(0) - lengths)[self.columns[ours]] + within
        return Sparse.summing(
            self.rows[ours],
            other.columns[theirs],
            self.values[ours] * other.values[theirs],
            (self.shape[0], other.shape[1]),
        )
