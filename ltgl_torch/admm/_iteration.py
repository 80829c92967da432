"""The iteration: two-block ADMM on ``Σ_i f_i(A_i x)``, for a batch of problems."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ._setup.batch import Mixing


class Point(NamedTuple):
    """An iterate, term by term. Every tensor is (problems, matrices, d, d), and is never changed.

    ``z`` is the prox at ``v``, so the term's multiplier is ``y = ρ (v - z)``.
    """

    v: Sequence[Tensor]
    z: Sequence[Tensor]


def iterate(
    point: Point,
    proxes: Sequence[Callable[[Tensor], Tensor]],
    mixing: Mixing,
    r: float,
    x: Tensor | None = None,
) -> Point:
    """Take one step, with relaxation ``r``. ``x`` is the point's x step, if that is at hand."""
    x = mixing.x_step(*point) if x is None else x
    vs = [A.add(v.sub(z, alpha=r), x, r) for A, v, z in zip(mixing.operators, *point, strict=True)]
    return Point(vs, [prox(v) for prox, v in zip(proxes, vs, strict=True)])
