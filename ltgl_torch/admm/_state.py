"""The explicit state of a solve. Steps make new states and never change an old one."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..penalties import HardConstraint
from ..prox._tensors import symmetrize
from ._plan import Plan, Steps, find_guess
from ._result import Progress


class Iterate(NamedTuple):
    """What a warm start keeps: per term its z, its scaled multiplier, its ρ and its metric."""

    variables: dict[str, Tensor]
    terms: dict[str, tuple[Tensor, Tensor, float, Tensor | None]]


class Anchor(NamedTuple):
    """The z, u and ρ of the last tuning, against which the next one measures movement."""

    z: tuple[Tensor, ...]
    u: tuple[Tensor, ...]
    rho: tuple[float, ...]


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A point of the iteration, from `ADMM.init` or `ADMM.step`.

    Attributes
    ----------
    n_iter : int
    converged : bool
        Whether the step that made this state met the tolerance.
    history : tuple of Progress
        One entry per convergence check so far.
    """

    _target: Plan  # in the problem's own dtype
    _steps: Steps  # in the dtype being worked in
    _x: Tensor
    _z: tuple[Tensor, ...]
    _u: tuple[Tensor, ...]
    _memos: tuple[Any, ...]
    _fault: Tensor  # the first term whose prox was not finite, or -1
    _anchor: Anchor | None = None
    _exact_at: tuple[int, ...] = ()  # when each term's prox was last exact
    _finishing: bool = False  # whether the next step must be exact and in the problem's dtype
    n_iter: int = 0
    converged: bool = False
    history: tuple[Progress, ...] = field(default=())

    def __repr__(self) -> str:
        return f"State(n_iter={self.n_iter}, converged={self.converged})"

    @property
    def rho(self) -> dict[str, float]:
        """Each term's ρ."""
        return {b.name: rho for b, rho in zip(self._target.split, self._steps.rho, strict=True)}

    @property
    def variables(self) -> dict[str, Tensor]:
        """The current solution, each variable from the prox of the first term directly on it."""
        plan = self._target
        solution = {}
        for index, (name, x) in enumerate(plan.unstack(self._x).items()):
            own = [(b, z) for b, z in zip(plan.split, self._z, strict=True) if b.variable == index]
            value = (own[0][1] if own else x).to(plan.like)
            for block, _ in own[1:]:
                if isinstance(block.penalty, HardConstraint):
                    projected = block.penalty.project(value)
                    # Enforce it exactly, unless that would leave the first term's domain.
                    value = projected.where(own[0][0].penalty(projected).isfinite().all(), value)
            solution[name] = symmetrize(value)
        return solution

    def _iterate(self) -> Iterate:
        plan = self._steps.plan
        parts = zip(plan.split, self._z, self._u, self._steps.rho, strict=True)
        terms = {
            b.name: (z, u, rho, plan.metric if b.is_rescaled else None) for b, z, u, rho in parts
        }
        return Iterate(plan.unstack(self._x), terms)


def initial_state(target: Plan, plan: Plan, rho: float | None, warm: Iterate | None) -> State:
    """Start from the problem's rough solution, or from whatever fits of an earlier iterate."""
    x = plan.like.new_zeros((len(plan.variables) * plan.shape[0], *plan.shape[1:]))
    variables = plan.unstack(x)
    if (found := find_guess(plan.problem)) is not None and found[1].shape == plan.shape:
        leading = next(iter(plan.problem[found[0]].constraint._blocks(plan.shape[0])))
        variables[leading].copy_(found[1])
    earlier = warm or Iterate({}, {})
    for name, value in earlier.variables.items():
        if name in variables and value.shape == plan.shape:
            variables[name].copy_(value)

    # The loss curves like its weight over x², whatever the units.
    loss = next((b for b in plan.split if found is not None and b.name == found[0]), None)
    natural = (1.0 if loss is None else float(loss.weight.mean()) or 1.0) / plan.unit**2
    z, u, rhos = [], [], []
    for block in plan.split:
        image = block.operator.apply(x)
        kept = earlier.terms.get(block.name)
        if kept is None or kept[0].shape != image.shape:
            kept = image, torch.zeros_like(image), rho or natural / block.gain**2, None
        scaled = kept[1].to(x) if kept[3] is None else kept[1].to(x) * kept[3].to(x)
        z.append(kept[0].to(x))
        u.append(scaled / plan.metric if block.is_rescaled and plan.metric is not None else scaled)
        rhos.append(kept[2])
    steps = Steps(plan, rhos)
    return State(
        _target=target,
        _steps=steps,
        _x=steps.x_step(z, u),
        _z=tuple(z),
        _u=tuple(u),
        _memos=(None,) * len(z),
        _fault=x.new_full((), -1),
        _exact_at=(0,) * len(z),
    )
