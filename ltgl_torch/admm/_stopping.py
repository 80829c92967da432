"""The residuals of Boyd et al. (2011, section 3.3), made free of units."""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..prox._tensors import symmetrize
from ._result import Progress, Residual
from ._state import State

# Small residuals can hide a slow slide along a flat direction. After n steps at a pace p, up to
# 1.3 n p of it remained on the slowest problems tried; the drift holds that below 10 tol. The
# first steps close in geometrically, and need no such allowance.
_DRIFT_PER_STEP = 0.2
_QUICK_STEPS = 20
_MIN_HORIZON = 6
# Of a typical entry: the scale to use when the solution itself is zero.
_SMALLEST_SOLUTION = 1e-4


def measure(state: State) -> Progress:
    """Return the residuals after an x step, with one transfer to the host."""
    steps, x, anchor = state._steps, state._x, state._anchor
    plan = steps.plan
    # In the loss's metric every variable counts alike, whatever its scale.
    root = None if plan.metrics[0] is None else plan.metrics[0].sqrt()

    def primal_size(value: Tensor) -> Tensor:
        return vector_norm(value if root is None else value * root)

    def dual_size(value: Tensor, metric: Tensor | None) -> Tensor:
        return vector_norm(
            value if root is None else value * (1 / root if metric is None else metric / root)
        )

    moved = vector_norm(x if anchor is None else x - anchor.x)
    stationarity, norms = torch.zeros_like(x), []
    for block, factor, z, u in zip(plan.split, steps.factors, state._z, state._u, strict=True):
        gap = block.operator.apply(x) - z
        size = primal_size(gap)
        norms += [
            size,
            size if root is None else dual_size(gap, block.metric),
            dual_size(u, block.metric),
        ]
        # By the x step's optimality, these add up to -Σ Aᵀy, the quadratic terms included.
        block.operator.add_adjoint(
            stationarity, gap if block.metric is None else gap.mul_(block.metric), factor
        )
    norms += [dual_size(symmetrize(stationarity), None), primal_size(x), vector_norm(x), moved]
    *values, dual, solution, length, distance = torch.stack(norms).tolist()

    smallest = _SMALLEST_SOLUTION * plan.unit
    stiffness = [rho * block.gain for rho, block in zip(steps.rho, plan.split, strict=True)]
    multipliers = math.hypot(*(s * u for s, u in zip(stiffness, values[2::3], strict=True)))
    # Boyd's absolute tolerance, with a typical gradient entry for its unit.
    gradient = multipliers + math.sqrt(math.prod(plan.shape)) * plan.curvature * plan.unit
    residuals = {
        block.name: Residual(
            values[3 * i] / block.gain / max(solution, smallest),
            values[3 * i + 1] * stiffness[i] / gradient,
        )
        for i, block in enumerate(plan.split)
    }
    pace = distance / max(length, smallest) / (state.n_iter - (anchor.n_iter if anchor else 0))
    return Progress(
        n_iter=state.n_iter,
        primal=math.hypot(*(residual.primal for residual in residuals.values())),
        dual=dual / plan.unit**2 / gradient,
        drift=_DRIFT_PER_STEP * pace * max(state.n_iter - _QUICK_STEPS, _MIN_HORIZON),
        residuals=residuals,
        rho=state.rho,
    )
