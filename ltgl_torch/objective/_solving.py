"""The solves that fits ask for, run alone or together."""

from collections import defaultdict
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from .._runtime._devices import on_device, resolve_device, resolve_dtype
from .._runtime._memory import explaining_memory
from ..admm import ADMM, Problem, Result, Status
from ..admm._callbacks import CallbackLike, Display
from ._blocks import joined, starts_for
from ._handover import hand_over
from ._preset import Objective, ltgl_problem
from ._screening import restricted


class Solve(NamedTuple):
    """One solve, with all that another machine would need for it."""

    covariances: np.ndarray
    objective: Objective
    start: Result | None
    solver: ADMM
    device: Any
    dtype: Any
    blocks: Sequence[np.ndarray] = ()  # sets of variables that can be solved apart

    def problem(self) -> Problem:
        problem = ltgl_problem(torch.from_numpy(self.covariances), self.objective)
        return problem.to(resolve_device(self.device), resolve_dtype(self.dtype))


_Value = TypeVar("_Value")
# A computation that yields each solve it needs, is sent the result, and returns a value.
Solving = Generator[Solve, Result, _Value]
Fitting = Solving[None]


def resume(fitting: Fitting, outcome: Result | KeyboardInterrupt | None) -> Solve | None:
    """Tell a fit how its last solve ended, if it had one, and return its next solve, if any."""
    try:
        if isinstance(outcome, KeyboardInterrupt):
            return fitting.throw(outcome)
        return next(fitting) if outcome is None else fitting.send(outcome)
    except StopIteration:
        return None


def solve(request: Solve, watchers: Sequence[CallbackLike]) -> Result:
    """Return the result, with nothing left on the device."""
    with explaining_memory(*request.covariances.shape[:2]):
        # A user's callback is promised the state of the whole problem.
        if request.blocks and all(isinstance(x, Display) for x in watchers):
            return _solve_blocks(request, watchers)
        problem, solver = request.problem(), request.solver
        return on_host(
            hand_over(problem, solver.solve(problem, request.start, watchers), solver.tol)
        )


def _solve_blocks(request: Solve, displays: Sequence[CallbackLike]) -> Result:
    blocks, solver = request.blocks, request.solver
    starts = starts_for(blocks, request.start, request.covariances.shape)
    problems = [
        request._replace(
            covariances=request.covariances[:, block[:, None], block].copy(),
            objective=restricted(request.objective, block),
        ).problem()
        for block in blocks
    ]

    def solved(solver: ADMM, starts: Sequence[Result | None]) -> list[Result]:
        # The first block is the largest, and its progress stands for all.
        shown = [solver.solve(problems[0], starts[0], displays)] if displays else []
        if shown and shown[0].status is Status.INTERRUPTED:
            solver = replace(solver, max_iter=1)
        results = shown + solver.solve_many(problems[len(shown) :], starts[len(shown) :])
        for error in filter(None, (result.error for result in results)):
            raise error
        return on_host(results)

    whole = joined(blocks, results := solved(solver, starts))
    if solver.gap_tol is not None and whole.converged:
        allowed = solver.gap_tol * max(1, abs(whole.objective))
        if whole.duality_gap > allowed:
            share = allowed / sum(max(1, abs(result.objective)) for result in results)
            whole = joined(blocks, solved(replace(solver, gap_tol=share / 2), results))
    return whole


def run_together(fittings: Sequence[Fitting]) -> list[Exception | None]:
    """Run fits side by side, and return what each raised. Ctrl-C is passed on."""
    errors: list[Exception | None] = [None] * len(fittings)
    results: dict[int, Result | None] = dict.fromkeys(range(len(fittings)))
    while results:
        waiting: dict[ADMM, list[tuple[int, Solve, Problem]]] = defaultdict(list)
        for number in list(results):
            try:
                request = resume(fittings[number], results.pop(number))
                while request is not None and request.blocks:  # Its blocks are a batch already.
                    request = resume(fittings[number], solve(request, ()))
                if request is not None:
                    with explaining_memory(*request.covariances.shape[:2]):
                        waiting[request.solver].append((number, request, request.problem()))
            except Exception as error:  # A user's penalty may raise anything.
                errors[number] = error
        for solver, own in waiting.items():
            solved = solver.solve_many([x[2] for x in own], [x[1].start for x in own])
            if any(result.status is Status.INTERRUPTED for result in solved):
                raise KeyboardInterrupt
            for (number, request, problem), result in zip(own, solved, strict=True):
                try:
                    with explaining_memory(*request.covariances.shape[:2]):
                        if result.error is not None:
                            raise result.error
                        results[number] = on_host(hand_over(problem, result, solver.tol))
                except Exception as error:
                    errors[number] = error
    return errors


def on_host(value: Any) -> Any:
    """Return a result, a module or a nest of tensors, with nothing left on a device."""
    if isinstance(value, torch.Tensor):
        return value.cpu()
    if isinstance(value, torch.nn.Module):
        return on_device(value, torch.device("cpu"))
    if isinstance(value, Result):
        return replace(value, **on_host(vars(value)))
    if isinstance(value, dict):
        return {key: on_host(item) for key, item in value.items()}
    if isinstance(value, list):
        return [*map(on_host, value)]
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(on_host, value))
    return value
