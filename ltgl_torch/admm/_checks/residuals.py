"""The residuals of Boyd et al. (2011, section 3.3), made free of units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...prox._tensors import symmetrize
from .._iteration import Point
from .._result import Progress, Residual
from .._setup.batch import Mixing
from .._setup.plan import Plan

# Small residuals can hide a slow slide along a flat direction. After n steps at a pace p, up to
# 1.3 n p of it remained on the slowest problems tried; the drift holds that below 10 tol. The
# first steps close in geometrically, and need no such allowance.
_DRIFT_PER_STEP = 0.2
_QUICK_STEPS = 20
_MIN_HORIZON = 6
# Of a typical entry: the scale to use when the solution itself is zero.
_SMALLEST_SOLUTION = 1e-4


class Anchor(NamedTuple):
    """The iterate at the last check, against which the next one measures movement."""

    n_iter: int
    x: Tensor
    marks: Point  # see `step_sizes.marked`


def size(stack: Tensor, scale: Tensor | None = None) -> Tensor:
    """Return each problem's Frobenius norm."""
    return torch.linalg.vector_norm((stack if scale is None else stack * scale).flatten(1), dim=1)


def measure(
    point: Point, x: Tensor, mixing: Mixing, anchor: Anchor | None, n_iter: int
) -> list[Progress]:
    """Return each problem's residuals, with one transfer to the host."""
    batch = mixing.batch
    # In the loss's metric every variable counts alike, whatever its scale.
    root = None if batch.metrics[0] is None else batch.metrics[0].sqrt()
    inverse = None if root is None else 1 / root
    moved, stationarity, norms = (
        size(x if anchor is None else x - anchor.x),
        torch.zeros_like(x),
        [],
    )
    for A, terms, factor, v, z in zip(
        mixing.operators, batch.terms, mixing.factors, *point, strict=True
    ):
        gap, metric = A.add(-z, x, 1.0), terms.metric
        dual = inverse if metric is None or inverse is None else metric * inverse
        primal = size(gap, root)
        norms += [primal, primal if root is None else size(gap, dual), size(v - z, dual)]
        # By the x step's optimality, these add up to -Σ Aᵀy, the quadratic terms included.
        A.add_adjoint(stationarity, gap, factor if metric is None else factor * metric)
    stationarity = stationarity if batch.keeps_symmetry else symmetrize(stationarity)
    norms += [size(stationarity, inverse), size(x, root), size(x), moved]
    steps = n_iter - (anchor.n_iter if anchor else 0)
    figures = zip(batch.plans, mixing.rho, torch.stack(norms, 1).tolist(), strict=True)
    return [_progress(plan, list(rho), own, n_iter, steps) for plan, rho, own in figures]


def stretch(old: Point, new: Point, mixing: Mixing) -> float:
    """Return ``‖Δz‖ / ‖Δv‖`` over a step, for the worst problem. A convex prox keeps it below 1."""
    moves = []
    for terms, v, z, old_v, old_z in zip(mixing.batch.terms, *new, *old, strict=True):
        root = None if terms.metric is None else terms.metric.sqrt()
        moves.append(torch.stack([size(z - old_z, root), size(v - old_v, root)]))
    weights = torch.stack(mixing.factors).flatten(1)[:, None]
    of_z, of_v = (torch.stack(moves).square() * weights).sum(0)
    return float((of_z / of_v).nan_to_num(0, 0).max()) ** 0.5


def _progress(
    plan: Plan, rhos: list[float], norms: list[float], n_iter: int, steps: int
) -> Progress:
    *values, dual, solution, length, distance = norms
    smallest = _SMALLEST_SOLUTION * plan.unit
    stiffness = [rho * block.gain for rho, block in zip(rhos, plan.split, strict=True)]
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
    pace = distance / max(length, smallest) / steps
    return Progress(
        n_iter=n_iter,
        primal=math.hypot(*(residual.primal for residual in residuals.values())),
        dual=dual * plan.energy / plan.unit**2 / gradient,
        drift=_DRIFT_PER_STEP * pace * max(n_iter - _QUICK_STEPS, _MIN_HORIZON),
        residuals=residuals,
        rho=dict(zip(residuals, rhos, strict=True)),
    )
