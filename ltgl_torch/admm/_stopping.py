"""The primal and dual residuals of Boyd et al. (2011), made free of units."""

import torch
from torch import Tensor

from ._plan import Block, Plan
from ._result import Progress, Residual
from ._state import State

norm = torch.linalg.vector_norm


class Sizes:
    """Norms that count every variable alike, whatever its scale."""

    def __init__(self, plan: Plan) -> None:
        self.root = None if plan.metric is None else plan.metric.sqrt()

    def primal(self, x: Tensor) -> Tensor:
        """Return the size of something in the units of x."""
        return norm(x if self.root is None else x * self.root)

    def dual(self, block: Block, u: Tensor) -> Tensor:
        """Return the size of the multiplier that belongs to ``u``, over ρ."""
        return self.primal(u) if self.root is None or block.is_rescaled else norm(u / self.root)

    def own(self, block: Block, x: Tensor) -> Tensor:
        """Return the norm in which the term's prox is taken."""
        return self.primal(x) if block.is_rescaled else norm(x)


def measure(state: State) -> Progress:
    """Return the residuals after an x step, with one transfer to the host."""
    steps, x, z, u, n_iter = state._steps, state._x, state._z, state._u, state.n_iter
    plan = steps.plan
    sizes, norms = Sizes(plan), []
    for block, z_i, u_i in zip(plan.split, z, u, strict=True):
        gap = block.operator.apply(x) - z_i
        norms += [sizes.primal(gap), sizes.dual(block, gap), sizes.dual(block, u_i)]
    *values, solution = torch.stack([*norms, sizes.primal(x)]).tolist()
    gains = [block.gain for block in plan.split]
    stiffness = [rho * gain for rho, gain in zip(steps.rho, gains, strict=True)]
    gradient = sum((s * size) ** 2 for s, size in zip(stiffness, values[2::3], strict=True)) ** 0.5
    floor = (plan.shape[0] * plan.shape[1]) ** 0.5
    solution = max(solution, 1e-6 * floor * plan.unit)
    gradient = max(gradient, 0.1 * steps.rho[0] * solution)
    residuals = {
        block.name: Residual(
            values[3 * i] / gains[i] / solution, stiffness[i] * values[3 * i + 1] / gradient
        )
        for i, block in enumerate(plan.split)
    }
    return Progress(n_iter, residuals, dict(zip(residuals, steps.rho, strict=True)))
