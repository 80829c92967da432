"""The iteration: two-block ADMM on ``Σ_i f_i(A_i x)``, for a batch of problems."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ._setup.batch import Batch
from ._setup.linear import LinearStep, x_step


class Point(NamedTuple):
    """An iterate, term by term. Every tensor is (problems, matrices, d, d), and is never changed.

    ``z`` is the prox at ``v``, so the term's multiplier is ``y = ρ (v - z)``.
    """

    v: Sequence[Tensor]
    z: Sequence[Tensor]


def iterate(
    batch: Batch,
    linear: LinearStep,
    point: Point,
    proxes: Sequence[Callable[[Tensor], Tensor]],
    r: float,
    x: Tensor | None = None,
) -> Point:
    """Take one step, with relaxation ``r``. ``x`` is the point's x step, if that is at hand."""
    x = x_step(batch, linear, *point) if x is None else x
    operators = (block.operator for block in batch.split)
    vs = [A.add(v.sub(z, alpha=r), x, r) for A, v, z in zip(operators, *point, strict=True)]
    return Point(vs, [prox(v) for prox, v in zip(proxes, vs, strict=True)])
