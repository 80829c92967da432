"""The variables' values, read from the proxes so that zeros and ranks are exact."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...penalties import HardConstraint
from ...prox._tensors import diagonal, symmetrize, tiny
from .._result import Iterate, Progress
from .._setup.plan import Block, Plan, converted
from .absorbers import has_conjugate, is_certified

# The start is within the tolerance of every set, so alternating projections settle quickly.
_MAX_ROUNDS = 100
# Of the last error: enough for a prox whose multiplier the certificate does not use.
_ACCURACY = 0.02


@dataclass(frozen=True)
class Last:
    """Where one problem stands. Its z may come from approximate proxes, and in float32."""

    plan: Plan
    x: Tensor
    v: Sequence[Tensor]
    z: Sequence[Tensor]
    rho: Sequence[float]
    hints: Sequence[Tensor | None]
    n_iter: int
    history: tuple[Progress, ...]
    outputs: dict[int, Tensor] = field(default_factory=dict)  # exact, and directly on a variable

    def prox(self, term: int, v: Tensor, accuracy: float = 0.0) -> Tensor:
        """Take a term's prox again, in the dtype of ``v``."""
        block = self.plan.split[term]
        step, given = (
            block.step(self.rho[term], self.plan.unit, v),
            v.clone() if block.is_custom else v,
        )
        local = converted(block.penalty, v).local_prox(given, step, self.hints[term], accuracy)
        return block.checked(local.value, v.shape).to(v)

    def subgradient(self, term: int, v: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the multiplier at ``v``, or the term's own, and the point where it is exact."""
        v = self.v[term] if v is None else v
        z = self.outputs.pop(term) if term in self.outputs else self.prox(term, v.double())
        return v.to(z, copy=True).sub_(z).mul_(self.stiffness(term, z)), z

    def stiffness(self, term: int, like: Tensor) -> Tensor | float:
        """Return a term's ρ, entry by entry if it has a metric."""
        metric = self.plan.split[term].metric
        return self.rho[term] * (1.0 if metric is None else metric.to(like))

    def iterate(self) -> Iterate:
        """Return a warm start, which does not keep other problems' memory alive."""

        def own(x: Tensor) -> Tensor:
            return x if x.untyped_storage().nbytes() == x.nbytes else x.clone()

        parts = zip(self.plan.split, self.v, self.z, self.rho, strict=True)
        terms = {block.name: (own(z), v - z, rho, block.metric) for block, v, z, rho in parts}
        return Iterate(self.plan.unstack(own(self.x)), terms, self.plan.unit)


def read_solution(last: Last, error: float = 0.0) -> dict[str, Tensor]:
    """Return each variable from the first term directly on it, reconciled with the others.

    Entries and eigenvalues below ``error``, in units of the loss's variable's diagonal, cannot be
    told from zero, and are dropped.
    """
    plan, solution = last.plan, {}
    accuracy = _ACCURACY * error * is_certified(plan)
    # The loss yields no zeros and no rank, so its z is the last choice.
    terms = {block.name: term for term, block in enumerate(plan.split)}
    names = sorted(plan.problem.terms, key=lambda name: bool(plan.loss and name == plan.loss.name))
    values = plan.unstack(last.x)
    for index, (name, value) in enumerate(values.items()):
        direct = [terms[x] for x in names if x in terms and plan.split[terms[x]].variable == index]
        direct = direct[:1] + [term for term in direct[1:] if term or plan.loss is None]
        own = []
        for term, block in ((term, plan.split[term]) for term in direct):
            z = last.prox(term, last.v[term].to(plan.like), accuracy * has_conjugate(block))
            own.append((block, z))
            if z.dtype == torch.float64 and not has_conjugate(block):
                last.outputs[term] = z
        value = symmetrize(own[0][1] if own else value.to(plan.like))
        if error and own and plan.loss is not None and _knows_noise(own[0][0]):
            roots = diagonal(values[plan.loss.variable]).to(value).abs().clamp_min(tiny(last.x))
            roots = roots if len(roots) == len(value) else roots.amin(0).expand(len(value), -1)
            value = own[0][0].penalty.drop_noise(value, roots.sqrt(), error)
        if own and own[0][0].offset is not None:
            value = value - own[0][0].offset
        solution[name] = _reconcile(value, own) if len(own) > 1 else value
    return solution


def _knows_noise(block: Block) -> bool:
    """What a user's own prox makes exact is unknown, unless the penalty says."""
    return not block.is_custom or "drop_noise" in vars(type(block.penalty))


def _reconcile(value: Tensor, own: list[tuple[Block, Tensor]]) -> Tensor:
    """Meet the hard constraints, with a zero wherever any term has one, whatever their order."""
    agreed, zeros, sets = value, value == 0, []
    for block, output in own:
        is_zero = (output == 0) | (output == 0).mT
        if block.offset is not None:
            agreed = torch.where(is_zero, -symmetrize(block.offset), agreed)
            continue
        zeros |= is_zero
        sets += [block.penalty] if isinstance(block.penalty, HardConstraint) else []
    agreed = agreed.masked_fill(zeros, 0)
    for _ in range(_MAX_ROUNDS if sets else 0):
        previous = agreed
        for constraint in sets:
            agreed = symmetrize(constraint.project(agreed.clone()).to(value))
            zeros |= agreed == 0
        agreed.masked_fill_(zeros, 0)
        if (agreed - previous).norm() <= torch.finfo(value.dtype).eps * value.norm():
            break
    # Nothing is gained by leaving the first term's domain, such as the semidefinite matrices.
    first = own[0][0]
    seen = agreed if first.offset is None else agreed + first.offset
    return agreed if first.penalty in sets or first.penalty(seen).isfinite().all() else value
