"""The variables' values, read from the proxes so that zeros and ranks are exact."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...penalties import HardConstraint, PSDTrace, Rank
from ...prox._tensors import diagonal, symmetrize, tiny
from .._result import Iterate, Progress
from .._setup.plan import Block, Plan, converted
from .absorbers import has_conjugate, is_certified
from .fusion import compared, fused_entries, fused_matrices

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

        terms = {}
        for term, (block, v, z) in enumerate(zip(self.plan.split, self.v, self.z, strict=True)):
            # Users read their own proxes' outputs, so those are exact.
            z = self.prox(term, v.to(self.plan.like)) if block.is_custom else own(z)
            terms[block.name] = z, v - z, self.rho[term], block.metric
        return Iterate(self.plan.unstack(own(self.x)), terms, self.plan.unit)


def read_solution(last: Last, error: float = 0.0, has_ended: bool = False) -> dict[str, Tensor]:
    """Return each variable from the first term directly on it, reconciled with the others.

    Entries and eigenvalues below ``error``, in units of the loss's variable's diagonal, cannot be
    told from zero, and are dropped. If the solve ran to its end, so are the differences that a term
    sets to zero.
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
        value, direct_blocks = (
            _reconcile(value, own) if len(own) > 1 else value,
            [x for x, _ in own],
        )
        del own
        solution[name] = _fused(last, name, value, direct_blocks, error) if has_ended else value
    return solution


def _fused(last: Last, name: str, value: Tensor, direct: list[Block], error: float) -> Tensor:
    """Make entries equal where a term on their differences is zero, or else whole matrices."""
    pairs, zeros = [], []
    for term, block in enumerate(last.plan.split):
        found = None if block.penalty.curvature else compared(block, last.plan)
        if found and found[0] == name:
            is_zero = last.prox(term, last.v[term], _ACCURACY * error) == 0
            pairs.append(found[1])
            zeros.append(is_zero | is_zero.mT)
    if not any(is_zero.any() for is_zero in zeros):
        return value
    ties = torch.cat(pairs), torch.cat(zeros)
    # Moving single entries would cost a matrix its exact rank.
    if not any(isinstance(block.penalty, PSDTrace | Rank) for block in direct):
        entrywise = fused_entries(value, *ties)
        limited = (x for x in direct if x.is_custom or isinstance(x.penalty, HardConstraint))
        if all(_admits(block, entrywise) for block in limited):
            return entrywise
    return fused_matrices(value, *ties)


def _admits(block: Block, value: Tensor) -> bool:
    return not block.penalty(value if block.offset is None else value + block.offset).isinf().any()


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
    return agreed if first.penalty in sets or _admits(first, agreed) else value
