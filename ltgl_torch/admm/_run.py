"""A solve in progress, as the host sees it: which run comes next, and which problems are done."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime._capturable import transcript
from .._runtime._graphs import Constants, graph_bytes, replayed
from .._runtime._nests import map_tensors
from ..prox._newton_schulz import EFFORTS
from . import _steps
from ._checks import schedule
from ._checks.precision import first_dtype, is_exhausted
from ._finish.solution import Last
from ._finish.verdict import certify, cut_short
from ._result import Iterate, Progress, Residual, Result, Status, failure
from ._settings import Settings
from ._setup.batch import Batch, Block, Places
from ._setup.compile import Member
from ._setup.linear import linear_step, x_step
from ._start import first_iterate, usable
from ._steps import BatchState, Pace

# Between the sizes at which fixed operators and thin products have each been the quicker on a GPU.
_LARGEST_FIXED = 700
# Below this many entries a GPU's kernels take no longer than their launch, so fewer are no quicker.
_BUSY_ENTRIES = 2**22
# ADMM is proved to converge for a fixed ρ.
_FREEZE_AFTER = 5000


class ProblemState(NamedTuple):
    """How one problem has fared."""

    member: Member
    is_warm: bool
    history: tuple[Progress, ...] = ()
    retry: tuple[int, float] = (0, 0.0)  # the step, or the error, of the next certificate
    is_due: bool = False  # whether it waits for a certificate
    result: Result | None = None  # if its solve has ended

    @property
    def is_open(self) -> bool:
        return self.result is None and not self.is_due


class Run(NamedTuple):
    """Some problems of one structure, at one step. Each function makes a new run from the old."""

    batch: Batch
    working: Batch  # in the dtype of the steps
    state: BatchState
    problems: tuple[ProblemState, ...]
    efforts: tuple[int | None, ...]
    is_fixed: bool  # whether runs have fixed lengths and operators, as a GPU likes them
    constants: Constants | None = None  # if graphs replay the runs
    n_iter: int = 0
    checked_at: int = 0
    check_at: int = 1

    def last(self, numbers: Sequence[int]) -> Last:
        """Return where some of the problems stand."""
        state = self.state
        x = x_step(self.working, state.linear, *state.point) if state.x is None else state.x
        own = [(problem.member, problem.history) for problem in self.problems]
        last = Last(
            self.batch,
            x,
            *state.point,
            state.linear.rho,
            state.hints,
            self.efforts,
            own,
            self.n_iter,
        )
        return last.take(numbers)

    def only(self, numbers: Sequence[int], dtype: torch.dtype) -> "Run":
        """Return the run of some problems, in a dtype, for just after a check."""
        batch, state = self.batch, self.state
        point, check, faults, rho = state.point, state.check, state.faults, state.linear.rho
        if len(numbers) < len(batch):
            places = Places.on(batch.like.device, numbers)
            batch = batch.take(places)
            point, check, faults, rho = map_tensors((point, check, faults, rho), places.of)
            pairs = zip(self.batch.split, state.hints, strict=True)
            hints = [block.penalties.take_hints(own, *places) for block, own in pairs]
            state = state._replace(hints=hints, errors=[None] * len(hints), faults=faults)
        point, check = map_tensors((point, check), lambda x: x.to(dtype) if x.ndim == 4 else x)
        working = batch.for_steps(dtype)
        state = state._replace(point=point, check=check, linear=linear_step(working, rho))
        problems = tuple(self.problems[number] for number in numbers)
        run = self._replace(batch=batch, working=working, problems=problems)
        run = _with_resting(run._replace(state=state._replace(is_resting=None)))
        return with_graphs(run) if self.constants else run


def has_fixed_runs(batch: Batch) -> bool:
    """Tell whether launches and waits would cost more than the arithmetic of fixed operators."""
    return not batch.like.is_cpu and batch.form.shape[-1] <= _LARGEST_FIXED


def begin(
    batch: Batch, members: Sequence[Member], starts: Sequence[Iterate | None], settings: Settings
) -> Run:
    """Return the run before its first step."""
    is_narrow = settings.mixed_precision and all(member.fits_float32 for member in members)
    working = batch.for_steps(first_dtype(batch) if is_narrow else batch.form.dtype)
    warm = [usable(x, batch.form.shape, own.unit) for x, own in zip(starts, members, strict=True)]
    point, rho = first_iterate(working, batch.guess, settings.rho, warm)
    clean, count = batch.like.new_zeros(len(batch), dtype=torch.bool), len(batch.split)
    faults = [clean if block.penalties.is_custom else None for block in batch.split]
    state = BatchState(point, linear_step(working, rho), [()] * count, [None] * count, faults)
    is_fixed = has_fixed_runs(batch) and settings.linearize
    efforts = tuple(
        0 if is_fixed and not x.penalties.has_users_stand_in else None for x in batch.split
    )
    problems = tuple(ProblemState(x, bool(y.terms)) for x, y in zip(members, warm, strict=True))
    return _with_resting(Run(batch, working, state, problems, efforts, is_fixed))


def with_graphs(run: Run) -> Run:
    """Return the run with its steps replayed from graphs, if those can hold every term."""
    batch, state, device = run.working, run.state, run.batch.like.device
    if None in run.efforts or not graph_bytes(device, batch.entries):
        return run._replace(constants=None)
    own = zip(batch.split, state.point.v, state.linear.steps, strict=True)
    calls = tuple(transcript(_prox, device, *x) for x in own if x[0].penalties.is_custom)
    return run._replace(constants=None if None in calls else Constants(batch, device, calls))


def _prox(block: Block, v: Tensor, step: Tensor) -> object:
    return block.penalties.fixed_prox(v, block.entrywise(step), (), 0)


def _with_resting(run: Run) -> Run:
    """Mask the problems that only keep the others company. Noise would drive their ρ astray."""
    if not run.is_fixed or len(run.problems) == 1:
        return run
    flags, device = [[not problem.is_open] for problem in run.problems], run.batch.like.device
    mask = torch.zeros(len(flags), 1, dtype=torch.bool, device=device)
    if [True] in flags:
        mask.copy_(torch.tensor(flags, device="cpu"))
    return run._replace(state=run.state._replace(is_resting=mask))


def quick(run: Run) -> AbstractContextManager[object]:
    """Return inference mode, in which operations cost less, unless users' code would see it."""
    is_custom = any(block.penalties.is_custom for block in run.batch.split)
    return nullcontext() if is_custom else torch.inference_mode()


def _accuracy(problem: ProblemState, tol: float) -> float:
    return schedule.prox_accuracy(problem.history, tol, problem.is_warm)


def _pace(run: Run, settings: Settings) -> Pace:
    end = run.check_at if run.n_iter >= settings.max_iter else min(run.check_at, settings.max_iter)
    # Overshooting far makes a prox that jumps cycle.
    r = settings.relaxation or (1.8 if run.batch.is_convex else 1.4)
    accuracy, is_settled = None, None in run.efforts and run.n_iter > schedule.SETTLED
    if None in run.efforts and settings.linearize and not run.state.stand_ins.proxes:
        accuracy = min(_accuracy(problem, settings.tol) for problem in run.problems)
    return Pace(end - run.checked_at, r, run.efforts, accuracy, is_settled, end <= _FREEZE_AFTER)


def is_check_due(run: Run, settings: Settings) -> bool:
    return run.n_iter in (run.check_at, settings.max_iter)


def step(run: Run, settings: Settings) -> Run:
    """Take one step, and the check if that makes it due."""
    pace, problems = _pace(run, settings), tuple(x._replace(result=None) for x in run.problems)
    run = run._replace(n_iter=run.n_iter + 1, problems=problems)
    is_last = is_check_due(run, settings)
    run = run._replace(state=_steps.advanced(run.working, run.state, pace, is_last))
    if not is_last:
        return run
    return _judged(run._replace(state=_steps.checked(run.working, run.state, pace)), settings)


def until_judged(run: Run, settings: Settings) -> Iterator[Run]:
    """Yield each run up to the next verdict, so that the caller need hold only the latest."""
    pace = _pace(run, settings)
    if run.constants is None:
        for state in _steps.run(run.working, run.state, pace):
            yield (run := run._replace(state=state, n_iter=run.n_iter + (not state.is_checked)))
    else:
        # A mixed x step is factorised on the host, so its check stays outside the graph.
        is_whole = not run.batch.systems.is_mixed
        state = replayed(_end_of_run, run.constants, run.state, pace, is_whole)
        state = state if is_whole else _steps.checked(run.working, state, pace)
        yield (run := run._replace(state=state, n_iter=run.n_iter + pace.length))
    yield _judged(run, settings)


def _end_of_run(batch: Batch, state: BatchState, pace: Pace, with_check: bool) -> BatchState:
    return deque(_steps.run(batch, state, pace, with_check), 1)[0]


def _judged(run: Run, settings: Settings) -> Run:
    """Read a check, end the problems that are done, and leave float32 if one needs that."""
    was_open = [problem.is_open for problem in run.problems]
    run = _recorded(run, settings)
    due = [number for number, problem in enumerate(run.problems) if problem.is_due]
    going = sum(problem.is_open for problem in run.problems)
    # A certificate makes the host wait many times, so a GPU's problems wait for one another.
    is_worth = not run.is_fixed or not going or _gains_by_halving(run, going)
    if due and (is_worth or run.n_iter >= settings.max_iter):
        run = _certified(run, due, settings)
    if was_open != [problem.is_open for problem in run.problems]:
        run = _with_resting(run)
    histories = [x.history for x in run.problems if x.result is None] or [run.problems[0].history]
    check_at = min(schedule.next_check(x, settings.tol, run.is_fixed) for x in histories)
    run = run._replace(checked_at=run.n_iter, check_at=check_at)
    dtype = run.batch.form.dtype
    if run.working.like.dtype != dtype and any(
        problem.is_open and is_exhausted(problem.history) for problem in run.problems
    ):
        return run.only(range(len(run.problems)), dtype)
    return run


def _gains_by_halving(run: Run, going: int) -> bool:
    return 2 * going <= len(run.problems) and run.batch.entries > _BUSY_ENTRIES


def compacted(run: Run) -> Run:
    """Drop the problems that have ended, if the steps would then be quicker."""
    numbers = sorted(range(len(run.problems)), key=lambda k: run.problems[k].result is not None)
    count = going = sum(problem.result is None for problem in run.problems)
    if run.is_fixed:
        # With a power of two, a few graphs serve all batches.
        count = 1 << (going - 1).bit_length() if _gains_by_halving(run, going) else len(numbers)
    return run.only(numbers[:count], run.working.like.dtype) if count < len(numbers) else run


def _recorded(run: Run, settings: Settings) -> Run:
    """Return the run with its check in the histories. This is its one wait for the device."""
    state, names = run.state, [block.name for block in run.batch.split]
    assert state.check is not None
    watched = [term for term, x in enumerate(state.errors) if x is not None]
    errors = [x.double()[:, None] for x in state.errors if x is not None]
    table = torch.cat([*state.check.residuals, state.linear.rho, *errors], 1).tolist()
    problems, strained, count = list(run.problems), set(), len(names)
    for place, (problem, row) in enumerate(zip(run.problems, table, strict=True)):
        if problem.result is not None:
            continue
        primals, duals, rho = (row[3 + k * count : 3 + (k + 1) * count] for k in range(3))
        residuals = dict(zip(names, map(Residual, primals, duals), strict=True))
        rhos, (primal, dual, drift) = dict(zip(names, rho, strict=True)), row[:3]
        progress = Progress(run.n_iter, primal, dual, drift, residuals, rhos)
        problem = problem._replace(history=(*problem.history, progress))
        if not math.isfinite(progress.primal + progress.dual):
            problems[place] = problem._replace(result=failure(_blame(run, place), run.n_iter))
            continue
        misses, (retry_at, retry_error) = row[3 + 3 * count :], problem.retry
        if misses:
            allowed = _accuracy(problem, settings.tol)
            strained |= {term for term, miss in zip(watched, misses, strict=True) if miss > allowed}
        is_time = run.n_iter >= min(retry_at, settings.max_iter) or progress.error <= retry_error
        is_due = is_time and max([progress.error, *misses]) <= settings.tol
        problems[place] = problem._replace(is_due=is_due)
    return _with_more_effort(run._replace(problems=tuple(problems)), strained)


def _with_more_effort(run: Run, terms: set[int]) -> Run:
    """Lengthen some fixed operators. After the longest comes `local_prox`, which no graph holds."""
    if not terms:
        return run
    efforts, errors = [*run.efforts], [*run.state.errors]
    for term in terms:
        effort = (efforts[term] or 0) + 1
        efforts[term], errors[term] = (effort, errors[term]) if effort < EFFORTS else (None, None)
    constants, state = None if None in efforts else run.constants, run.state._replace(errors=errors)
    return run._replace(efforts=tuple(efforts), state=state, constants=constants)


def _blame(run: Run, place: int) -> ValueError:
    for block, faults in zip(run.batch.split, run.state.faults, strict=True):
        if faults is not None and faults[place]:
            return block.penalties.fault("NaN or inf")
    return ValueError(
        "The iterates overflowed. Check that the problem has a minimiser, and that its numbers "
        f"fit {run.working.like.dtype}."
    )


def _certified(run: Run, numbers: Sequence[int], settings: Settings) -> Run:
    problems = list(run.problems)
    # Outside inference mode, so that users get ordinary tensors.
    with torch.inference_mode(False), torch.no_grad():
        verdicts = certify(run.last(numbers), settings.tol, settings.gap_tol)
    for number, (result, excess) in zip(numbers, verdicts, strict=True):
        problem = problems[number]._replace(is_due=False, result=result)
        if result is None:
            problem = problem._replace(retry=schedule.next_certificate(problem.history[-1], excess))
        problems[number] = problem
    return run._replace(problems=tuple(problems))


def results(run: Run, status: Status) -> list[Result]:
    """Return each problem's result. Those that have not ended get this status."""
    numbers = [k for k, problem in enumerate(run.problems) if problem.result is None]
    rest = iter(cut_short(run.last(numbers), status) if numbers else ())
    return [problem.result or next(rest) for problem in run.problems]
