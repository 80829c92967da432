"""The first iterate: the problem's rough solution, or whatever fits of an earlier solve."""

import torch
from torch import Tensor

from ._checks.step_sizes import within_round_off
from ._result import Iterate
from ._setup.batch import Batch
from ._setup.plan import Plan

# In units of the loss's curvature: near where ρ settles for the loss, for a term directly on a
# variable, and for the others. A non-convex term's ρ never falls, so its problem starts lower.
_FIRST_RHO = 2.5, 1.5, 6.0

Start = tuple[list[Tensor], list[Tensor], list[float]]


def usable(plan: Plan, warm: Iterate | None) -> Iterate:
    """Return a warm start, or an empty one. In quite other units it would be worse than none."""
    is_alike = warm and any(x.shape == plan.shape for x in warm.variables.values())
    return warm if is_alike and warm and 0.1 < warm.unit / plan.unit < 10 else Iterate({}, {}, 1.0)


def first_iterate(batch: Batch, plan: Plan, rho: float | None, warm: Iterate) -> Start:
    """Return each term's v, z and ρ."""
    x = batch.like.new_zeros((len(plan.variables) * plan.shape[0], *plan.shape[1:]))
    variables = plan.unstack(x)
    if plan.loss is not None and plan.loss.guess.shape == plan.shape:
        variables[plan.loss.variable].copy_(plan.loss.guess)
    for name, value in warm.variables.items():
        if name in variables and value.shape == plan.shape:
            variables[name].copy_(value)

    start: Start = [], [], []
    vs, zs, rhos = start
    for A, block in zip(batch.operators, plan.split, strict=True):
        kept = warm.terms.get(block.name)
        if kept is None or kept[0].shape != (len(block.weight), *plan.shape[1:]):
            image = A.apply(x[None])[0]
            usual = _FIRST_RHO[bool(zs) * (1 + (block.variable is None))] if plan.is_convex else 1
            kept = (
                image,
                torch.zeros_like(image),
                rho or usual * plan.curvature / block.gain**2,
                None,
            )
        scaled = kept[1].to(x) if kept[3] is None else kept[1].to(x) * kept[3].to(x)
        zs.append(kept[0].to(x))
        vs.append(zs[-1] + (scaled if block.metric is None else scaled / block.metric.to(x)))
        rhos.append(kept[2])
    return vs, zs, within_round_off(plan, rhos)
