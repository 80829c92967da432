"""The variables' values, read from the proxes so that zeros and ranks are exact."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..penalties import HardConstraint
from ..prox._tensors import diagonal, symmetrize, tiny
from ._plan import Block, Plan

# The start is within the tolerance of every set, so alternating projections settle quickly.
_MAX_ROUNDS = 100


def read_solution(
    plan: Plan, x: Tensor, z: Sequence[Tensor], error: float = 0.0
) -> dict[str, Tensor]:
    """Return each variable from the first term directly on it, reconciled with the others.

    Entries and eigenvalues below ``error``, in units of the loss's variable's diagonal, cannot be
    told from zero, and are dropped.
    """
    # The loss yields no zeros and no rank, so its z is the last choice.
    order = sorted(plan.problem.terms, key=lambda name: bool(plan.loss and name == plan.loss.name))
    outputs = sorted(zip(plan.split, z, strict=True), key=lambda pair: order.index(pair[0].name))
    values, solution = plan.unstack(x), {}
    for index, (name, value) in enumerate(values.items()):
        own = [(block, output) for block, output in outputs if block.variable == index]
        value = symmetrize((own[0][1] if own else value).to(plan.like))
        # What a user's own prox makes exact is unknown, so its output is left as it is.
        if error and own and plan.loss is not None and not own[0][0].is_custom:
            roots = diagonal(values[plan.loss.variable]).to(value).abs().clamp_min(tiny(x)).sqrt()
            value = own[0][0].penalty._prune(value, roots, error)
        solution[name] = _reconcile(value, own) if len(own) > 1 else value
    return solution


def _reconcile(value: Tensor, own: list[tuple[Block, Tensor]]) -> Tensor:
    """Meet the hard constraints, with a zero wherever any term has one, whatever their order."""
    zeros = torch.stack([value == 0, *(output == 0 for _, output in own)]).any(0)
    zeros = zeros | zeros.mT
    sets = [block.penalty for block, _ in own if isinstance(block.penalty, HardConstraint)]
    agreed = value.masked_fill(zeros, 0)
    for _ in range(_MAX_ROUNDS if sets else 0):
        previous = agreed
        for constraint in sets:
            agreed = symmetrize(constraint.project(agreed.clone()).to(value))
            zeros |= agreed == 0
        agreed.masked_fill_(zeros, 0)
        if (agreed - previous).norm() <= torch.finfo(value.dtype).eps * value.norm():
            break
    # Nothing is gained by leaving the first term's domain, such as the semidefinite matrices.
    first = own[0][0].penalty
    return agreed if first in sets or first(agreed).isfinite().all() else value
