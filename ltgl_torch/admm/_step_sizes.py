"""One self-tuning ρ per term."""

import math
from dataclasses import replace

import torch

from ._plan import Steps
from ._state import Anchor, State
from ._stopping import Sizes

K = dict(cap=5.0, lo=1e-3, hi=1e2, power=0.5, dead=1.0, bias=1.0, freeze=1000)


def tune(state: State) -> State:
    steps, anchor, z, u = state._steps, state._anchor, state._z, state._u
    if anchor is None or state.n_iter > K["freeze"]:
        return replace(state, _anchor=Anchor(z, u, steps.rho))
    plan = steps.plan
    sizes = Sizes(plan)
    norms = []
    for i, block in enumerate(plan.split):
        moved_u = torch.add(u[i], anchor.u[i], alpha=-anchor.rho[i] / steps.rho[i])
        norms += [sizes.own(block, moved_u), sizes.own(block, z[i] - anchor.z[i])]
    moves = torch.stack(norms).view(-1, 2).tolist()
    rhos = []
    for block, rho, (du, dz) in zip(plan.split, steps.rho, moves, strict=True):
        ratio = du / dz if dz > 0 else (math.inf if du > 0 else 1.0)
        new = rho * min(max((K["bias"] * ratio) ** K["power"], 1 / K["cap"]), K["cap"])
        if rhos:
            base = rhos[0] * plan.split[0].gain ** 2 / block.gain**2
            new = min(max(new, K["lo"] * base), K["hi"] * base)
        rhos.append(new)
    rescaled = tuple(u_i * (old / new) for u_i, old, new in zip(u, steps.rho, rhos, strict=True))
    return replace(
        state, _steps=Steps(plan, rhos), _u=rescaled, _anchor=Anchor(z, rescaled, tuple(rhos))
    )
