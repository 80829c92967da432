"""One self-tuning ρ per term: it follows the curvature ``‖Δy‖ / ‖Δz‖`` between checks."""

from dataclasses import replace

import torch
from torch import Tensor

from ._plan import Block
from ._state import State
from ._steps import Steps, within_round_off

_MAX_CHANGE = 5.0
# A term whose z has stopped moving looks infinitely curved, and a huge ρ would then hold every
# other term still. So ρ stays within these multiples of the loss's. Differences need more room:
# their slowest modes span the whole series.
_LOWEST = 0.01
_HIGHEST_ON_VARIABLE = 20.0
_HIGHEST_ELSEWHERE = 80.0
# Below this error what is left really is stiff, and the upper bounds widen.
_FINE = 1e-4
# ADMM is proved to converge for a fixed ρ.
_FREEZE_AFTER = 5000


def _size(block: Block, x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x if block.metric is None else x * block.metric.sqrt())


def tune(state: State) -> State:
    """Move each ρ halfway, on a log scale, to its term's curvature. z and y stay as they are."""
    steps, anchor = state._steps, state._anchor
    if anchor is None or not anchor.z or state.n_iter > _FREEZE_AFTER:
        return state
    plan, norms = steps.plan, []
    for i, block in enumerate(plan.split):
        norms += [_size(block, state._u[i] - anchor.u[i]), _size(block, state._z[i] - anchor.z[i])]
    moves = torch.stack(norms).view(-1, 2).tolist()

    # No one ρ suits entries on very different scales, so theirs may fall further.
    room = plan.spread**0.2
    fineness = max(1.0, _FINE / max(state.history[-1].error, 1e-12)) ** 0.5
    rhos: list[float] = []
    for block, old, (moved_u, moved_z) in zip(plan.split, steps.rho, moves, strict=True):
        change = (moved_u / moved_z) ** 0.5 if moved_z > 0 else _MAX_CHANGE if moved_u > 0 else 1.0
        rho = old * min(max(change, 1 / _MAX_CHANGE), _MAX_CHANGE)
        if rhos:
            base = rhos[0] * (plan.split[0].gain / block.gain) ** 2
            highest = _HIGHEST_ELSEWHERE if block.variable is None else _HIGHEST_ON_VARIABLE
            rho = min(max(rho, base * _LOWEST / room), base * highest * fineness)
        # A non-convex prox jumps unless its ρ is large enough, so that ρ never falls.
        rhos.append(rho if block.penalty.convex else max(rho, old))
    # Without a minimiser ρ would sink until the x step is singular.
    rhos = within_round_off(plan, rhos)
    u = tuple(u_i * (old / new) for u_i, old, new in zip(state._u, steps.rho, rhos, strict=True))
    return replace(state, _steps=Steps(plan, rhos), _u=u)
