"""A result: a solution inside the objective's domain, and its certificate."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...penalties import HardConstraint
from ...penalties._base import has_value
from ...prox._tensors import diagonal
from .._result import Result, Status
from .._setup.plan import Plan
from .absorbers import is_certified
from .certificate import Bound, can_close, estimated_bound, lower_bounds
from .solution import Last, read_solution

# An unbounded solve comes to rest near 1 / sqrt(eps) times the guess.
_RUNAWAY = 1e6
# The gap is of second order in the error of a smooth part, and blind to a term of small weight.
# So those have bounds of their own.
_ERROR_PER_TOL = 10
_SHRINKAGE_PER_TOL = 100
_MISFIT_ROUND_OFF = 1e-10
# Edges and eigenvalues that a far tighter solve removed were up to 3.5 times the last error.
_NOISE_PER_ERROR = 4.0
# Anything larger is as often real, and stays however loose the solve.
_LARGEST_NOISE = 4e-4
# Along a stiff direction faint entries add up. If dropping them spoils the fit, they were no noise.
_SECOND_SHARE = 0.25


def make_result(last: Last, status: Status) -> Result:
    """Return the result of a solve that was cut short."""
    return finished(next(_results(last, status, 0.0))[0], last)


def finished(result: Result, last: Last) -> Result:
    """Return a result as users get it."""
    is_known = all(has_value(block.penalty) for block in last.plan.split)
    return replace(
        result,
        variables=last.plan.shown(result.variables),
        objective=result.objective if is_known else math.nan,
        iterate=last.iterate(),
    )


def _results(last: Last, status: Status, noise: float) -> Iterator[tuple[Result, Bound, float]]:
    """Yield the solution, without its noise, under each bound; and the loss's value.

    A solution whose parts do not yet agree well enough to give a finite objective is repaired,
    and does not count as converged.
    """
    has_ended = status in (Status.CONVERGED, Status.MAX_ITER)
    plan, variables = last.plan, read_solution(last, noise, has_ended)
    objective, fit = _objective(plan, variables)
    if not math.isfinite(objective):
        status = Status.MAX_ITER if status is Status.CONVERGED else status
        _move_into_domain(plan, variables)
        objective, fit = _objective(plan, variables)
    for bound in lower_bounds(last, variables, fit) if math.isfinite(objective) else [Bound()]:
        gap = max(objective - bound.value, 0.0)
        if has_ended and gap == math.inf and _has_run_away(plan, variables):
            status = Status.UNBOUNDED
        yield Result(variables, status, last.n_iter, objective, gap, last.history), bound, fit


def certify(last: Last, tol: float, gap_tol: float | None) -> tuple[Result, float]:
    """Return the result of an iterate with small residuals, and its error over that allowed."""
    # The residuals swing, so the last alone may flatter.
    error = min(tol, max(progress.error for progress in last.history[-3:]))
    noise = min(_NOISE_PER_ERROR * error, _LARGEST_NOISE)
    # The gap magnifies the iterate's round-off.
    tol = max(tol, torch.finfo(last.plan.like.dtype).eps ** 0.5)
    result, misfit, rest = _weighed(last, noise, tol, gap_tol)
    if 1 < misfit < math.inf:
        del result  # Its stacks must be free before the next are read.
        result, misfit, rest = _weighed(last, _SECOND_SHARE * noise, tol, gap_tol)
    return result, max(misfit, rest)


def _weighed(
    last: Last, noise: float, tol: float, gap_tol: float | None
) -> tuple[Result, float, float]:
    """Return the result under the first bound that settles the matter, and its `_excess`."""
    plan = last.plan
    unit = float(plan.split[0].weight.sum()) * plan.shape[-1] * plan.energy * is_certified(plan)
    for result, bound, fit in _results(last, Status.CONVERGED, noise):
        if not result.converged:
            return result, 0.0, math.inf
        gap = result.duality_gap
        asked = gap / gap_tol / max(1, abs(result.objective)) if gap_tol else 0.0
        misfit, rest = _excess(result, bound, unit, tol) if unit else (0.0, 0.0)
        if max(misfit, rest) > 1 and (bound.is_void or not can_close(plan)):
            estimate = estimated_bound(last, result.variables, fit)
            misfit, rest = _excess(result, estimate, unit, tol)
            if not gap_tol and gap > unit * tol:
                result = replace(result, duality_gap=math.inf)
        if misfit > 1 or max(asked, rest) <= 1:
            break
    return result, misfit, max(asked, rest)


def _excess(result: Result, bound: Bound, unit: float, tol: float) -> tuple[float, float]:
    """Return the loss's error and the worse of the other two, each over that allowed."""
    error = math.sqrt(2 * max(bound.misfit / unit - _MISFIT_ROUND_OFF, 0))
    gap = (result.objective - bound.value) / unit
    return error / _ERROR_PER_TOL / tol, max(gap, bound.shrinkage / _SHRINKAGE_PER_TOL) / tol


def _objective(plan: Plan, variables: dict[str, Tensor]) -> tuple[float, float]:
    """Return the objective, and the leading term's part in it."""
    terms = ((k, t) for k, t in plan.problem.terms.items() if has_value(t.penalty))
    parts = {k: float(t(variables)) for k, t in terms if not isinstance(t.penalty, HardConstraint)}
    return sum(parts.values()), parts.get(plan.split[0].name, 0.0)


def _has_run_away(plan: Plan, variables: dict[str, Tensor]) -> bool:
    if plan.loss is None or plan.loss.guess.shape != variables[plan.loss.variable].shape:
        return False
    return bool(
        (diagonal(variables[plan.loss.variable]) > _RUNAWAY * diagonal(plan.loss.guess)).any()
    )


def _move_into_domain(plan: Plan, variables: dict[str, Tensor]) -> None:
    """Add to the loss's leading variable a little more of the guess than makes the loss finite."""
    if plan.loss is None or plan.loss.guess.shape != variables[plan.loss.variable].shape:
        return
    term, guess, leading = plan.problem[plan.loss.name], plan.loss.guess, plan.loss.variable
    for exponent in range(-12, 40):
        outside = ~term.penalty(term.constraint(variables)).isfinite()
        if not outside.any():
            return
        variables[leading] = variables[leading] + 2.0**exponent * outside.view(-1, 1, 1) * guess
