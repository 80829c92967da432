"""What depends on ρ: each prox's step, and the factorised x step."""

from collections.abc import Sequence

from torch import Tensor

from ..prox._tensors import symmetrize
from ._plan import Plan

# Stands in for a step of zero, relative to the problem's units, so that no prox divides 0 by 0.
_NEGLIGIBLE = 1e-15
# A term with less than this share of the x step's matrix would drown in its round-off.
_LEAST_SHARE = 1e-14


def within_round_off(plan: Plan, rho: Sequence[float]) -> list[float]:
    """Raise each ρ as far as the x step needs to stay regular."""
    sizes = plan.equations.sizes.tolist()
    split = list(zip(rho, sizes, strict=False))
    largest = max([value * size for value, size in split] + sizes[len(rho) :])
    return [max(value, _LEAST_SHARE * largest / (size or 1.0)) for value, size in split]


class Steps:
    """A plan at one setting of the step sizes."""

    def __init__(self, plan: Plan, rho: Sequence[float]) -> None:
        self.plan, self.rho = plan, tuple(rho)
        self.prox = []
        for block, value in zip(plan.split, rho, strict=True):
            step = (block.weight / value).clamp_min_(_NEGLIGIBLE * min(plan.unit, plan.unit**2))
            if block.metric is not None:
                distinct = step[:1] if block.weight.stride(0) == 0 else step
                step = (distinct / block.metric).expand(len(step), -1, -1)
            self.prox.append(step)
        # ρ has the units of 1 / x², which could overflow float32.
        self.factors = [value * plan.unit**2 for value in rho]
        factors = self.factors + [plan.unit**2] * len(plan.folded)
        self.solve = plan.equations.factorize(factors, plan.metrics, plan.like)

    def x_step(self, z: Sequence[Tensor], u: Sequence[Tensor]) -> Tensor:
        """Minimise ``Σ_i ρ_i ‖A_i x - (z_i - u_i)‖² / 2`` plus the quadratic terms."""
        rhs = self.plan.zeros()
        for block, factor, z_i, u_i in zip(self.plan.split, self.factors, z, u, strict=True):
            target = z_i - u_i
            if block.metric is not None and self.plan.equations.is_mixed:
                target.mul_(block.metric)
            block.operator.add_adjoint(rhs, target, factor)
        # Rebinding frees each stack as soon as the next exists.
        rhs = self.solve(rhs)
        return symmetrize(rhs)
