"""The exact prox of total variation along the leading axis."""

import torch
from torch import Tensor

from ._tensors import Step, as_step, symmetrize


def prox_total_variation(v: Tensor, step: Step, weights: Tensor | None = None) -> Tensor:
    """Fuse each entry over time: the prox of ``f(x) = Σ_t w_t Σ_ij |x_{t+1,ij} - x_{t,ij}|``.

    On the CPU a compiled kernel takes time linear in ``k``. Other devices run the same dynamic
    programme in torch, in time quadratic in ``k``.

    Parameters
    ----------
    v : Tensor of shape (k, d, d)
        Only its symmetric part is used.
    step : float or Tensor
        The same at all times. It may vary within a matrix, symmetrically.
    weights : Tensor of shape (k - 1,), optional
        ``w``; ones by default.

    Returns
    -------
    Tensor
    """
    steps = as_step(step, v)[0].expand(v.shape[1:])
    weights = v.new_ones(len(v) - 1) if weights is None else weights.expand(len(v) - 1)
    return fuse(symmetrize(v), steps, weights, torch.zeros_like(steps))


def fuse(v: Tensor, steps: Tensor, weights: Tensor, thresholds: Tensor) -> Tensor:
    """Fuse a symmetric stack over time, then soft-threshold: the prox of the fused lasso."""
    if v.device.type == "cpu":
        from ._chain_kernel import fuse_compiled

        return fuse_compiled(v, steps, weights, thresholds)
    return fuse_in_torch(v, steps, weights, thresholds)


def fuse_in_torch(v: Tensor, steps: Tensor, weights: Tensor, thresholds: Tensor) -> Tensor:
    """Run `fuse` on any device, with no branch on the data.

    The derivative of the best cost up to time ``t``, as a function of ``x_t``, is increasing and
    piecewise linear. It is held as its values at its knots, the first two of which are fixed
    beyond the range of the data.
    """
    margin = v.abs().amax(0) + torch.finfo(v.dtype).tiny
    ends = torch.stack([v.amin(0) - margin, v.amax(0) + margin])
    knots, slopes = ends, ends - v[0]
    intervals = []
    for time in range(1, len(v)):
        limit = weights[time - 1] * steps
        low, high = _crossing(knots, slopes, -limit), _crossing(knots, slopes, limit)
        intervals.append((low, high))
        reached = [limit.clamp(slopes[0], slopes[1]), (-limit).clamp(slopes[0], slopes[1])]
        knots = torch.cat([knots, torch.stack([high, low])])
        slopes = torch.cat([slopes.clamp(-limit, limit), torch.stack(reached)]) + knots - v[time]
    path = [_crossing(knots, slopes, torch.zeros_like(steps))]
    for low, high in reversed(intervals):
        path.append(path[-1].clamp(low, high))
    fused = torch.stack(path[::-1])
    return fused - fused.clamp(-thresholds, thresholds)


def _crossing(knots: Tensor, slopes: Tensor, level: Tensor) -> Tensor:
    """Return where an increasing piecewise-linear function meets a level, or its nearer end."""
    below = slopes <= level
    left, right = knots.where(below, knots[0]).amax(0), knots.where(~below, knots[1]).amin(0)
    start, end = slopes.where(below, slopes[0]).amax(0), slopes.where(~below, slopes[1]).amin(0)
    share = (level - start) / (end - start).clamp_min(torch.finfo(knots.dtype).tiny)
    return torch.lerp(left, right, share.clamp(0, 1))
