"""Float32 for the bulk of the steps, and float64 to finish."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from ._plan import Plan
from ._result import Progress
from ._state import Anchor, State
from ._steps import Steps

# Float32 round-off leaves residuals of about 1e-6; stop well before it matters.
_FLOOR = 1e-5
# This many checks without a new best residual are taken as round-off in a hard problem.
_PATIENCE = 25
# ρ is about 1 / unit², and squares of it must fit float32.
_UNIT_RANGE = 1e-13, 1e13


def fits_float32(plan: Plan) -> bool:
    """Tell whether the problem's numbers, and their squares, stay inside float32's range."""
    reach = plan.spread**0.5
    return _UNIT_RANGE[0] < plan.unit / reach and plan.unit * reach < _UNIT_RANGE[1]


def working_plan(plan: Plan) -> Plan:
    """Return the plan in float32, unless its range or a custom penalty rules that out."""
    if plan.like.dtype == torch.float32 or not fits_float32(plan):
        return plan
    single = plan.to(torch.float32)
    for block in single.split:
        if block.is_custom:
            v = single.like.new_full((len(block.weight), *plan.shape[1:]), plan.unit)
            try:
                block.penalty.prox(v, torch.ones_like(block.weight))
            except RuntimeError:
                return plan
    return single


def is_exhausted(history: Sequence[Progress]) -> bool:
    """Tell whether float32 has given all the accuracy it can."""
    errors = [progress.error for progress in history]
    return errors[-1] < _FLOOR or errors.index(min(errors)) < len(errors) - _PATIENCE


def prepare_finish(state: State) -> State:
    """Ask for an exact step in the problem's own dtype, and free what that step will not need."""
    anchor = None if state._anchor is None else Anchor(state._anchor.n_iter, state._anchor.x)
    return replace(state, _finishing=True, _memos=(None,) * len(state._memos), _anchor=anchor)


def promote(state: State) -> State:
    """Return the state with its next step set to run in the problem's own dtype."""
    if state._steps.plan is state._target:
        return state
    return replace(state, _steps=Steps(state._target, state._steps.rho))
