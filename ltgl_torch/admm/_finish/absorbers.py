"""The terms whose multipliers the certificate solves for, one for each variable."""

import torch
from torch import Tensor

from ...constraints._sparse import Sparse, remembered
from ...penalties import Penalty
from .._setup.plan import Block, Plan
from .._setup.x_step import across_variables


def has_conjugate(block: Block) -> bool:
    return type(block.penalty).conjugate_value is not Penalty.conjugate_value


def is_certified(plan: Plan) -> bool:
    """Tell whether a certificate will judge the solution."""
    return plan.loss is not None and plan.is_convex and has_conjugate(plan.split[0])


def choose_absorbers(plan: Plan, with_zeros: bool) -> tuple[list[Block | None], list[Tensor]]:
    """Return terms with a known conjugate, or None where one is lacking.

    Also return each one's share of a remainder, as a matrix over the variables or, if some are
    shared, over all their matrices. ``with_zeros`` admits terms that leave a direction unpriced.
    """
    able = [b for b in plan.split if has_conjugate(b) and (with_zeros or b.weight.all())]
    lengths = tuple(plan.variables.values())
    places, shares = _independent(tuple(block.matrix for block in able), lengths)
    if with_zeros and places[-1] >= len(able):
        identity = torch.diag_embed(plan.like.new_ones(1, plan.shape[-1]))
        norms = (block for block in plan.split if block.penalty.is_norm)
        # One that spares the diagonal can take up no remainder there.
        able += sorted(norms, key=lambda b: not b.penalty(b.weight * identity).all())
        places, shares = _independent(tuple(block.matrix for block in able), lengths)
    return [able[place] if place < len(able) else None for place in places], shares


@remembered
def _independent(
    matrices: tuple[Sparse, ...], lengths: tuple[int, ...]
) -> tuple[list[int], list[Tensor]]:
    unit = min(lengths)
    identity = torch.eye(sum(lengths) // unit, dtype=torch.float64, device="cpu")
    sizes = [length // unit for length in lengths]
    candidates = [across_variables(matrix, unit) for matrix in matrices]
    places, chosen = [], list[Tensor]()
    for place, rows in enumerate([*candidates, *identity.split(sizes)]):
        if rows is not None and len(rows) in sizes:
            extended = torch.cat([*chosen, rows])
            if torch.linalg.matrix_rank(extended) == len(extended):
                places.append(place)
                chosen.append(rows)
    square = torch.cat(chosen)
    if len(square) < len(identity):
        return _independent((), lengths)
    return places, list(torch.linalg.inv(square.T).split([*map(len, chosen)]))
