"""Penalties meant for the change between two times."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..prox import node_norm, prox_l1, prox_l2, prox_laplacian, prox_linf, prox_node
from ..prox._columns import (
    clip,
    clipping_levels,
    column_sum,
    refine_clipping_levels,
    refine_group_norms,
    shrink_groups,
)
from ..prox._node import node_weights, refine_node_weights, shrink_by_nodes
from ..prox._tensors import as_step, diagonal, is_entrywise, symmetrize, without_diagonal
from ._base import Penalty


class L1(Penalty):
    """``f(x) = Σ_ij |x_ij|``: few edges change at a time."""

    entrywise_steps = True

    def forward(self, x: Tensor) -> Tensor:
        """Return the sum of absolute values."""
        return x.abs().sum((-2, -1))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """See `prox_l1`."""
        return prox_l1(v, step)


class L2(Penalty):
    """``f(x) = Σ_j ‖x_·j‖₂``: the graph restructures at a few times."""

    entrywise_steps = True

    def forward(self, x: Tensor) -> Tensor:
        """Return the sum of the columns' norms."""
        return x.square().sum(-2).sqrt().sum(-1)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """See `prox_l2`."""
        return prox_l2(v, step)

    def _track(self, v: Tensor, step: Tensor, memo: Any) -> tuple[Tensor, Any]:
        if not is_entrywise(step):
            return self.prox(v, step), None
        if memo is None:
            z = self.prox(v, step)
            return z, column_sum(z.square()).sqrt_()
        norm = refine_group_norms(v, step, memo, column_sum)
        norm = refine_group_norms(v, step, norm, column_sum)
        return v * (norm / (norm + step)), norm


class Frobenius(Penalty):
    """``f(x) = (Σ_ij x_ij²)^½``: at each step, everything changes or nothing does."""

    entrywise_steps = True

    def forward(self, x: Tensor) -> Tensor:
        """Return the Frobenius norm."""
        return torch.linalg.matrix_norm(x)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """Shrink each matrix as one group."""
        return shrink_groups(v, as_step(step, v), lambda x: x.sum((-2, -1), keepdim=True))


class Laplacian(Penalty):
    """``f(x) = Σ_ij x_ij²``: the graph changes smoothly."""

    entrywise_steps = True
    curvature = 1.0

    def forward(self, x: Tensor) -> Tensor:
        """Return the sum of squares."""
        return x.square().sum((-2, -1))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """See `prox_laplacian`."""
        return prox_laplacian(v, step)


class LInf(Penalty):
    """``f(x) = Σ_j max_i |x_ij|``: a block of edges may change for the price of one."""

    entrywise_steps = True

    def forward(self, x: Tensor) -> Tensor:
        """Return the sum of the columns' largest absolute values."""
        return x.abs().amax(-2).sum(-1)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """See `prox_linf`."""
        return prox_linf(v, step)

    def _track(self, v: Tensor, step: Tensor, memo: Any) -> tuple[Tensor, Any]:
        if memo is None:
            level = clipping_levels(v, step)
        else:
            level = refine_clipping_levels(v, step, refine_clipping_levels(v, step, memo))
        return clip(v, level), level


class Node(Penalty):
    """``f(x) = min Σ_j ‖V_·j‖₂`` over ``V + Vᵀ = x``: a few nodes change all their edges."""

    entrywise_steps = True
    _is_norm = True

    def forward(self, x: Tensor) -> Tensor:
        """See `node_norm`."""
        return node_norm(x)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """See `prox_node`."""
        return prox_node(v, step)

    def _track(self, v: Tensor, step: Tensor, memo: Any) -> tuple[Tensor, Any]:
        a, half_step = symmetrize(v), 0.5 * step
        if memo is None:
            w = node_weights(a, half_step)
        else:
            w = refine_node_weights(a, half_step, refine_node_weights(a, half_step, memo))
        return shrink_by_nodes(a, half_step, w), w


class VariableGroups(Penalty):
    """``f(x) = Σ_g ‖x_·g‖_F``, over the columns of each group: its variables change together.

    Parameters
    ----------
    groups : sequence of length d
        A label for each variable. With all labels distinct this is `L2`.
    """

    entrywise_steps = True
    together: Tensor

    def __init__(self, groups: Sequence[Hashable]) -> None:
        super().__init__()
        self.groups = list(groups.tolist() if isinstance(groups, Tensor) else groups)
        numbers = {label: number for number, label in enumerate(dict.fromkeys(self.groups))}
        codes = torch.tensor([numbers[label] for label in self.groups], device="cpu")
        self.register_buffer("together", codes[:, None] == codes)

    def _group_sum(self, x: Tensor) -> Tensor:
        if x.shape[-1] != len(self.groups):
            raise ValueError(
                f"VariableGroups has {len(self.groups)} labels for {x.shape[-1]} variables. "
                "Give one label per variable."
            )
        return column_sum(x) @ self.together.to(x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        """Return the sum of the groups' Frobenius norms."""
        return (self._group_sum(x.square()).sqrt() / self.together.sum(0)).sum((-2, -1))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """Shrink the columns of each group by one factor."""
        return shrink_groups(v, as_step(step, v), self._group_sum)

    def extra_repr(self) -> str:
        return f"groups={self.groups}"


class OffDiagonal(Penalty):
    """``f(x) = g(x with its diagonal set to zero)``: a penalty that spares the diagonal.

    Parameters
    ----------
    penalty : Penalty
        ``g``. Its prox must keep a zero diagonal at zero, as do all the built-in norms.
    """

    def __init__(self, penalty: Penalty) -> None:
        super().__init__()
        self.penalty = penalty
        self.convex, self.separable = penalty.convex, penalty.separable
        self.entrywise_steps = penalty.entrywise_steps

    def forward(self, x: Tensor) -> Tensor:
        """Return the inner penalty's value without the diagonal."""
        return self.penalty(without_diagonal(x))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """Apply the inner prox off the diagonal."""
        return self._restore_diagonal(self.penalty.prox(without_diagonal(v), step), v)

    def _track(self, v: Tensor, step: Tensor, memo: Any) -> tuple[Tensor, Any]:
        z, memo = self.penalty._track(without_diagonal(v), step, memo)
        return self._restore_diagonal(z, v), memo

    @staticmethod
    def _restore_diagonal(z: Tensor, v: Tensor) -> Tensor:
        diagonal(z).copy_(diagonal(v))
        return z
