"""A problem compiled for the iteration: its matrices, weights and units, in one dtype."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from ..constraints import Variable
from ..constraints._sparse import Sparse
from ..penalties import Penalty
from ..prox._tensors import diagonal, symmetrize
from ._metric import entry_metric, typical_entry
from ._operator import Operator
from ._problem import Problem, Term
from ._x_step import MAX_MIXED, NormalEquations, Solver

# Stands in for a weight of zero, relative to the problem's units, so that no prox divides 0 by 0.
_NEGLIGIBLE = 1e-15


@dataclass(frozen=True)
class Block:
    """One term, ready to iterate on."""

    name: str
    penalty: Penalty
    matrix: Sparse  # A, over all variables and times
    operator: Operator
    weight: Tensor  # of shape (k, 1, 1)
    gain: float  # the typical length of a row of A
    variable: int | None  # which variable, if A just picks one
    is_custom: bool
    is_rescaled: bool = False


@dataclass(frozen=True)
class Plan:
    """Everything about a problem that stays fixed while iterating."""

    problem: Problem
    variables: tuple[str, ...]
    shape: tuple[int, ...]  # of one variable
    like: Tensor  # empty, with the dtype and device to work in
    unit: float  # the size of a typical diagonal entry
    metric: Tensor | None
    split: tuple[Block, ...]  # terms with their own z
    folded: tuple[Block, ...]  # quadratic terms, minimised in the x step
    equations: NormalEquations

    def to(self, dtype: torch.dtype) -> "Plan":
        """Return the same plan in another dtype, leaving the problem as it is."""
        like = self.like.to(dtype)

        def convert(block: Block) -> Block:
            penalty, operator = cast(block.penalty, like), Operator(block.matrix, like)
            return replace(block, penalty=penalty, operator=operator, weight=block.weight.to(dtype))

        metric = None if self.metric is None else self.metric.to(dtype)
        split, folded = tuple(map(convert, self.split)), tuple(map(convert, self.folded))
        return replace(self, like=like, metric=metric, split=split, folded=folded)

    def unstack(self, x: Tensor) -> dict[str, Tensor]:
        """Return views of each variable."""
        return dict(zip(self.variables, x.split(self.shape[0]), strict=True))

    def multiplier(self, block: Block, rho: float, u: Tensor) -> Tensor:
        """Return ``y``, from the scaled multiplier ``u = v - z``."""
        y = u * rho
        return y.mul_(self.metric) if block.is_rescaled and self.metric is not None else y


class Steps:
    """What depends on ρ: each prox's step, and the factorised x step."""

    def __init__(self, plan: Plan, rho: Sequence[float]) -> None:
        self.plan, self.rho = plan, tuple(rho)
        self.prox = []
        for block, value in zip(plan.split, rho, strict=True):
            step = (block.weight / value).clamp_min_(_NEGLIGIBLE * min(plan.unit, plan.unit**2))
            if block.is_rescaled and plan.metric is not None:
                is_uniform = block.weight.stride(0) == 0
                step = ((step[:1] if is_uniform else step) / plan.metric).expand(len(step), -1, -1)
            self.prox.append(step)
        # ρ has the units of 1 / x², which could overflow float32.
        self.factors = [value * plan.unit**2 for value in rho]
        factors = self.factors + [plan.unit**2] * len(plan.folded)
        self.solve: Solver = plan.equations.factorize(factors, plan.metric, plan.like)

    def x_step(self, z: Sequence[Tensor], u: Sequence[Tensor]) -> Tensor:
        """Minimise ``Σ_i ρ_i ‖A_i x - (z_i - u_i)‖² / 2`` plus the quadratic terms."""
        plan = self.plan
        rhs = plan.like.new_zeros((len(plan.variables) * plan.shape[0], *plan.shape[1:]))
        for block, factor, z_i, u_i in zip(plan.split, self.factors, z, u, strict=True):
            target = z_i - u_i
            if block.is_rescaled and plan.equations.is_mixed and plan.metric is not None:
                target.mul_(plan.metric)
            block.operator.add_adjoint(rhs, target, factor)
        return symmetrize(self.solve(rhs))


def cast(penalty: Penalty, like: Tensor) -> Penalty:
    """Return the penalty if its tensors are like this one, and a converted copy otherwise."""
    held = [*penalty.buffers(), *penalty.parameters()]
    if all(
        t.device == like.device and (t.dtype == like.dtype or not t.is_floating_point())
        for t in held
    ):
        return penalty
    # Seeding the memo converts each buffer once, instead of copying it and then converting.
    memo = {id(t): t.to(like) for t in penalty.buffers() if t.is_floating_point()}
    return copy.deepcopy(penalty, memo).to(like)


def find_guess(problem: Problem) -> tuple[str, Tensor] | None:
    """Return the first term that holds data, by name, with its rough minimiser."""
    guesses = ((name, term.penalty.guess()) for name, term in problem.terms.items())
    return next(((name, guess) for name, guess in guesses if guess is not None), None)


def _shape_and_units(problem: Problem) -> tuple[tuple[int, ...], Tensor, Tensor]:
    declared = {m.shape for m in problem.modules() if isinstance(m, Variable) and m.shape}
    found = find_guess(problem)
    if len(declared) > 1 or any(len(shape) != 3 or shape[1] != shape[2] for shape in declared):
        raise ValueError(f"All variables must share one shape (T, d, d), not {sorted(declared)}.")
    if found is not None:
        guess = found[1]
        units = diagonal(guess).mean(0).to("cpu", torch.float64)
        return next(iter(declared), tuple(guess.shape)), guess.new_empty(0), units
    if not declared:
        raise ValueError("No penalty holds data, so the size is unknown. Give a Variable a shape.")
    (shape,) = declared
    units = torch.ones(shape[1], dtype=torch.float64, device="cpu")
    return shape, next(iter(problem.terms.values())).weight.new_empty(0), units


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
        penalty=cast(term.penalty, like),
        matrix=matrix,
        operator=Operator(matrix, like),
        weight=term._weights().to(like).view(-1, 1, 1).expand(count, 1, 1),
        gain=float(matrix.values.norm()) / count**0.5 or 1.0,
        variable=variables.index(next(iter(blocks))) if is_variable else None,
        is_custom=not all(module.startswith("ltgl_torch.") for module in modules),
    )


def compile_problem(problem: Problem) -> Plan:
    """Validate a problem and lay it out for the iteration."""
    shape, like, units = _shape_and_units(problem)
    if like.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"Cannot solve in {like.dtype}. Use torch.float64 or torch.float32.")
    variables = problem.variables
    compiled = (_compile_term(n, t, variables, shape[0], like) for n, t in problem.terms.items())
    blocks = [block for block in compiled if block is not None]

    metric, can_fold = entry_metric(units), True
    if metric is not None and len(variables) * shape[0] > MAX_MIXED:
        # A long series can be rescaled only if every term is, so none may be folded.
        can_fold = not all(block.penalty.entrywise_steps for block in blocks)
        metric = None if can_fold else metric
    split, folded, grams = [], [], []
    for block in blocks:
        if can_fold and block.penalty.curvature is not None:
            folded.append(block)
        else:
            is_rescaled = metric is not None and block.penalty.entrywise_steps
            split.append(replace(block, is_rescaled=is_rescaled))
            grams.append(block.matrix.transposed() @ block.matrix)
    if not split:
        raise ValueError("Every term is quadratic, so the optimum is zero. Add a loss.")
    for block in folded:
        weights = (
            2 * (block.penalty.curvature or 0) * block.weight.flatten().to("cpu", torch.float64)
        )
        grams.append(block.matrix.transposed() @ block.matrix.scaled(weights))
    plain = [metric is not None and not block.is_rescaled for block in split + folded]
    return Plan(
        problem=problem,
        variables=variables,
        shape=shape,
        like=like,
        unit=typical_entry(units),
        metric=None if metric is None else metric.to(like),
        split=tuple(split),
        folded=tuple(folded),
        equations=NormalEquations(grams, plain, shape[0]),
    )
