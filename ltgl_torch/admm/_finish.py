"""From a state to a result: a solution inside the objective's domain, and its certificate."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..prox._tensors import diagonal
from ._certificate import Bound, can_close, gap_unit, lower_bound
from ._plan import Plan
from ._result import Result, Status
from ._solution import read_solution
from ._state import State

# An unbounded solve comes to rest near 1 / sqrt(eps) times the guess.
_RUNAWAY = 1e6
# The gap is of second order in the error of a smooth part, and blind to a term of small weight.
# So those have bounds of their own.
_ERROR_PER_TOL = 10
_SHRINKAGE_PER_TOL = 100
_MISFIT_ROUND_OFF = 1e-10
# Edges and eigenvalues that a far tighter solve removed were up to 1.5 times the last error.
_NOISE_PER_ERROR = 2.0


def make_result(state: State, status: Status, error: float = 0.0) -> tuple[Result, Bound]:
    """Read the solution off a state, dropping what is below ``error``.

    A solution whose parts do not yet agree well enough to give a finite objective is repaired,
    and does not count as converged.
    """
    plan = state._target
    variables = read_solution(plan, state._x, state._z, error)
    objective = _objective(plan, variables)
    if not math.isfinite(objective):
        status = Status.MAX_ITER if status is Status.CONVERGED else status
        _move_into_domain(plan, variables)
        objective = _objective(plan, variables)
    bound = lower_bound(state, variables) if math.isfinite(objective) else Bound()
    gap = max(objective - bound.value, 0.0)
    has_ended = status in (Status.CONVERGED, Status.MAX_ITER)
    if has_ended and gap == math.inf and _has_run_away(plan, variables):
        status = Status.UNBOUNDED
    result = Result(variables, status, state.n_iter, objective, gap, state.history, state._iterate)
    return result, bound


def certify(state: State, tol: float, gap_tol: float | None) -> tuple[Result, float]:
    """Return the result of a state with small residuals, and its error over the error allowed."""
    plan = state._target
    # The residuals swing, so the last alone may flatter.
    error = min(tol, max(progress.error for progress in state.history[-3:]))
    result, bound = make_result(state, Status.CONVERGED, _NOISE_PER_ERROR * error)
    if not result.converged:
        return result, math.inf
    excess = result.duality_gap / gap_tol / max(1, abs(result.objective)) if gap_tol else 0.0
    if not (unit := gap_unit(plan)):
        return result, excess
    # The gap magnifies the iterate's round-off.
    tol = max(tol, torch.finfo(plan.like.dtype).eps ** 0.5)
    if _excess(result, bound, unit, tol) > 1 and not can_close(plan):
        bound = lower_bound(state, result.variables, is_estimate=True)
        if not gap_tol and result.duality_gap > unit * tol:
            result = replace(result, duality_gap=math.inf)
    return result, max(excess, _excess(result, bound, unit, tol))


def _excess(result: Result, bound: Bound, unit: float, tol: float) -> float:
    error = math.sqrt(2 * max(bound.misfit / unit - _MISFIT_ROUND_OFF, 0))
    gap = (result.objective - bound.value) / unit
    return max(gap, error / _ERROR_PER_TOL, bound.shrinkage / _SHRINKAGE_PER_TOL) / tol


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
