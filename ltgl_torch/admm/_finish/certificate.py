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
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...penalties import HardConstraint
from ...prox._interface import diagonal, symmetrize
from .._setup.operator import Operator
from .._setup.plan import Block, Plan, converted
from .._setup.x_step import across_variables
from .solution import Last, has_conjugate

# Subtracted from the bound, relative to the sizes of its parts, to cover round-off.
_ROUND_OFF = 1e-12
# A sparsity term takes only part of what it is offered, and too much does little harm.
_RELIEF_ROUNDS, _OVERSHOOT, _MARGIN = 2, 2.0, 0.3


class Bound(NamedTuple):
    """A lower bound, and two parts of the gap that say more than their size in it."""

    value: float = -math.inf
    misfit: float = math.inf  # the loss's part: half the squared error in the loss's own metric
    shrinkage: float = 1.0  # 1 - s: by what share of its weight a term is pushed too hard


def can_close(plan: Plan) -> bool:
    """Tell whether the proven bound tends to the optimum."""
    absorbers, _ = _absorbers(plan, is_estimate=False)
    return all(block is not None and block.weight.all() for block in absorbers) and all(
        _infimum(block, plan)[1] for block in (*plan.split, *plan.folded) if block.is_custom
    )


class _Dual:
    """The multipliers of all terms but the absorbers, and what they leave of the sum."""

    def __init__(self, last: Last, absorbers: list[Block | None], rows: Tensor) -> None:
        plan, like = last.plan, last.plan.like.double()
        self.last, self.like, self.absorbers = last, like, absorbers
        self.shares = torch.linalg.inv(rows.T).to(like)
        self.remainder = like.new_zeros(last.x.shape)
        self.conjugates: list[tuple[Block, float]] = []
        for term, block in enumerate(plan.split):
            if block not in absorbers:
                self.conjugates.append(self._take(block, *last.subgradient(term, like)))
        for block in plan.folded:
            z = Operator(block.matrix, like).apply(last.x[None].double())[0]
            y = z * (2 * (block.penalty.curvature or 0) * block.weight)
            self.conjugates.append(self._take(block, y, z))

    def _take(self, block: Block, y: Tensor, z: Tensor, sign: int = -1) -> tuple[Block, float]:
        """Take ``Aᵀ y`` off the remainder, and return the conjugate at ``y``."""
        Operator(block.matrix, y).add_adjoint(self.remainder[None], y[None], y.new_full((), sign))
        is_zero = block.penalty.is_norm or sign > 0
        return block, 0.0 if is_zero else float(y.flatten() @ z.flatten()) - _value(block, z)

    def left_for(self, place: int) -> Tensor:
        """Return an absorber's multiplier."""
        parts = self.remainder.view(len(self.absorbers), -1)
        return symmetrize((self.shares[place] @ parts).view(self.last.plan.shape))

    def relieve(self, shrinkage: float) -> None:
        """Offer what lies outside the last absorber's domain to a term on another variable.

        A sparsity term has room for that wherever it is zero, and far less must then be shrunk.
        """
        last, absorber, split = self.last, self.absorbers[-1], self.last.plan.split
        for number, (block, _) in enumerate(self.conjugates):
            share = 0.0 if block.variable is None else float(self.shares[-1, block.variable])
            if absorber is None or absorber is split[0] or not share or block not in split:
                continue
            term, hint = split.index(block), last.hints[split.index(absorber)]
            prox = converted(absorber.penalty, self.like).local_prox
            y, push = last.subgradient(term, self.like)[0], self.like.new_zeros(())
            for _ in range(_RELIEF_ROUNDS):
                # By Moreau's identity, the prox is what lies outside.
                outside = self.left_for(-1).mul_(1 + _MARGIN * shrinkage)
                outside = prox(outside, absorber.weight.double(), hint, 0.01 * shrinkage).value
                push = outside.mul_(_OVERSHOOT / share).add_(push)
                self._take(block, y, y, sign=1)
                y, z = last.subgradient(term, self.like, push)
                self.conjugates[number] = self._take(block, y, z)
            return


def lower_bounds(last: Last, solution: dict[str, Tensor], fit: float) -> Iterator[Bound]:
    """Yield bounds on the optimum, each at more cost; ``fit`` is the leading term's value."""
    absorbers, rows = _absorbers(last.plan, is_estimate=False)
    if not last.plan.is_convex or any(block is None for block in absorbers):
        yield Bound()
        return
    dual = _Dual(last, absorbers, rows)
    yield (bound := _bound(dual, solution, fit, is_estimate=False))
    if 0 < bound.shrinkage < 1:
        dual.relieve(bound.shrinkage)
        yield _bound(dual, solution, fit, is_estimate=False)


def estimated_bound(last: Last, solution: dict[str, Tensor], fit: float) -> Bound:
    """Return what stands in for a bound that cannot close."""
    return _bound(_Dual(last, *_absorbers(last.plan, is_estimate=True)), solution, fit, True)


def _bound(dual: _Dual, solution: dict[str, Tensor], fit: float, is_estimate: bool) -> Bound:
    plan, x, like = dual.last.plan, dual.last.x, dual.like

    def per_weight(place: int, block: Block) -> Tensor:
        return dual.left_for(place).div_(block.weight.double().clamp_min(1e-300))

    taken = [(k, b, converted(b.penalty, like)) for k, b in enumerate(dual.absorbers) if b]
    scale = min((penalty.dual_scale(per_weight(k, b)) for k, b, penalty in taken), default=1.0)
    costs, misfit = [], 0.0
    for place, block, penalty in taken:
        y, weight = per_weight(place, block), block.weight.flatten().double()
        costs.append(float(weight @ penalty.conjugate_value(y if scale == 1 else y * scale)))
        if block is plan.split[0]:
            # The Fenchel gap, f(A x) + f*(y) - ⟨y, A x⟩.
            misfit = costs[-1] if scale == 1 else float(weight @ penalty.conjugate_value(y))
            fitted = plan.problem[block.name].constraint(solution)
            misfit += fit if fitted.dtype == like.dtype else _value(block, fitted.double())
            misfit -= float(weight @ y.mul_(fitted).sum((1, 2)))
            del fitted
    for place in (place for place, block in enumerate(dual.absorbers) if block is None):
        roots = diagonal(x).abs().view(-1, *plan.shape[:2]).amax(0).sqrt()
        scaled = dual.left_for(place) * roots[..., None] * roots[:, None]
        costs.append(float(torch.linalg.matrix_norm(scaled).sum()))
    for block, conjugate in dual.conjugates:
        costs.append(scale * conjugate)
        if scale < 1:
            least, is_proven = _infimum(block, plan)
            costs.append((scale - 1) * least if is_proven or is_estimate else math.inf)
    bound = -sum(costs) - _ROUND_OFF * (sum(map(abs, costs)) + x[..., 0].numel())
    return Bound(bound, misfit, 1 - scale) if math.isfinite(bound) else Bound()


def _absorbers(plan: Plan, is_estimate: bool) -> tuple[list[Block | None], Tensor]:
    """Choose one closed-form term per variable, or None, with its row over the variables."""
    candidates: list[tuple[Block | None, Tensor | None]] = [
        (block, across_variables(block.matrix, plan.shape[0]))
        for block in plan.split
        if has_conjugate(block) and (not is_estimate or block.weight.all())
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
    return float((block.weight.flatten() * converted(block.penalty, z)(z)).sum())


def _infimum(block: Block, plan: Plan) -> tuple[float, bool]:
    """Return the term's least value, ``-f*(0)``, and whether a fixed point of its prox shows it."""
    if not block.is_custom and not has_conjugate(block):
        return 0.0, True
    point = plan.like.new_zeros((len(block.weight), *plan.shape[1:]))
    step = torch.full_like(block.weight, 1e6 * max(plan.unit, plan.unit**2))
    for _ in range(4):
        previous, point = point, block.penalty.prox(point.clone(), step)
        if (point - previous).norm() <= _ROUND_OFF * point.norm():
            return _value(block, point), True
    return _value(block, point), False
