"""The solves that fits ask for, run alone or together. Only this file uses a device."""

from collections import defaultdict
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..admm import ADMM, Problem, Result, Status
from ..admm._interface import CallbackLike
from ._handover import hand_over
from ._hardware import on_host, resolve_device, resolve_dtype
from ._memory import explaining_memory
from ._preset import Objective, ltgl_problem


class Request(NamedTuple):
    """One solve, with all that another machine would need for it."""

    covariances: np.ndarray
    objective: Objective
    start: Result | None
    solver: ADMM
    device: Any
    dtype: Any

    def problem(self) -> Problem:
        problem = ltgl_problem(torch.from_numpy(self.covariances), self.objective)
        return problem.to(resolve_device(self.device), resolve_dtype(self.dtype))


Fitting = Generator[Request, Result, None]


def resume(fitting: Fitting, result: Result | None) -> Request | None:
    """Hand a fit its last result, if any, and return its next request, if any."""
    try:
        return next(fitting) if result is None else fitting.send(result)
    except StopIteration:
        return None


def solve(request: Request, watchers: Sequence[CallbackLike]) -> Result:
    """Return the result, with nothing left on the device."""
    with explaining_memory(*request.covariances.shape[:2]):
        problem, solver = request.problem(), request.solver
        return on_host(
            hand_over(problem, solver.solve(problem, request.start, watchers), solver.tol)
        )


def run_together(fittings: Sequence[Fitting]) -> list[Exception | None]:
    """Run fits side by side, and return what each raised. Ctrl-C is passed on."""
    errors: list[Exception | None] = [None] * len(fittings)
    results: dict[int, Result | None] = dict.fromkeys(range(len(fittings)))
    while results:
        waiting: dict[ADMM, list[tuple[int, Request, Problem]]] = defaultdict(list)
        for number in list(results):
            try:
                if (request := resume(fittings[number], results.pop(number))) is not None:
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
