"""The explicit state of a solve. Steps make new states and never change an old one."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..penalties import HardConstraint, PSDTrace, WeightedTrace
from ._plan import Plan
from ._result import Progress, Result
from ._solution import read_solution
from ._steps import Steps, within_round_off


class Iterate(NamedTuple):
    """What a warm start keeps: per term its z, its scaled multiplier, its ρ and its metric."""

    variables: dict[str, Tensor]
    terms: dict[str, tuple[Tensor, Tensor, float, Tensor | None]]
    unit: float


class Anchor(NamedTuple):
    """The iterate at the last check, against which the next one measures movement."""

    n_iter: int
    x: Tensor
    z: tuple[Tensor, ...] = ()
    u: tuple[Tensor, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A point of the iteration, from `ADMM.init` or `ADMM.step`.

    Attributes
    ----------
    n_iter : int
    converged : bool
        Whether the step that made this state met the stopping rule.
    history : tuple of Progress
        One entry per convergence check so far.
    """

    _target: Plan  # in the problem's own dtype
    _steps: Steps  # in the dtype being worked in
    _x: Tensor
    _z: tuple[Tensor, ...]
    _u: tuple[Tensor, ...]
    _memos: tuple[Any, ...]  # what each prox kept of its last call
    _fault: Tensor  # the first term whose prox was not finite, or -1
    _anchor: Anchor | None = None
    _exact_at: int = 0  # the last step whose proxes were all exact
    _finishing: bool = False  # whether the next step must be exact and in the problem's dtype
    _retry: tuple[int, float] = (0, 0.0)  # the step, or the error, of the next certificate
    _result: Result | None = None  # if this state ends a solve
    n_iter: int = 0
    converged: bool = False
    history: tuple[Progress, ...] = ()

    def __repr__(self) -> str:
        return f"State(n_iter={self.n_iter}, converged={self.converged})"

    @property
    def rho(self) -> dict[str, float]:
        """Each term's ρ."""
        return {b.name: rho for b, rho in zip(self._target.split, self._steps.rho, strict=True)}

    @property
    def variables(self) -> dict[str, Tensor]:
        """The current solution, each variable from the prox of the first term directly on it."""
        if self._result is not None:
            return self._result.variables
        return read_solution(self._target, self._x, self._z)

    @property
    def objective(self) -> float:
        """The objective at `variables`, for monitoring. It may be ``inf`` in the first steps."""
        variables, total = self.variables, 0.0
        for term in self._target.problem.terms.values():
            if type(term.penalty) in (PSDTrace, WeightedTrace):
                # Between exact steps the matrix is only nearly semidefinite.
                values = cast(PSDTrace, term.penalty)._linear_part(term.constraint(variables))
                total += float((term._weights() * values).sum())
            elif not isinstance(term.penalty, HardConstraint):
                total += float(term(variables))
        return total

    @property
    def _is_exact(self) -> bool:
        return self._steps.plan is self._target and self._exact_at == self.n_iter > 0

    @property
    def _iterate(self) -> Iterate:
        plan = self._steps.plan
        parts = zip(plan.split, self._z, self._u, self._steps.rho, strict=True)
        terms = {block.name: (z, u, rho, block.metric) for block, z, u, rho in parts}
        return Iterate(plan.unstack(self._x), terms, plan.unit)


def initial_state(target: Plan, plan: Plan, rho: float | None, warm: Iterate | None) -> State:
    """Start from the problem's rough solution, or from whatever fits of an earlier iterate."""
    x = plan.zeros()
    variables = plan.unstack(x)
    if plan.loss is not None and plan.loss.guess.shape == plan.shape:
        variables[plan.loss.variable].copy_(plan.loss.guess)
    # An iterate in quite other units would be a worse start than none.
    if warm is None or not 0.1 < warm.unit / plan.unit < 10:
        warm = Iterate({}, {}, plan.unit)
    for name, value in warm.variables.items():
        if name in variables and value.shape == plan.shape:
            variables[name].copy_(value)

    z, u, rhos = [], [], []
    for block in plan.split:
        image = block.operator.apply(x)
        kept = warm.terms.get(block.name)
        if kept is None or kept[0].shape != image.shape:
            kept = image, torch.zeros_like(image), rho or plan.curvature / block.gain**2, None
        scaled = kept[1].to(x) if kept[3] is None else kept[1].to(x) * kept[3].to(x)
        z.append(kept[0].to(x))
        u.append(scaled if block.metric is None else scaled / block.metric)
        rhos.append(kept[2])
    steps = Steps(plan, within_round_off(plan, rhos))
    return State(
        _target=target,
        _steps=steps,
        _x=steps.x_step(z, u),
        _z=tuple(z),
        _u=tuple(u),
        _memos=(None,) * len(z),
        _fault=x.new_full((), -1),
    )
