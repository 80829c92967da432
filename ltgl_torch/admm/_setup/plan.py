"""A problem compiled for the iteration: its matrices, weights and units."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ...constraints._sparse import Sparse
from ...penalties import Penalty
from .._problem import Problem
from .x_step import NormalEquations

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
    offset: Tensor | None  # b, if the term is f(A x + b)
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

    given: Problem
    problem: Problem  # with sums of penalties taken apart
    variables: dict[str, int]  # and how many matrices each has
    shape: tuple[int, ...]  # of a variable that is not shared
    grid: tuple[int, ...]  # how users see its first axis: as (T,), or (subjects, T)
    like: Tensor  # empty, with the dtype and device to work in
    loss: Loss | None
    unit: float  # the size of a typical diagonal entry
    spread: float  # the largest diagonal entry over the smallest
    energy: float  # twice the loss of being one unit off in one entry; 1 for the Gaussian
    curvature: float  # of the loss, roughly: its weight times that, over unit²
    metrics: tuple[Tensor | None, Tensor | None]  # of the loss, and of the other terms
    split: tuple[Block, ...]  # terms with their own z; the loss, or else the first, leads
    folded: tuple[Block, ...]  # quadratic terms, minimised in the x step
    equations: NormalEquations
    is_convex: bool

    def unstack(self, x: Tensor) -> dict[str, Tensor]:
        """Return views of each variable."""
        return dict(zip(self.variables, x.split([*self.variables.values()]), strict=True))

    def shown(self, variables: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return variables in the shapes that users gave them."""
        return {
            name: x.unflatten(0, self.grid) if len(x) == self.shape[0] else x
            for name, x in variables.items()
        }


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
