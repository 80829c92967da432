"""A solve in progress: cheap steps in runs, each opened by fresh proxes and closed by a check."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ._checks import schedule
from ._checks.precision import is_exhausted
from ._checks.residuals import Anchor, measure, stretch
from ._checks.step_sizes import retuned
from ._finish.solution import Last
from ._finish.verdict import certify, finished
from ._iteration import Point, iterate
from ._result import Progress, Result, Status, failure
from ._settings import Settings
from ._setup.batch import Batch, Hints, Mixing


class Course(NamedTuple):
    """How one problem has fared."""

    number: int  # its place among those given
    is_warm: bool
    history: tuple[Progress, ...] = ()
    retry: tuple[int, float] = (0, 0.0)  # the step, or the error, of the next certificate
    result: Result | None = None  # if the last step ended its solve


@dataclass(frozen=True)
class Run:
    """Some problems of one structure, at one step. `advance` makes a new run and keeps the old."""

    point: Point
    mixing: Mixing
    courses: tuple[Course, ...]
    hints: Sequence[Hints]  # of each term
    proxes: Sequence[Callable[[Tensor], Tensor]] = ()  # for the steps until the next check
    anchor: Anchor | None = None
    n_iter: int = 0
    check_at: int = 1
    renewed_at: int = 0
    lifetime: float = math.inf  # of the proxes, in steps

    @property
    def x(self) -> Tensor | None:
        """The point's x step, if a check has just made it."""
        return self.anchor.x if self.anchor and self.anchor.n_iter == self.n_iter else None

    def last(self, place: int) -> Last:
        """Return one problem's share."""
        x = self.mixing.x_step(*self.point) if self.x is None else self.x
        v, z = ([each[place] for each in part] for part in self.point)
        hints = [each[place] for each in self.hints]
        plan, rho = self.mixing.batch.plans[place], self.mixing.rho[place]
        return Last(plan, x[place], v, z, rho, hints, self.n_iter, self.courses[place].history)

    def only(self, places: Sequence[int], dtype: torch.dtype) -> "Run":
        """Return the run of some problems, in a dtype, for just after a check."""

        def take(x: Tensor) -> Tensor:
            return (x if len(places) == len(x) else x[list(places)]).to(dtype)

        assert self.anchor is not None
        point, marks = (
            Point([*map(take, v)], [*map(take, z)]) for v, z in (self.point, self.anchor.marks)
        )
        plans = [self.mixing.batch.plans[place] for place in places]
        return replace(
            self,
            point=point,
            mixing=Mixing(Batch(plans, dtype), [self.mixing.rho[place] for place in places]),
            courses=tuple(self.courses[place] for place in places),
            hints=[[hints[place] for place in places] for hints in self.hints],
            anchor=Anchor(self.n_iter, take(self.anchor.x), marks),
        )


def advance(run: Run, settings: Settings) -> Run:
    """Take a step. If that makes a check due, `check` must follow."""
    # Overshooting far makes a prox that jumps cycle.
    r = settings.relaxation or (1.8 if run.mixing.batch.plans[0].is_convex else 1.4)
    if run.proxes:
        return _moved(run, iterate(run.point, run.proxes, run.mixing, r))

    accuracy = min(schedule.prox_accuracy(c.history, settings.tol, c.is_warm) for c in run.courses)
    proxes, hints = [], []

    def renew(term: int, v: Tensor) -> Tensor:
        z, near, hint = run.mixing.batch.terms[term].local_prox(
            v, run.mixing.steps(term), run.hints[term], accuracy if settings.linearize else None
        )
        proxes.append(near)
        hints.append(hint)
        return z

    renewing = [partial(renew, term) for term in range(len(run.hints))]
    point = iterate(run.point, renewing, run.mixing, r, run.x)
    courses = tuple(course._replace(result=None) for course in run.courses)
    age, jump = run.n_iter - run.renewed_at, partial(stretch, run.point, point, run.mixing)
    lifetime = schedule.lifetime(run.lifetime, age, run.n_iter, jump)
    run = replace(run, proxes=proxes, hints=hints, courses=courses, lifetime=lifetime)
    return _moved(replace(run, renewed_at=run.n_iter), point)


def _moved(run: Run, point: Point) -> Run:
    """Count a step. Spent proxes hold several stacks, which must be free before new ones come."""
    n_iter = run.n_iter + 1
    is_spent = n_iter == run.check_at or n_iter + 1 > run.renewed_at + run.lifetime
    return replace(run, point=point, n_iter=n_iter, proxes=() if is_spent else run.proxes)


def quick(run: Run) -> AbstractContextManager[object]:
    """Return inference mode, in which operations cost less, unless users' code would see it."""
    is_custom = any(block.is_custom for plan in run.mixing.batch.plans for block in plan.split)
    return nullcontext() if is_custom else torch.inference_mode()


def is_check_due(run: Run, settings: Settings) -> bool:
    return run.n_iter in (run.check_at, settings.max_iter)


def check(run: Run, settings: Settings) -> Run:
    """Tune ρ and measure the residuals. `judge` must follow."""
    histories = [course.history for course in run.courses]
    before = run.anchor.marks if run.anchor else None
    point, mixing, marks = retuned(run.point, run.mixing, before, histories, run.n_iter)
    x = mixing.x_step(*point)
    checks = zip(run.courses, measure(point, x, mixing, run.anchor, run.n_iter), strict=True)
    courses = tuple(c._replace(history=(*c.history, progress)) for c, progress in checks)
    due = min(schedule.next_check(course.history, settings.tol) for course in courses)
    run = replace(run, point=point, mixing=mixing, courses=courses, proxes=())
    return replace(run, anchor=Anchor(run.n_iter, x, marks), check_at=due)


def judge(run: Run, settings: Settings) -> Run:
    """End the problems that are done, and leave float32 if one needs that."""
    courses, batch = run.courses, run.mixing.batch
    run = replace(run, courses=tuple(_judged(run, k, settings) for k in range(len(courses))))
    dtype = batch.plans[0].like.dtype
    if batch.like.dtype != dtype and any(
        c.result is None and is_exhausted(c.history) for c in run.courses
    ):
        return run.only(range(len(courses)), dtype)
    return run


def until_judged(run: Run, settings: Settings) -> Iterator[Run]:
    """Yield each run up to the next verdict, so that the caller need hold only the latest."""
    while not is_check_due(run := advance(run, settings), settings):
        yield run
    yield run
    yield (run := check(run, settings))
    yield judge(run, settings)


def _judged(run: Run, place: int, settings: Settings) -> Course:
    course = run.courses[place]
    progress, (step, error) = course.history[-1], course.retry
    if not math.isfinite(progress.primal + progress.dual):
        blamed = (terms.blocks[place] for terms in run.mixing.batch.terms if terms.is_faulty[place])
        fault = next((block.fault("NaN or inf") for block in blamed), None) or ValueError(
            "The iterates overflowed. Check that the problem has a minimiser, and that its "
            f"numbers fit {run.mixing.batch.like.dtype}."
        )
        return course._replace(result=failure(fault, run.n_iter))
    is_due = run.n_iter >= min(step, settings.max_iter) or progress.error <= error
    if progress.error > settings.tol or not is_due:
        return course
    # Outside inference mode, so that users get ordinary tensors.
    with torch.inference_mode(False), torch.no_grad():
        last = run.last(place)
        result, excess = certify(last, settings.tol, settings.gap_tol)
        if excess <= 1 or result.status is Status.UNBOUNDED:
            return course._replace(result=finished(result, last))
    return course._replace(retry=schedule.next_certificate(progress, excess))
