"""The prox of total variation along the leading axis, by an active set of jumps.

Given the signs of its jumps, each entry's series is the mean of each run, pulled at both ends by
the limits ``λ``. That is the prox if no jump has the other sign, and the multiplier
``p = cumsum(x - v)`` stays within ``±λ``. A round drops the jumps of wrong sign and adds, in each
run, the worst violation. From no jumps, or only true ones, every jump so added is a true one.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._tensors import LocalProx, Step, as_step, symmetrize

# Mending an earlier set of jumps is quick, but not proved to end.
_MENDING_ROUNDS = 12
_ROUGH_ROUNDS = 3
# Finding all jumps afresh can take a round for each time, which a cold start does not need.
_COLD = 1e-3


def prox_total_variation(v: Tensor, step: Step, weights: Tensor | None = None) -> Tensor:
    """Fuse each entry over time: the prox of ``f(x) = Σ_t w_t Σ_ij |x_{t+1,ij} - x_{t,ij}|``.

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
    return local_fused(symmetrize(v), steps, weights, torch.zeros_like(steps), None, 0.0).value


def local_fused(
    v: Tensor,
    steps: Tensor,
    weights: Tensor,
    thresholds: Tensor,
    hint: Tensor | None,
    accuracy: float,
) -> LocalProx:
    """Fuse a symmetric stack, then soft-threshold it. Nearby, its jumps and empty entries stay."""
    size = v.shape[-1]
    i, j = torch.triu_indices(size, size, device=v.device)
    # Row t is about the step into time t, so the first has no limit and no jump.
    series, limits = v.flatten(1).index_select(1, i * size + j), pad(weights, (1, 0))[:, None]
    with torch.no_grad():
        live = _survivors(series, limits * steps[i, j], thresholds[i, j])
    found = torch.zeros_like(series, dtype=torch.int8)
    i, j, series = i[live], j[live], series.index_select(1, live)
    limits = limits * steps[i, j]
    with torch.no_grad():
        is_exact = not accuracy or (hint is None and accuracy < _COLD)
        signs = _jumps(series, limits, None if hint is None else hint[:, live].to(v), is_exact)
    near = partial(_near, i * size + j, j * size + i, _runs(signs, limits), thresholds[i, j])
    return LocalProx(near(v), near, found.index_copy_(1, live, signs.to(found)))


def _near(
    upper: Tensor, lower: Tensor, runs: tuple[Tensor, ...], thresholds: Tensor, v: Tensor
) -> Tensor:
    x = _means(v.flatten(1).index_select(1, upper), *runs)
    x = x - x.clamp_max(thresholds).clamp_min_(-thresholds)
    z = v.new_zeros(len(v), v[0].numel())
    return z.scatter_(1, upper.expand_as(x), x).scatter_(1, lower.expand_as(x), x).view_as(v)


def _survivors(series: Tensor, limits: Tensor, thresholds: Tensor) -> Tensor:
    """Return the entries in which some stretch outweighs its thresholds and its two limits.

    The others are zero at all times, and in a sparse graph they are most.
    """
    thresholds = thresholds.minimum(series.abs().amax(0))
    excess = torch.zeros_like(thresholds)
    for side in (series, -series):
        sums = (side - thresholds).cumsum(0)
        starts = pad(sums[:-1], (0, 0, 1, 0)).add_(limits)
        # A running minimum by doubling, which is vectorised; `cummin` is not.
        for gap in (2**k for k in range((len(series) - 1).bit_length())):
            starts[gap:] = starts[gap:].minimum(starts[:-gap])
        excess = excess.maximum(sums.sub_(limits.roll(-1, 0)).sub_(starts).amax(0))
    return (~(excess <= 0)).nonzero().flatten()


def _runs(signs: Tensor, limits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each time's run, each run's length, and the pull on each time."""
    labels, pulls = signs.abs().cumsum(0).long(), signs * limits
    lengths = torch.zeros_like(signs).scatter_add_(0, labels, signs.new_ones(()).expand_as(signs))
    return labels, lengths.clamp_min_(1), pulls.roll(-1, 0).sub_(pulls)


def _means(series: Tensor, labels: Tensor, lengths: Tensor, pulls: Tensor) -> Tensor:
    sums = torch.zeros_like(series).scatter_add_(0, labels, series + pulls)
    return sums.div_(lengths).gather(0, labels)


def _jumps(series: Tensor, limits: Tensor, signs: Tensor | None, is_exact: bool) -> Tensor:
    """Return the jumps' signs. Each round takes only the entries that the last one changed."""
    may_drop = signs is not None
    rounds = _ROUGH_ROUNDS if not is_exact else _MENDING_ROUNDS if may_drop else len(series)
    if signs is None:
        # No pull of its own limit and its neighbours' can close a gap this wide.
        gaps = series.diff(dim=0, prepend=series[:1])
        signs = gaps.sign() * (gaps.abs() > 2 * limits + limits.roll(1, 0) + limits.roll(-1, 0))
    # Without a limit there is always a jump, and its sign does not matter.
    signs = torch.cat([signs[:1], signs[1:].masked_fill(limits[1:] == 0, 1)])
    found, places = signs.clone(), torch.arange(signs.shape[1], device=signs.device)
    while len(places) and rounds:
        runs = _runs(signs, limits)
        x = _means(series, *runs)
        multipliers = pad((x - series).cumsum(0)[:-1], (0, 0, 1, 0))
        excess = multipliers.abs().sub_(limits).mul_(1 - signs.abs())
        worst = torch.zeros_like(x).scatter_reduce_(0, runs[0], excess, "amax").gather(0, runs[0])
        moves = multipliers.sign_().mul_(excess.sub_(worst).sign_().add_(1)).mul_(worst.sign_())
        if may_drop:
            agreement = x.diff(dim=0, prepend=x[:1]).sign_().mul_(signs).mul_(limits.sign())
            moves.addcmul_(signs, agreement.clamp_max_(0))
        moved = moves.abs().sum(0).nonzero().flatten()
        series, limits, signs = (x.index_select(1, moved) for x in (series, limits, moves + signs))
        places, rounds = places[moved], rounds - 1
        found.index_copy_(1, places, signs)
    if len(places) and is_exact and may_drop:
        found.index_copy_(1, places, _jumps(series, limits, None, is_exact))
    return found
