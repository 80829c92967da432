"""A lower bound on the optimum, by weak duality.

For any multipliers with ``Σ_i A_iᵀ y_i = 0`` the optimum is at least ``-Σ_i f_i*(y_i)``. A prox
gives a subgradient ``y`` at its own output ``z``, where ``f*(y) = ⟨y, z⟩ - f(z)``. Terms whose
conjugate has a closed form take up whatever the others leave of the sum. If that leaves a
conjugate's domain, all multipliers shrink by one ``s``: ``f*(s y) ≤ s f*(y) + (1 - s) f*(0)``.

A term of weight zero leaves no room to shrink into, and a custom term's ``f*(0)`` may be unknown.
The bound then cannot close. An estimate stands in for it: it prices what is left of the sum at
the current iterate, where a proof would need the optimum.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..penalties import HardConstraint, Penalty
from ..prox._tensors import diagonal, symmetrize
from ._plan import Block, Plan
from ._state import State
from ._steps import Steps
from ._x_step import across_variables

# Subtracted from the bound, relative to the sizes of its parts, to cover round-off.
_ROUND_OFF = 1e-12


class Bound(NamedTuple):
    """A lower bound, and two parts of the gap that say more than their size in it."""

    value: float = -math.inf
    misfit: float = math.inf  # the loss's part: half the squared error in the loss's own metric
    shrinkage: float = 1.0  # 1 - s: by what share of its weight a term is pushed too hard


def gap_unit(plan: Plan) -> float | None:
    """Return the loss's weight, summed over variables and times; None without a certificate."""
    loss = plan.split[0]
    if plan.loss is None or not plan.is_convex or not _has_conjugate(loss):
        return None
    return float(loss.weight.sum()) * plan.shape[-1]


def can_close(plan: Plan) -> bool:
    """Tell whether the proven bound tends to the optimum."""
    absorbers, _ = _absorbers(plan, is_estimate=False)
    return all(block is not None and block.weight.all() for block in absorbers) and all(
        _infimum(block, plan)[1] for block in (*plan.split, *plan.folded) if block.is_custom
    )


def lower_bound(state: State, solution: dict[str, Tensor], is_estimate: bool = False) -> Bound:
    """Bound the optimum from below; by ``-inf`` if no bound is known."""
    plan, steps = state._target, state._steps
    if not plan.is_convex:
        return Bound()
    # Float32 round-off would spoil the subgradients, so their proxes are then taken again.
    is_reliable = state._is_exact and plan.like.dtype == torch.float64
    if not is_reliable:
        plan = plan.to(torch.float64)
        steps = Steps(plan, steps.rho)
    absorbers, rows = _absorbers(plan, is_estimate)
    if not is_estimate and any(block is None for block in absorbers):
        return Bound()

    x = state._x.double()
    remainder = torch.zeros_like(x)
    conjugates: list[tuple[Block, float]] = []
    parts = zip(plan.split, steps.rho, steps.prox, state._z, state._u, strict=True)
    for block, rho, step, z, u in parts:
        if any(block is absorber for absorber in absorbers):
            continue
        if not is_reliable:
            v = z.double() + u
            z = block.penalty.prox(v.clone(), step)
            u = v - z
        conjugates.append(_subtract(remainder, block, block.multiplier(rho, u), z))
    for block in plan.folded:
        z = block.operator.apply(x)
        y = z * (2 * (block.penalty.curvature or 0) * block.weight)
        conjugates.append(_subtract(remainder, block, y, z))

    remainder = symmetrize(remainder).view(len(plan.variables), *plan.shape)
    remainder = torch.tensordot(torch.linalg.inv(rows.T).to(x), remainder, 1)
    taken = [(block, y) for block, y in zip(absorbers, remainder, strict=True) if block is not None]
    misfit = _misfit(plan, solution, remainder[0]) if absorbers[0] is plan.split[0] else 0.0
    scale = min((block.penalty._dual_scale(y, _weights(block)) for block, y in taken), default=1.0)
    values = [block.penalty._conjugate(y.mul_(scale), _weights(block)) for block, y in taken]
    costs = [math.inf if value is None else float(value) for value in values]
    for absorber, y in zip(absorbers, remainder, strict=True):
        if absorber is None:
            roots = diagonal(x).abs().view(len(rows), *plan.shape[:2]).amax(0).sqrt()
            costs.append(
                float(torch.linalg.matrix_norm(y * roots[..., None] * roots[:, None]).sum())
            )
    for block, conjugate in conjugates:
        costs.append(scale * conjugate)
        if scale < 1:
            least, is_proven = _infimum(block, plan)
            costs.append((scale - 1) * least if is_proven or is_estimate else math.inf)
    bound = -sum(costs) - _ROUND_OFF * (sum(map(abs, costs)) + x[..., 0].numel())
    return Bound(bound, misfit, 1 - scale) if math.isfinite(bound) else Bound()


def _misfit(plan: Plan, solution: dict[str, Tensor], y: Tensor) -> float:
    """Return the leading term's Fenchel gap, ``f(A x) + f*(y) - ⟨y, A x⟩``."""
    loss = plan.split[0]
    fitted = plan.problem[loss.name].constraint(solution).double()
    conjugate = loss.penalty._conjugate(y, _weights(loss))
    inner = float(y.flatten() @ fitted.flatten())
    return math.inf if conjugate is None else _value(loss, fitted) + float(conjugate) - inner


def _weights(block: Block) -> Tensor:
    return block.weight.flatten().clamp_min(1e-300)


def _has_conjugate(block: Block) -> bool:
    return type(block.penalty)._conjugate is not Penalty._conjugate


def _absorbers(plan: Plan, is_estimate: bool) -> tuple[list[Block | None], Tensor]:
    """Choose one closed-form term per variable, or None, with its row over the variables."""
    candidates: list[tuple[Block | None, Tensor | None]] = [
        (block, across_variables(block.matrix, plan.shape[0]))
        for block in plan.split
        if _has_conjugate(block) and (not is_estimate or block.weight.all())
    ]
    identity = torch.eye(len(plan.variables), dtype=torch.float64, device="cpu")
    chosen, rows = [], identity[:0]
    for block, row in candidates + [(None, row[None]) for row in identity]:
        if row is not None and len(row) == 1:
            extended = torch.cat([rows, row])
            if torch.linalg.matrix_rank(extended) > len(rows):
                chosen.append(block)
                rows = extended
    return chosen, rows


def _value(block: Block, z: Tensor) -> float:
    if isinstance(block.penalty, HardConstraint):
        return 0.0
    return float((block.weight.flatten() * block.penalty(z)).sum())


def _subtract(remainder: Tensor, block: Block, y: Tensor, z: Tensor) -> tuple[Block, float]:
    """Take ``Aᵀ y`` off the remainder, and return the conjugate at ``y``."""
    block.operator.add_adjoint(remainder, y, -1.0)
    if block.penalty._is_norm:
        return block, 0.0
    return block, float(y.flatten() @ z.flatten()) - _value(block, z)


def _infimum(block: Block, plan: Plan) -> tuple[float, bool]:
    """Return the term's least value, ``-f*(0)``, and whether a fixed point of its prox shows it."""
    if not block.is_custom and not _has_conjugate(block):
        return 0.0, True
    point = plan.like.new_zeros((len(block.weight), *plan.shape[1:]))
    step = torch.full_like(block.weight, 1e6 * max(plan.unit, plan.unit**2))
    for _ in range(4):
        previous, point = point, block.penalty.prox(point.clone(), step)
        if (point - previous).norm() <= _ROUND_OFF * point.norm():
            return _value(block, point), True
    return _value(block, point), False
