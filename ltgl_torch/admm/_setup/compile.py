"""From a problem to its plan."""

import math
from dataclasses import replace
from functools import reduce
from itertools import accumulate
from operator import add

import torch
from torch import Tensor

from ..._runtime._devices import on_device, refuse_apple
from ...constraints import Variable
from ...constraints._base import Offset, blocks_of, grid_of
from ...constraints._sparse import Sparse
from ...penalties import Elementwise, GaussianLoss
from ...penalties._base import has_value
from ...penalties._spectral import has_subjects
from ...prox._tensors import diagonal
from .._problem import Problem, Term
from .metric import choose_metrics, typical_entry
from .plan import Block, Loss, Plan, converted
from .x_step import MAX_MIXED, normal_equations

# In multiples of the loss's curvature, and per T²: where splitting began to take fewer steps.
_STIFF = 50.0
_STIFF_PER_SQUARED_LENGTH = 0.05


def _find_loss(problem: Problem) -> Loss | None:
    for name, term in problem.terms.items():
        if (guess := term.penalty.guess()) is not None:
            own = (m for m in term.constraint.modules() if isinstance(m, Variable))
            first = min(own, key=lambda variable: variable.shared, default=None)
            return Loss(name, guess.detach(), "" if first is None else first.name)
    return None


def _sizes(problem: Problem, loss: Loss | None) -> tuple[tuple[int, ...], dict[str, int]]:
    """Return the shape of a variable that is not shared, and how many matrices each has."""
    leaves = [module for module in problem.modules() if isinstance(module, Variable)]
    declared = {m.shape for m in leaves if m.shape and not m.shared}
    if len(declared) > 1 or any(len(x) not in (3, 4) or x[-1] != x[-2] for x in declared):
        raise ValueError(
            "All variables must share one shape, (T, d, d) or (subjects, T, d, d), not "
            f"{sorted(declared)}. For one matrix at all times, use shared=True."
        )
    shape = declared.pop() if declared else None if loss is None else tuple(loss.guess.shape)
    if shape is None:
        raise ValueError("No penalty holds data, so the size is unknown. Give a Variable a shape.")
    grid = shape[:-2] if len(shape) == 4 else None
    if loss is not None and has_subjects(problem[loss.name].penalty) and not grid:
        raise ValueError("The data are subjects × times: give each Variable their shape.")
    sharing = {m.name: m.shared for m in leaves}
    for m in leaves:
        if m.shared != sharing[m.name] or (not m.shared and grid_of(m) != grid):
            raise ValueError(f"{m.name!r} needs the same shape= and shared= wherever it is used.")
        if m.shared and m.shape not in (None, shape[-2:], (1, *shape[-2:]), shape):
            raise ValueError(f"{m.name!r} has shape {m.shape}, but the matrices are {shape[-2:]}.")
    return shape, {name: 1 if one else math.prod(shape[:-2]) for name, one in sharing.items()}


def _compile_term(
    name: str, term: Term, variables: dict[str, int], shape: tuple[int, ...], like: Tensor
) -> Block | None:
    blocks = blocks_of(term.constraint, shape[0])
    if not (count := next(iter(blocks.values())).shape[0]):
        return None
    starts = dict(zip(variables, accumulate(variables.values(), initial=0), strict=False))
    matrix = reduce(
        add,
        (
            Sparse(x.rows, x.columns + starts[key], x.values, (count, sum(variables.values())))
            for key, x in blocks.items()
        ),
    )
    if term.weight.ndim and len(term.weight) != count:
        raise ValueError(f"Term {name!r} has {len(term.weight)} weights for {count} matrices.")
    if not (term.weight >= 0).all():
        raise ValueError(f"The weight of term {name!r} has become negative or NaN.")
    offset, inner = None, term.constraint
    if any(isinstance(module, Offset) for module in inner.modules()):
        offset = inner({key: like.new_zeros(n, *shape[1:]) for key, n in variables.items()})
    inner = inner.operand if isinstance(inner, Offset) else inner
    block = Block(
        name=name,
        penalty=converted(term.penalty, like),
        matrix=matrix,
        weight=term._weights().to(like).view(-1, 1, 1).expand(count, 1, 1),
        gain=float(matrix.values.norm()) / count**0.5 or 1.0,
        variable=list(variables).index(inner.name) if isinstance(inner, Variable) else None,
        is_custom=any(map(is_users, term.penalty.modules())),
        offset=offset,
    )
    _check_shapes(block, (count, *shape[1:]))
    return block


def is_users(module: torch.nn.Module) -> bool:
    return isinstance(module, Elementwise) or not type(module).__module__.startswith("ltgl_torch.")


def _check_shapes(block: Block, shape: tuple[int, ...]) -> None:
    """Refuse a penalty that was made for another size."""
    start = f"Term {block.name!r} is a stack of shape {shape}, but {type(block.penalty).__name__}"
    for name, held in () if block.is_custom else block.penalty.state_dict().items():
        if held.ndim > 1 and held.is_floating_point() and held.shape != shape[-held.ndim :]:
            raise ValueError(f"{start} has {name} of shape {tuple(held.shape)}.")
        if held.ndim == 1 and len(held) not in (1, shape[0] - 1):
            raise ValueError(f"{start} has {len(held)} {name} weights.")
    if block.is_custom and any(x.ndim for x in block.penalty.state_dict().values()):
        try:
            block.penalty(block.weight.new_zeros(shape))
        except RuntimeError as error:
            raise ValueError(f"{start} fails on that: {error}") from error


def _energy(block: Block, loss: Loss | None) -> float:
    """Return the loss's second derivative along its guess, per variable and time."""
    if loss is None or isinstance(block.penalty, GaussianLoss):
        return 1.0
    low, middle, high = (float(block.penalty(loss.guess * k).mean()) for k in (0.9, 1.0, 1.1))
    bend = (low - 2 * middle + high) / 0.1**2 / loss.guess.shape[-1]
    return bend if 1e-6 * abs(middle) < bend < math.inf else 1.0


def _is_foldable(block: Block, curvature: float, length: int) -> bool:
    """Tell whether a term is quadratic, and not so stiff that it would slow the others down.

    A stiff folded term pins x, and the other multipliers then creep. A split one spreads over
    the series only step by step, so folding stays the better choice in a long one.
    """
    if block.penalty.curvature is None or block.offset is not None:
        return False
    stiffness = block.penalty.curvature * float(block.weight.mean()) * block.gain**2 / curvature
    return stiffness <= max(_STIFF, _STIFF_PER_SQUARED_LENGTH * length**2)


def _gram(block: Block, is_folded: bool) -> Sparse:
    if not is_folded:
        return block.matrix.transposed() @ block.matrix
    weights = block.weight.flatten().cpu().double() * (2 * (block.penalty.curvature or 0))
    return block.matrix.transposed() @ block.matrix.scaled(weights)


def compile_problem(given: Problem) -> Plan:
    """Validate a problem and lay it out for the iteration."""
    problem = given._expanded()
    loss = _find_loss(problem)
    declared, variables = _sizes(problem, loss)
    shape, count = (math.prod(declared[:-2]), *declared[-2:]), sum(variables.values())
    leader = next(iter(problem.terms)) if loss is None else loss.name
    like = (problem[leader].weight if loss is None else loss.guess).new_empty(0)
    refuse_apple(like.device)
    problem = on_device(problem, like.device)
    terms = problem.terms
    if like.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"Cannot solve in {like.dtype}. Use torch.float64 or torch.float32.")
    units = (like.new_ones(1) if loss is None else diagonal(loss.guess).mean(0)).cpu().double()
    names = sorted(terms, key=lambda name: name != leader)
    compiled = (_compile_term(name, terms[name], variables, shape, like) for name in names)
    blocks = [block for block in compiled if block is not None]

    first, rest = None, None
    if blocks and blocks[0].penalty.entrywise_steps:
        all_entrywise = all(block.penalty.entrywise_steps for block in blocks)
        first, rest = choose_metrics(units, count <= MAX_MIXED, all_entrywise)
    metrics = (None if first is None else first.to(like), None if rest is None else rest.to(like))
    unit, energy = typical_entry(units), _energy(blocks[0], loss) if blocks else 1.0
    curvature = (float(terms[leader].weight.mean()) or 1.0) * energy / unit**2
    # A folded term has no metric, so it can join only other terms that have none.
    folded = [b for b in blocks if rest is None and _is_foldable(b, curvature, shape[0])]
    unfolded = [b for b in blocks if b not in folded]
    if not unfolded:
        raise ValueError("Every term is quadratic, so the optimum is zero. Add a loss.")
    split = [replace(block, metric=metrics[i > 0]) for i, block in enumerate(unfolded)]
    grams = [_gram(block, False) for block in split] + [_gram(block, True) for block in folded]
    return Plan(
        given=given,
        problem=problem,
        variables=variables,
        shape=shape,
        grid=declared[:-2],
        like=like,
        loss=loss,
        unit=unit,
        spread=float(units.max() / units.min()),
        energy=energy,
        curvature=curvature,
        metrics=metrics,
        split=tuple(split),
        folded=tuple(folded),
        is_convex=all(block.penalty.convex and has_value(block.penalty) for block in blocks),
        equations=normal_equations(tuple(grams), min(variables.values()), first is not rest),
    )
