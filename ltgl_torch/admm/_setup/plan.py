"""A problem compiled for the iteration: its matrices, weights and units."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from ...constraints import Variable
from ...constraints._interface import Sparse
from ...penalties import Penalty
from ...prox._interface import diagonal
from .._problem import Problem, Term
from .metric import choose_metrics, typical_entry
from .x_step import MAX_MIXED, NormalEquations

# In multiples of the loss's curvature, and per T²: where splitting began to take fewer steps.
_STIFF = 50.0
_STIFF_PER_SQUARED_LENGTH = 0.05
# Stands in for a step of zero, relative to the problem's units, so that no prox divides 0 by 0.
_NEGLIGIBLE = 1e-15


@dataclass(frozen=True, eq=False)
class Block:
    """One term, ready to iterate on."""

    name: str
    penalty: Penalty
    matrix: Sparse  # A, over all variables and times
    weight: Tensor  # of shape (k, 1, 1)
    gain: float  # the typical length of a row of A
    variable: int | None  # which variable, if A just picks one
    is_custom: bool
    metric: Tensor | None = None  # multiplies ρ, entry by entry

    def step(self, rho: float, unit: float, like: Tensor) -> Tensor:
        """Return the prox's step. One that is the same at all times takes one matrix of memory."""
        weight = self.weight[:1] if self.weight.stride(0) == 0 else self.weight
        step = (weight / rho).clamp_min_(_NEGLIGIBLE * min(unit, unit**2))
        step = step if self.metric is None else step / self.metric
        return step.to(like).expand(len(self.weight), -1, -1)

    def checked(self, z: object, shape: Sequence[int]) -> Tensor:
        """Return what the prox did, if that is a stack of the right shape."""
        if not isinstance(z, Tensor) or z.shape != shape:
            found = f"shape {tuple(z.shape)}" if isinstance(z, Tensor) else type(z).__name__
            raise self.fault(f"{found}, not shape {tuple(shape)}")
        return z

    def fault(self, output: str) -> ValueError:
        return ValueError(
            f"Term {self.name!r}: {type(self.penalty).__name__}.prox returned {output}. "
            "Run check_penalty on it."
        )


@dataclass(frozen=True)
class Loss:
    """The first term that holds data."""

    name: str
    guess: Tensor
    variable: str  # the first in its constraint


@dataclass(frozen=True)
class Plan:
    """Everything about a problem that stays fixed while iterating."""

    problem: Problem
    variables: tuple[str, ...]
    shape: tuple[int, ...]  # of one variable
    like: Tensor  # empty, with the dtype and device to work in
    loss: Loss | None
    unit: float  # the size of a typical diagonal entry
    spread: float  # the largest diagonal entry over the smallest
    curvature: float  # of the loss, roughly: its weight over unit²
    metrics: tuple[Tensor | None, Tensor | None]  # of the loss, and of the other terms
    split: tuple[Block, ...]  # terms with their own z; the loss, or else the first, leads
    folded: tuple[Block, ...]  # quadratic terms, minimised in the x step
    equations: NormalEquations
    is_convex: bool

    def unstack(self, x: Tensor) -> dict[str, Tensor]:
        """Return views of each variable."""
        return dict(zip(self.variables, x.split(self.shape[0]), strict=True))


def converted(penalty: Penalty, like: Tensor, buffers: dict[int, Tensor] | None = None) -> Penalty:
    """Return the penalty, or a copy whose tensors are like this one. ``buffers`` replace some."""
    held = [*penalty.buffers(), *penalty.parameters()]
    floating = [tensor for tensor in held if tensor.is_floating_point()]
    is_placed = all(t.device == like.device for t in held)
    if not buffers and is_placed and all(t.dtype == like.dtype for t in floating):
        return penalty
    # Seeding the memo converts each buffer once, instead of copying it and then converting.
    memo = dict(buffers or {})
    memo |= {
        id(t): t.to(like) for t in penalty.buffers() if t.is_floating_point() and id(t) not in memo
    }
    return copy.deepcopy(penalty, memo).to(like)


def _find_loss(problem: Problem) -> Loss | None:
    for name, term in problem.terms.items():
        if (guess := term.penalty.guess()) is not None:
            variables = (m.name for m in term.constraint.modules() if isinstance(m, Variable))
            return Loss(name, guess, next(variables, ""))
    return None


def _shape(problem: Problem, loss: Loss | None) -> tuple[int, ...]:
    declared = {m.shape for m in problem.modules() if isinstance(m, Variable) and m.shape}
    if len(declared) > 1 or any(len(shape) != 3 or shape[1] != shape[2] for shape in declared):
        raise ValueError(f"All variables must share one shape (T, d, d), not {sorted(declared)}.")
    if declared:
        return declared.pop()
    if loss is None:
        raise ValueError("No penalty holds data, so the size is unknown. Give a Variable a shape.")
    return tuple(loss.guess.shape)


def _compile_term(
    name: str, term: Term, variables: tuple[str, ...], length: int, like: Tensor
) -> Block | None:
    blocks = term.constraint._blocks(length)
    count = next(iter(blocks.values())).shape[0]
    if not count:
        return None
    shape = count, len(variables) * length
    placed = (
        Sparse(part.rows, part.columns + variables.index(variable) * length, part.values, shape)
        for variable, part in blocks.items()
    )
    matrix = reduce(add, placed)
    if term.weight.ndim and len(term.weight) != count:
        raise ValueError(f"Term {name!r} has {len(term.weight)} weights for {count} matrices.")
    is_variable = isinstance(term.constraint, Variable)
    modules = (type(module).__module__ for module in term.penalty.modules())
    return Block(
        name=name,
        penalty=converted(term.penalty, like),
        matrix=matrix,
        weight=term._weights().to(like).view(-1, 1, 1).expand(count, 1, 1),
        gain=float(matrix.values.norm()) / count**0.5 or 1.0,
        variable=variables.index(next(iter(blocks))) if is_variable else None,
        is_custom=not all(module.startswith("ltgl_torch.") for module in modules),
    )


def _is_foldable(block: Block, curvature: float, length: int) -> bool:
    """Tell whether a term is quadratic, and not so stiff that it would slow the others down.

    A stiff folded term pins x, and the other multipliers then creep. A split one spreads over
    the series only step by step, so folding stays the better choice in a long one.
    """
    if block.penalty.curvature is None:
        return False
    stiffness = block.penalty.curvature * float(block.weight.mean()) * block.gain**2 / curvature
    return stiffness <= max(_STIFF, _STIFF_PER_SQUARED_LENGTH * length**2)


def _gram(block: Block, is_folded: bool) -> Sparse:
    if not is_folded:
        return block.matrix.transposed() @ block.matrix
    weights = block.weight.flatten().to("cpu", torch.float64) * (2 * (block.penalty.curvature or 0))
    return block.matrix.transposed() @ block.matrix.scaled(weights)


def compile_problem(problem: Problem) -> Plan:
    """Validate a problem and lay it out for the iteration."""
    loss, variables = _find_loss(problem), problem.variables
    shape = _shape(problem, loss)
    leader = next(iter(problem.terms)) if loss is None else loss.name
    like = (problem[leader].weight if loss is None else loss.guess).new_empty(0)
    if like.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"Cannot solve in {like.dtype}. Use torch.float64 or torch.float32.")
    units = (like.new_ones(1) if loss is None else diagonal(loss.guess).mean(0)).cpu().double()
    names = sorted(problem.terms, key=lambda name: name != leader)
    compiled = (_compile_term(name, problem[name], variables, shape[0], like) for name in names)
    blocks = [block for block in compiled if block is not None]

    first, rest = None, None
    if blocks and blocks[0].penalty.entrywise_steps:
        all_entrywise = all(block.penalty.entrywise_steps for block in blocks)
        first, rest = choose_metrics(units, len(variables) * shape[0] <= MAX_MIXED, all_entrywise)
    metrics = (None if first is None else first.to(like), None if rest is None else rest.to(like))
    unit = typical_entry(units)
    curvature = (float(problem[leader].weight.mean()) or 1.0) / unit**2
    # A folded term has no metric, so it can join only other terms that have none.
    folded = [b for b in blocks if rest is None and _is_foldable(b, curvature, shape[0])]
    unfolded = [b for b in blocks if b not in folded]
    if not unfolded:
        raise ValueError("Every term is quadratic, so the optimum is zero. Add a loss.")
    split = [replace(block, metric=metrics[i > 0]) for i, block in enumerate(unfolded)]
    grams = [_gram(block, False) for block in split] + [_gram(block, True) for block in folded]
    return Plan(
        problem=problem,
        variables=variables,
        shape=shape,
        like=like,
        loss=loss,
        unit=unit,
        spread=float(units.max() / units.min()),
        curvature=curvature,
        metrics=metrics,
        split=tuple(split),
        folded=tuple(folded),
        is_convex=all(block.penalty.convex for block in blocks),
        equations=NormalEquations(grams, shape[0], first is not rest),
    )
