"""A lower bound on the optimum, by weak duality.

For any multipliers with ``Σ_i A_iᵀ y_i = 0`` the optimum is at least ``-Σ_i f_i*(y_i)``. A prox
gives a subgradient ``y`` at its own output ``z``, where ``f*(y) = ⟨y, z⟩ - f(z)``. Terms whose
conjugate has a closed form take up whatever the others leave of the sum. If that leaves a
conjugate's domain, all multipliers shrink by one ``s``: ``f*(s y) ≤ s f*(y) + (1 - s) f*(0)``.

A term of weight zero, or a norm that spares a direction, leaves no room to shrink into, and a
custom term's ``f*(0)`` may be unknown. The bound then cannot close. An estimate stands in for it:
it prices what is left of the sum at the current iterate, where a proof would need the optimum.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ...penalties import HardConstraint, Penalty
from ...prox._tensors import diagonal, symmetrize
from .._setup.operator import Operator
from .._setup.plan import Block, Plan, converted
from .absorbers import choose_absorbers, has_conjugate
from .solution import Last

# Subtracted from the bound, relative to the sizes of its parts, to cover round-off.
_ROUND_OFF = 1e-12
# A sparsity term takes only part of what it is offered, and too much does little harm.
_RELIEF_ROUNDS, _OVERSHOOT, _MARGIN = 2, 2.0, 0.3


class Bound(NamedTuple):
    """A lower bound, and two parts of the gap that say more than their size in it."""

    value: float = -math.inf
    misfit: float = math.inf  # the loss's part: half the squared error in the loss's own metric
    shrinkage: float = 1.0  # 1 - s: by what share of its weight a term is pushed too hard
    is_void: bool = False  # whether no scaling at all brings a multiplier into its domain


def can_close(plan: Plan) -> bool:
    """Tell whether the proven bound tends to the optimum."""
    absorbers, _ = choose_absorbers(plan, with_zeros=True)
    return all(block is not None and block.weight.all() for block in absorbers) and all(
        _infimum(block, plan)[1] for block in (*plan.split, *plan.folded) if block.is_custom
    )


class _Dual:
    """The multipliers of all terms but the absorbers, and what they leave of the sum."""

    def __init__(self, last: Last, is_estimate: bool) -> None:
        plan, like = last.plan, last.plan.like.double()
        self.last, self.like, self.is_estimate = last, like, is_estimate
        self.absorbers, self.shares = choose_absorbers(plan, with_zeros=not is_estimate)
        self.remainder = like.new_zeros(last.x.shape)
        self.conjugates = {
            block: self._take(block, *last.subgradient(term))
            for term, block in enumerate(plan.split)
            if block not in self.absorbers
        } | {block: self._take_quadratic(block) for block in plan.folded}

    def _subtract(self, block: Block, y: Tensor, times: float = 1.0) -> None:
        Operator(block.matrix, y).add_adjoint(self.remainder[None], y[None], y.new_full((), -times))

    def _take(self, block: Block, y: Tensor, z: Tensor) -> float:
        """Take ``Aᵀ y`` off the remainder, and return the conjugate at ``y``."""
        self._subtract(block, y)
        conjugate = 0.0 if block.penalty.is_norm else _dot(y, z) - _value(block, z)
        return conjugate - _dot(y, block.offset)

    def _take_quadratic(self, block: Block) -> float:
        roots = (2 * (block.penalty.curvature or 0) * block.weight.double()).sqrt()
        y = Operator(block.matrix, self.last.x).apply(self.last.x[None])[0].double().mul_(roots)
        conjugate = _dot(y, y) / 2
        self._subtract(block, y.mul_(roots))
        return conjugate

    def left_for(self, place: int) -> Tensor:
        """Return an absorber's multiplier."""
        share, block = self.shares[place].to(self.like), self.absorbers[place]
        y = share @ self.remainder.view(share.shape[1], -1)
        y = symmetrize(y.view(-1, *self.remainder.shape[1:]))
        if block is not None and block.penalty.is_norm and not block.penalty.keeps_symmetry:
            # No symmetric variable sees a skew part, but the norm's ball does.
            own = self.last.subgradient(self.last.plan.split.index(block))[0]
            y.add_(own - own.mT, alpha=0.5)
        return y

    def relieve(self, shrinkage: float) -> None:
        """Offer what lies outside the last absorber's domain to a term on another variable.

        A sparsity term has room for that wherever it is zero, and far less must then be shrunk.
        """
        last, absorber, split = self.last, self.absorbers[-1], self.last.plan.split
        if absorber is None or absorber is split[0] or len({*last.plan.variables.values()}) > 1:
            return
        for term, block in enumerate(split):
            if block.variable is None or block not in self.conjugates:
                continue
            if share := float(self.shares[-1][0, block.variable]):
                v, y = last.v[term], last.subgradient(term)[0]
                for _ in range(_RELIEF_ROUNDS):
                    push = self._outside(absorber, shrinkage).mul_(_OVERSHOOT / share)
                    v = push.div_(last.stiffness(term, v)).add_(v)
                    self._subtract(block, y, -1)
                    del y
                    y, z = last.subgradient(term, v)
                    self.conjugates[block] = self._take(block, y, z)
                    del z
                return

    def _outside(self, absorber: Block, shrinkage: float) -> Tensor:
        """Return a prox, by Moreau's identity. It may be rough: any offer gives a valid bound."""
        last, term = self.last, self.last.plan.split.index(absorber)
        y = self.left_for(-1).mul_(1 + _MARGIN * shrinkage).to(last.x)
        prox, weight = converted(absorber.penalty, y), absorber.weight.to(y)
        return prox.local_prox(y, weight, last.hints[term], shrinkage / 100).value


def lower_bounds(last: Last, solution: dict[str, Tensor], fit: float) -> Iterator[Bound]:
    """Yield bounds on the optimum, each at more cost; ``fit`` is the leading term's value."""
    if not last.plan.is_convex or None in choose_absorbers(last.plan, with_zeros=True)[0]:
        yield Bound()
        return
    dual = _Dual(last, is_estimate=False)
    yield (bound := _bound(dual, solution, fit))
    if 0 < bound.shrinkage < 1:
        dual.relieve(bound.shrinkage)
        yield _bound(dual, solution, fit)


def estimated_bound(last: Last, solution: dict[str, Tensor], fit: float) -> Bound:
    """Return what stands in for a bound that cannot close."""
    return _bound(_Dual(last, is_estimate=True), solution, fit)


def _bound(dual: _Dual, solution: dict[str, Tensor], fit: float) -> Bound:
    plan, x, like = dual.last.plan, dual.last.x, dual.like

    def per_weight(place: int, block: Block) -> Tensor:
        return dual.left_for(place).div_(block.weight.double().clamp_min(1e-300))

    taken = [(k, b, converted(b.penalty, like)) for k, b in enumerate(dual.absorbers) if b]
    limited = (x for x in taken if x[2].is_norm or type(x[2]).dual_scale is not Penalty.dual_scale)
    scale = min((penalty.dual_scale(per_weight(k, b)) for k, b, penalty in limited), default=1.0)
    if not scale:
        return Bound(is_void=True)
    costs, misfit = [], 0.0
    for place, block, penalty in taken:
        y, weight = per_weight(place, block), block.weight.flatten().double()
        shift = 0.0 if block.offset is None else _dot(y * block.weight, block.offset)
        if block is plan.split[0]:
            # The Fenchel gap, f(A x) + f*(y) - ⟨y, A x⟩.
            fitted = plan.problem[block.name].constraint(solution)
            misfit = fit if fitted.dtype == like.dtype else _value(block, fitted.double())
            misfit -= float(weight @ torch.einsum("kij,kij->k", y, fitted.to(y)))
            del fitted
            misfit += (conjugate := float(weight @ penalty.conjugate_value(y)))
        if block is not plan.split[0] or scale < 1:
            conjugate = float(weight @ penalty.conjugate_value(y.mul_(scale)))
        costs.append(conjugate - scale * shift)
        del y
    for place in (place for place, block in enumerate(dual.absorbers) if block is None):
        y, sizes = dual.left_for(place), [diagonal(v).abs() for v in plan.unstack(x).values()]
        roots = reduce(torch.maximum, sizes).sqrt()
        roots = roots if len(roots) == len(y) else roots.amax(0, keepdim=True)
        costs.append(float(torch.linalg.matrix_norm(y * roots[..., None] * roots[:, None]).sum()))
    for block, conjugate in dual.conjugates.items():
        costs.append(scale * conjugate)
        if scale < 1:
            least, is_proven = _infimum(block, plan)
            costs.append((scale - 1) * least if is_proven or dual.is_estimate else math.inf)
    bound = -sum(costs) - _ROUND_OFF * (sum(map(abs, costs)) + x[..., 0].numel() * plan.energy)
    return Bound(bound, misfit, 1 - scale) if math.isfinite(bound) else Bound()


def _dot(x: Tensor, y: Tensor | None) -> float:
    return 0.0 if y is None else float(x.flatten() @ y.flatten().to(x))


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
