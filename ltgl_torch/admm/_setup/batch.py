"""Plans of one structure side by side, in the dtype being worked in."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import torch
from torch import Tensor

from ...penalties import LocalProx, Penalty
from ...prox._tensors import symmetrize
from .operator import Operator
from .plan import Block, Plan, converted
from .x_step import factorize

Hints = Sequence[Tensor | None]  # one for each problem


def structure(plan: Plan) -> Hashable:
    """Return what plans must share to be stepped together."""
    terms = tuple((b.name, b.matrix, b.metric is None, b.offset is None) for b in plan.split)
    return plan.shape, plan.like.dtype, plan.like.device, plan.is_convex, terms, plan.equations.key


def stacked(parts: Sequence[Tensor | None], like: Tensor) -> Tensor | None:
    """Return each problem's (d, d) or (k, d, d) part as (problems, 1 or k, d, d)."""
    given = [part for part in parts if part is not None]
    return torch.stack([x.view(-1, *x.shape[-2:]) for x in given]).to(like) if given else None


class Terms:
    """One term of every problem."""

    def __init__(self, blocks: Sequence[Block], like: Tensor) -> None:
        self.blocks = blocks
        self.metric = stacked([block.metric for block in blocks], like)
        penalties = [block.penalty for block in blocks]
        joint = _joined(penalties, len(blocks[0].weight), like)
        self.penalties = [converted(p, like) for p in penalties] if joint is None else [joint]
        # Whether a custom prox has turned finite input into NaN. It is read only after an overflow.
        self.is_faulty = like.new_zeros(len(blocks), dtype=torch.bool)

    def local_prox(
        self, v: Tensor, steps: Tensor, hints: Hints, accuracy: float | None
    ) -> tuple[Tensor, Callable[[Tensor], Tensor], Hints]:
        """Return the prox, its stand-in and new hints. Without an accuracy, both are `prox`."""
        count, nears, values = len(self.penalties), [], []
        if count < len(hints):
            given = [hint for hint in hints if hint is not None]
            hints = [_cat(given) if len(given) == len(hints) else None]
        found: list[Tensor | None] = []
        for number, penalty in enumerate(self.penalties):
            part, step = (x.flatten(0, 1).chunk(count)[number] for x in (v, steps))
            part = part.clone() if self.blocks[number].is_custom else part
            if accuracy is None:
                local = LocalProx(penalty.prox(part, step), partial(penalty.prox, step=step))
            else:
                local = penalty.local_prox(part, step, hints[number], accuracy)
            nears.append(local.near)
            values.append(local.value)
            copies = len(v) // count
            found += [None] * copies if local.hint is None else local.hint.chunk(copies)
        return self._checked(v, values), partial(self._near, nears), found

    def _near(self, nears: Sequence[Callable[[Tensor], Tensor]], v: Tensor) -> Tensor:
        parts = zip(self.blocks, nears, v.flatten(0, 1).chunk(len(nears)), strict=False)
        # A custom prox may overwrite its input.
        return self._checked(v, [near(x.clone() if b.is_custom else x) for b, near, x in parts])

    def _checked(self, v: Tensor, values: list[Tensor]) -> Tensor:
        if not any(block.is_custom for block in self.blocks):
            return _cat(values).reshape(v.shape)
        shape = len(v) * v.shape[1] // len(values), *v.shape[2:]
        checked = [block.checked(z, shape) for block, z in zip(self.blocks, values, strict=False)]
        z = _cat(checked).to(v).reshape(v.shape)
        self.is_faulty |= v.sum((1, 2, 3)).isfinite() & ~z.sum((1, 2, 3)).isfinite()
        return z


def _cat(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _joined(penalties: Sequence[Penalty], count: int, like: Tensor) -> Penalty | None:
    """Return one penalty for all problems' matrices, if they differ only in floating buffers."""

    def settings(penalty: Penalty) -> list[object]:
        modules = list(penalty.modules())
        public = ({k: x for k, x in vars(m).items() if k[0] != "_"} for m in modules)
        return [*map(type, modules), *public]

    first, *others = penalties
    if not (others and first.stackable and not list(first.parameters())):
        return None
    if any(settings(other) != settings(first) for other in others):
        return None
    buffers = {}
    for own in zip(*(penalty.buffers() for penalty in penalties), strict=True):
        if own[0].ndim == 3 or not all(torch.equal(own[0], other) for other in own):
            parts = torch.broadcast_tensors(like.new_empty(count, 1, 1), *own)[1:]
            buffers[id(own[0])] = torch.cat([part.to(like) for part in parts])
    return converted(first, like, buffers)


class Batch:
    """Everything about some problems that stays fixed while iterating."""

    def __init__(self, plans: Sequence[Plan], dtype: torch.dtype) -> None:
        self.plans, self.like = plans, plans[0].like.to(dtype)
        self.terms = [Terms(x, self.like) for x in zip(*(p.split for p in plans), strict=True)]
        self.operators = [
            Operator(
                x.blocks[0].matrix, self.like, stacked([b.offset for b in x.blocks], self.like)
            )
            for x in self.terms
        ]
        self.metrics = [stacked([plan.metrics[i] for plan in plans], self.like) for i in (0, 1)]
        self.keeps_symmetry = all(b.penalty.keeps_symmetry for p in plans for b in p.split)
        self.grams = torch.stack([plan.equations.grams for plan in plans])


class Mixing:
    """A batch at one setting of the step sizes: each prox's step, and the factorised x step."""

    def __init__(self, batch: Batch, rho: Sequence[Sequence[float]]) -> None:
        self.batch, self.rho, self.operators = batch, rho, batch.operators
        plans, equations = batch.plans, batch.plans[0].equations
        # ρ is of the order of the loss's curvature, which could overflow float32.
        factors = batch.grams.new_tensor(
            [
                [value * plan.unit**2 / plan.energy for value in (*own, *[1.0] * len(plan.folded))]
                for plan, own in zip(plans, rho, strict=True)
            ]
        )
        self.solve = factorize(batch.grams, factors, equations, batch.metrics, batch.like)
        self.factors = factors.T.to(batch.like)[: len(batch.terms), :, None, None, None].unbind()
        self.weights = [
            factor * terms.metric if equations.is_mixed and terms.metric is not None else factor
            for factor, terms in zip(self.factors, batch.terms, strict=True)
        ]
        self.shape = len(plans), sum(plans[0].variables.values()), *plans[0].shape[1:]

    def steps(self, term: int) -> Tensor:
        """Return the steps of a term's prox, as (problems, matrices, 1 or d, 1 or d)."""
        own = zip(self.batch.plans, self.batch.terms[term].blocks, self.rho, strict=True)
        steps = [
            block.step(rho[term], plan.unit, self.batch.like)[None] for plan, block, rho in own
        ]
        return _cat(steps)

    def x_step(self, vs: Sequence[Tensor], zs: Sequence[Tensor]) -> Tensor:
        """Minimise ``Σ_i ρ_i ‖A_i x + b_i - (2 z_i - v_i)‖² / 2`` plus the quadratic terms."""
        total = self.batch.like.new_zeros(self.shape)
        for A, weight, v, z in zip(self.operators, self.weights, vs, zs, strict=True):
            target = v.lerp(z, 2)
            A.add_adjoint(total, target if A.offset is None else target.sub_(A.offset), weight)
            del target
        # Rebinding frees each stack as soon as the next exists.
        total = self.solve(total)
        return total if self.batch.keeps_symmetry else symmetrize(total)
