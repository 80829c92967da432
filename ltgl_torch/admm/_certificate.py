"""A lower bound on the optimum, by weak duality.

For any multipliers with ``Σ_i A_iᵀ y_i = 0`` the optimum is at least ``-Σ_i f_i*(y_i)``. A prox
gives a subgradient ``y`` at its own output ``z``, where ``f*(y) = ⟨y, z⟩ - f(z)``. Terms whose
conjugate has a closed form take up whatever the others leave of the sum. If that leaves a
conjugate's domain, all multipliers shrink by one ``s``: ``f*(s y) ≤ s f*(y) + (1 - s) f*(0)``.
"""

import math

import torch
from torch import Tensor

from ..penalties import HardConstraint, Penalty
from ..prox._tensors import symmetrize
from ._plan import Block, Plan
from ._state import State
from ._steps import Steps
from ._x_step import across_variables

# Subtracted from the bound, relative to the sizes of its parts, to cover round-off.
_ROUND_OFF = 1e-12


def lower_bound(state: State) -> float:
    """Return a number that does not exceed the optimum; ``-inf`` if no bound is known."""
    plan, steps = state._target, state._steps
    if not all(term.penalty.convex for term in plan.problem.terms.values()):
        return -math.inf
    # Float32 round-off would spoil the subgradients, so their proxes are then taken again.
    is_reliable = state._is_exact and plan.like.dtype == torch.float64
    if not is_reliable:
        plan = plan.to(torch.float64)
        steps = Steps(plan, steps.rho)
    absorbers, shares = _absorbers(plan)
    if shares is None:
        return -math.inf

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
    remainder = torch.tensordot(shares.to(x), remainder, 1)
    taken = list(zip(absorbers, remainder, strict=True))
    scale = min(block.penalty._dual_scale(y, _weights(block)) for block, y in taken)
    values = [block.penalty._conjugate(y.mul_(scale), _weights(block)) for block, y in taken]
    costs = [math.inf if value is None else float(value) for value in values]
    for block, conjugate in conjugates:
        costs.append(scale * conjugate)
        if scale < 1:
            costs.append((scale - 1) * _infimum(block, plan))
    bound = -sum(costs) - _ROUND_OFF * (sum(map(abs, costs)) + x[..., 0].numel())
    return bound if math.isfinite(bound) else -math.inf


def _weights(block: Block) -> Tensor:
    return block.weight.flatten().clamp_min(1e-300)


def _absorbers(plan: Plan) -> tuple[list[Block], Tensor | None]:
    """Choose one closed-form term per variable, and how they share a remainder."""
    chosen: list[Block] = []
    rows: list[Tensor] = []
    for block in plan.split:
        has_conjugate = type(block.penalty)._conjugate is not Penalty._conjugate
        row = across_variables(block.matrix, plan.shape[0]) if has_conjugate else None
        if row is None or len(row) != 1:
            continue
        if torch.linalg.matrix_rank(torch.cat([*rows, row])) > len(rows):
            chosen.append(block)
            rows.append(row)
    if len(rows) < len(plan.variables):
        return chosen, None
    return chosen, torch.linalg.inv(torch.cat(rows).T)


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


def _infimum(block: Block, plan: Plan) -> float:
    """Return the term's least value, ``-f*(0)``, if a fixed point of its prox shows it."""
    if not block.is_custom and type(block.penalty)._conjugate is Penalty._conjugate:
        return 0.0
    point = plan.like.new_zeros((len(block.weight), *plan.shape[1:]))
    step = torch.full_like(block.weight, 1e6 * max(plan.unit, plan.unit**2))
    for _ in range(4):
        previous, point = point, block.penalty.prox(point.clone(), step)
        if (point - previous).norm() <= _ROUND_OFF * point.norm():
            return _value(block, point)
    return -math.inf
