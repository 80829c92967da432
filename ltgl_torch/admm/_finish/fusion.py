"""Entries that a term on differences sets to zero are made exactly equal in the solution."""

import torch
from torch import Tensor

from ...prox._tensors import symmetrize
from .._setup.plan import Block, Plan

# Entries of all times that are worked on at once.
_CHUNK = 2**18


def compared(block: Block, plan: Plan) -> tuple[str, Tensor] | None:
    """Return the variable and the pairs of its matrices, if a term is on their differences."""
    matrix = block.matrix
    if block.offset is not None or len(matrix.values) != 2 * matrix.shape[0]:
        return None
    rows, pairs, values = (x.view(-1, 2) for x in (matrix.rows, matrix.columns, matrix.values))
    if (rows[:, 0] != rows[:, 1]).any() or values.sum(1).any():
        return None
    first = 0
    for name, count in plan.variables.items():
        if first <= pairs.min() and pairs.max() < first + count:
            return name, pairs - first
        first += count
    return None


def fused_entries(value: Tensor, pairs: Tensor, is_equal: Tensor) -> Tensor:
    """Give each entry its mean over the times that are tied, or zero if it is zero at any."""
    flat, is_equal = value.flatten(1).clone(), is_equal.flatten(1)
    differs = flat.amax(0) != flat.amin(0)
    for own in (differs & is_equal.any(0)).nonzero()[:, 0].split(max(_CHUNK // len(flat), 1)):
        labels, part = _components(len(flat), pairs, is_equal[:, own]), flat[:, own]
        sums, counts, zeros = (
            torch.zeros_like(part).scatter_add_(0, labels, x.to(part)).gather(0, labels)
            for x in (part, torch.ones_like(part), part == 0)
        )
        flat[:, own] = (sums / counts).masked_fill_(zeros > 0, 0)
    return symmetrize(flat.view_as(value))


def fused_matrices(value: Tensor, pairs: Tensor, is_equal: Tensor) -> Tensor:
    """Repeat a matrix over the times that are tied in every entry, which keeps its rank."""
    return value[_components(len(value), pairs, is_equal.flatten(1).all(1, True))[:, 0]]


def _components(length: int, pairs: Tensor, is_tied: Tensor) -> Tensor:
    """In each column, label a time by the first that it is tied to (Shiloach and Vishkin)."""
    labels = torch.arange(length, device=is_tied.device)[:, None].repeat(1, is_tied.shape[1])
    while True:
        low, high = torch.aminmax(labels[pairs.to(labels.device)], dim=1)
        if not (is_tied & (low != high)).any():
            return labels
        labels.scatter_reduce_(0, high, low.where(is_tied, high), "amin")
        for _ in range(length.bit_length()):
            labels = labels.gather(0, labels)
