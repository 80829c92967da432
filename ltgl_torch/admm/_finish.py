"""From a state to a result: a solution inside the objective's domain, and its certificate."""

import math

from torch import Tensor

from ..prox._tensors import diagonal
from ._certificate import lower_bound
from ._plan import Plan
from ._result import Result, Status
from ._state import State

# An unbounded solve comes to rest near 1 / sqrt(eps) times the guess.
_RUNAWAY = 1e6


def make_result(state: State, status: Status) -> Result:
    """Read the solution off a state.

    A solution whose parts do not yet agree well enough to give a finite objective is repaired,
    and does not count as converged.
    """
    plan, variables = state._target, state.variables
    objective = _objective(plan, variables)
    if not math.isfinite(objective):
        status = Status.MAX_ITER if status is Status.CONVERGED else status
        _move_into_domain(plan, variables)
        objective = _objective(plan, variables)
    gap = max(objective - lower_bound(state), 0.0) if math.isfinite(objective) else math.inf
    if status is Status.CONVERGED and gap == math.inf and _has_run_away(plan, variables):
        status = Status.UNBOUNDED
    return Result(variables, status, state.n_iter, objective, gap, state.history, state._iterate)


def _objective(plan: Plan, variables: dict[str, Tensor]) -> float:
    return float(plan.problem(variables))


def _has_run_away(plan: Plan, variables: dict[str, Tensor]) -> bool:
    if plan.loss is None or plan.loss.guess.shape != plan.shape:
        return False
    return bool(
        (diagonal(variables[plan.loss.variable]) > _RUNAWAY * diagonal(plan.loss.guess)).any()
    )


def _move_into_domain(plan: Plan, variables: dict[str, Tensor]) -> None:
    """Add to the loss's leading variable a little more of the guess than makes the loss finite."""
    if plan.loss is None or plan.loss.guess.shape != plan.shape:
        return
    term, guess, leading = plan.problem[plan.loss.name], plan.loss.guess, plan.loss.variable
    for exponent in range(-12, 40):
        outside = ~term.penalty(term.constraint(variables)).isfinite()
        if not outside.any():
            return
        variables[leading] = variables[leading] + 2.0**exponent * outside.view(-1, 1, 1) * guess
