"""One self-tuning ρ per term: it follows the curvature ``‖Δy‖ / ‖Δz‖`` between checks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._iteration import Point
from .._result import Progress
from .._setup.batch import Mixing
from .._setup.plan import Plan
from .residuals import size

_MAX_CHANGE = 5.0
# How far ρ moves towards the curvature, on a log scale; and its growth while z stands still.
_PULL, _GROWTH = 0.85, 1.5
# A high ρ makes a term look more curved, which raises it further. A dual residual above the primal
# one shows that, and lowers all ρ by this power of their ratio.
_BALANCE = 0.25
# A term whose z has stopped moving looks infinitely curved, and a huge ρ would then hold every
# other term still. So ρ stays within these multiples of the loss's. Differences need more room:
# their slowest modes span the whole series.
_LOWEST = 0.01
_HIGHEST_ON_VARIABLE = 20.0
_HIGHEST_ELSEWHERE = 80.0
# The loss's ρ rises along a few stiff directions. Bounds that followed it left noisy multipliers.
_LEAST_FOLLOWED = 0.1
# Below this error what is left really is stiff, and the upper bounds widen.
_FINE = 1e-4
# A primal residual above the dual one that keeps this share over two checks shows a cycle.
_STALLED = 0.8
# ADMM is proved to converge for a fixed ρ.
_FREEZE_AFTER = 5000
# A term with less than this share of the x step's matrix would drown in its round-off.
_LEAST_SHARE = 1e-14
# From this size a matrix is marked by the sum of four or more strips, which moves about as far.
_LARGE = 64


def marked(point: Point, mixing: Mixing) -> Point:
    """Return what the next check needs of a point, in each term's own metric."""

    def mark(x: Tensor, metric: Tensor | None) -> Tensor:
        x, rows = x if metric is None else x * metric.sqrt(), x.shape[-1]
        if rows < _LARGE:
            return x
        strips = max(4, rows // _LARGE)
        return x[:, :, : rows - rows % strips].unflatten(2, (strips, -1)).sum(2)

    metrics = [terms.metric for terms in mixing.batch.terms]
    return Point(*(list(map(mark, part, metrics)) for part in point))


def retuned(
    point: Point,
    mixing: Mixing,
    before: Point | None,
    checks: Sequence[Sequence[Progress]],
    n_iter: int,
) -> tuple[Point, Mixing, Point]:
    """Move each ρ towards its term's curvature. Also return the new marks."""
    marks = marked(point, mixing)
    if before is None or n_iter > _FREEZE_AFTER:
        return point, mixing, marks
    moves = []
    for v, z, old_v, old_z in zip(*marks, *before, strict=True):
        moved = z - old_z
        moves += [size(moved), size(moved.sub_(v).add_(old_v))]
    own = zip(mixing.batch.plans, mixing.rho, torch.stack(moves, 1).tolist(), checks, strict=True)
    rho = [_tuned(*arguments) for arguments in own]
    grams = mixing.batch.grams
    ratios = (grams.new_tensor(mixing.rho) / grams.new_tensor(rho)).T.to(mixing.batch.like)

    def rescaled(p: Point) -> Point:
        """Keep z and the multipliers as they are."""
        parts = zip(*p, ratios[..., None, None, None], strict=True)
        return Point([z.lerp(v, ratio) for v, z, ratio in parts], p.z)

    point = rescaled(point)
    is_whole = all(mark is z for mark, z in zip(marks.z, point.z, strict=True))
    return point, Mixing(mixing.batch, rho), point if is_whole else rescaled(marks)


def _tuned(
    plan: Plan, olds: Sequence[float], moves: list[float], history: Sequence[Progress]
) -> list[float]:
    last = history[-1]
    balance = (last.primal / last.dual) ** _BALANCE if last.dual > last.primal else 1.0
    is_cycling = len(history) > 3 and last.primal > max(_STALLED * history[-3].primal, last.dual)
    # No one ρ suits entries on very different scales, so theirs may fall further.
    room, fineness = plan.spread**0.2, max(1.0, _FINE / max(last.error, 1e-12)) ** 0.5
    rhos: list[float] = []
    for block, old, moved_z, moved_u in zip(plan.split, olds, moves[::2], moves[1::2], strict=True):
        change = (moved_u / moved_z) ** _PULL if moved_z > 0 else _GROWTH if moved_u > 0 else 1.0
        rho = old * min(_MAX_CHANGE, max(1 / _MAX_CHANGE, change * balance))
        if rhos:
            base = rhos[0] * (plan.split[0].gain / block.gain) ** 2
            highest = _HIGHEST_ELSEWHERE if block.variable is None else _HIGHEST_ON_VARIABLE
            highest *= fineness * min(max(plan.curvature / rhos[0], _LEAST_FOLLOWED), 1)
            rho = min(max(rho, base * _LOWEST / room), base * highest)
        # A non-convex prox jumps unless its ρ is large enough, so that ρ never falls.
        rhos.append(rho if block.penalty.convex else max(rho, old * _GROWTH**is_cycling))
    return within_round_off(plan, rhos)


def within_round_off(plan: Plan, rho: Sequence[float]) -> list[float]:
    """Raise each ρ as far as the x step needs. Without a minimiser it would sink for ever."""
    sizes = plan.equations.sizes
    split = list(zip(rho, sizes, strict=False))
    largest = max([value * size for value, size in split] + sizes[len(rho) :])
    return [max(value, _LEAST_SHARE * largest / (size or 1.0)) for value, size in split]
