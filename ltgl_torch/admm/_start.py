"""The first iterate: the problem's rough solution, or whatever fits of an earlier solve."""

import math

from torch import Tensor

from ._checks.step_sizes import within_round_off
from ._result import Iterate
from ._setup.operator import Operator
from ._setup.plan import Plan

# In units of the loss's curvature: near where ρ settles for the loss, for a term directly on a
# variable, and for the others. A non-convex term's ρ never falls, so its problem starts lower.
_FIRST_RHO = 2.5, 1.5, 6.0

Start = tuple[list[Tensor], list[Tensor], list[float]]


def usable(plan: Plan, warm: Iterate | None) -> Iterate:
    """Return a warm start, or an empty one. In quite other units it would be worse than none."""
    is_alike = warm and any(x.shape == plan.shape for x in warm.variables.values())
    # A unit of NaN is one that is not known.
    is_usable = is_alike and warm and not abs(math.log10(warm.unit / plan.unit)) >= 1
    return warm if is_usable and warm else Iterate({}, {}, 1.0)


def first_iterate(plan: Plan, like: Tensor, rho: float | None, warm: Iterate) -> Start:
    """Return each term's v, z and ρ."""
    x = like.new_zeros((sum(plan.variables.values()), *plan.shape[1:]))
    variables = plan.unstack(x)
    if plan.loss is not None and plan.loss.guess.shape == variables[plan.loss.variable].shape:
        variables[plan.loss.variable].copy_(plan.loss.guess)
    for name, value in warm.variables.items():
        if name in variables and value.shape == variables[name].shape:
            variables[name].copy_(value)

    start: Start = [], [], []
    vs, zs, rhos = start
    for block in plan.split:
        z, u, own, metric = warm.terms.get(block.name, (x[:0], x[:0], 0.0, None))
        if u.shape != (shape := (len(block.weight), *plan.shape[1:])):
            usual = _FIRST_RHO[bool(zs) * (1 + (block.variable is None))] if plan.is_convex else 1
            z, u, metric = x[:0], like.new_zeros(()), None
            own = rho or usual * plan.curvature / block.gain**2
        if z.shape != shape:
            z = Operator(block.matrix, like, block.offset).apply(x[None])[0]
        scaled = u.to(x) if metric is None else u.to(x) * metric.to(x)
        zs.append(z.to(x))
        vs.append(zs[-1] + (scaled if block.metric is None else scaled / block.metric.to(x)))
        rhos.append(own)
    return vs, zs, within_round_off(plan, rhos)
