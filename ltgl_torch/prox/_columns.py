"""Proximal operators of sums of column norms."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._tensors import Step, as_step, is_entrywise, is_free_to_read, tiny

# Newton's method below is monotone; this many rounds cover steps that differ by 1e24.
_MAX_NEWTON_ROUNDS = 40

GroupSum = Callable[[Tensor], Tensor]


def column_sum(x: Tensor) -> Tensor:
    """Sum each column, keeping the axis."""
    return x.sum(-2, keepdim=True)


def shrink_groups(v: Tensor, step: Tensor, group_sum: GroupSum) -> Tensor:
    """Return the prox of the sum of the Euclidean norms of disjoint groups of entries."""
    if not is_entrywise(step):
        norm = group_sum(v.square()).sqrt_()
        return v * (norm - step).clamp_min_(0).div_(norm.clamp_min(tiny(v)))
    # The result is v r / (r + step), where its norm r solves ||v / (r + step)|| = 1.
    step = step.clamp_min(tiny(v))
    norm = group_sum((v.abs() - step).clamp_min_(0).square_()).sqrt_()
    for _ in range(_MAX_NEWTON_ROUNDS):
        previous, norm = norm, refine_group_norms(v, step, norm, group_sum)
        if is_free_to_read(v) and (norm - previous <= 16 * torch.finfo(v.dtype).eps * norm).all():
            break
    return v * (norm / (norm + step))


def refine_group_norms(v: Tensor, step: Tensor, norm: Tensor, group_sum: GroupSum) -> Tensor:
    """Take a Newton step on ``1 / ||v / (r + step)|| = 1``, which is nearly linear in ``r``."""
    shifted = norm + step
    squares = (v / shifted).square_()
    length = group_sum(squares)
    slope = group_sum(squares / shifted).clamp_min_(tiny(v))
    return (norm + length * (length.sqrt() - 1) / slope).clamp_min_(0)


def prox_l2(v: Tensor, step: Step) -> Tensor:
    """Shrink whole columns: the prox of ``f(x) = Σ_j ‖x_·j‖₂``.

    Parameters
    ----------
    v : Tensor of shape (k, d, d)
    step : float or Tensor

    Returns
    -------
    Tensor
        Column ``j`` is ``v_·j max(1 - step / ‖v_·j‖₂, 0)``.
    """
    return shrink_groups(v, as_step(step, v), column_sum)


def clipping_levels(v: Tensor, step: Tensor) -> Tensor:
    """Return, per column, the level ``r ≥ 0`` at which ``Σ_i (|v_i| - r)₊ / step_i = 1``."""
    sizes, order = v.abs().sort(dim=-2, descending=True)
    if is_entrywise(step):
        costs = step.clamp_min(tiny(v) ** 0.8).reciprocal().expand_as(v).gather(-2, order)
        levels = ((sizes * costs).cumsum(-2) - 1) / costs.cumsum(-2)
    else:
        counts = torch.arange(1, v.shape[-2] + 1, dtype=v.dtype, device=v.device)
        levels = (sizes.cumsum(-2) - step) / counts.unsqueeze(-1)
    return levels.amax(-2, keepdim=True).clamp_min_(0)


def refine_clipping_levels(v: Tensor, step: Tensor, level: Tensor) -> Tensor:
    """Take a Newton step towards `clipping_levels`; it is exact if the same entries are clipped."""
    sizes = v.abs()
    # At least the largest entry must be clipped, or the slope is zero.
    level = level.minimum(sizes.amax(-2, keepdim=True) * (1 - 1e-6))
    excess = sizes.sub_(level).clamp_min_(0).div_(step)
    slope = column_sum(excess.sign().div_(step)).clamp_min_(tiny(v))
    return (level + (column_sum(excess) - 1) / slope).clamp_min_(0)


def clip(v: Tensor, level: Tensor) -> Tensor:
    """Clip each column to ``[-level, level]``."""
    return v.clamp_max(level).clamp_min_(-level)


def prox_linf(v: Tensor, step: Step) -> Tensor:
    """Clip each column: the prox of ``f(x) = Σ_j max_i |x_ij|``.

    Parameters
    ----------
    v : Tensor of shape (k, d, d)
    step : float or Tensor

    Returns
    -------
    Tensor
        Column ``j`` clipped to ``[-r, r]``, where ``Σ_i (|v_ij| - r)₊ = step``, or zero.
    """
    return clip(v, clipping_levels(v, as_step(step, v)))
