"""The solver, as users call it."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import torch

from .._runtime._threads import threads_for
from .._runtime._warnings import warn
from ..penalties._base import has_value
from ._callbacks import CallbackLike, as_callback
from ._checks.precision import first_dtype, fits_float32, plain_arithmetic
from ._finish.verdict import make_result
from ._gradients import refuse_transforms, with_gradients
from ._iteration import Point
from ._problem import Problem
from ._result import Result, Status, failure
from ._run import Course, Run, advance, check, is_check_due, judge, quick, until_judged
from ._settings import Settings
from ._setup.batch import Batch, Mixing, structure
from ._setup.compile import compile_problem
from ._setup.plan import Plan
from ._start import first_iterate, usable
from ._state import State

WarmStart = Result | State | None


class ADMM(Settings):
    """The solver's settings. Each step is, with a ``v_i`` and a ``z_i`` for each term::

        x   = argmin Σ_i ρ_i ‖A_i x - (2 z_i - v_i)‖² / 2  +  the quadratic terms
        v_i = v_i + r (A_i x - z_i)
        z_i = prox of f_i / ρ_i at v_i

    Parameters
    ----------
    tol : float, default 1e-4
        Stop when the relative primal and dual residuals, the drift (see `Progress`) and the
        duality gap per variable and time are below this. The solution's relative error is then
        usually below ``10 * tol``.
    gap_tol : float, optional
        Also demand ``duality_gap ≤ gap_tol * max(1, |objective|)``.
    max_iter : int, default 2000
    rho : float, optional
        Every term's first ρ. By default it follows from the data's units. It tunes itself.
    relaxation : float, optional
        ``r``, between 0 and 2. By default 1.8, or 1.4 if a penalty is not convex.
    linearize : bool, default True
        Between checks, let each penalty's `local_prox` stand in for its prox.
    mixed_precision : bool, default True
        Step in float32 for as long as that is accurate enough.
    differentiable : bool, default False
        Let a result's variables carry gradients to whatever the terms' weights, data, offsets and
        penalties depend on, by implicit differentiation at the optimum. Otherwise they carry none.

    Notes
    -----
    The solution is always read from proxes in the problem's own dtype, and certified in float64.

    References
    ----------
    Boyd, Parikh, Chu, Peleato and Eckstein (2011), "Distributed optimization and statistical
    learning via the alternating direction method of multipliers".

    Examples
    --------
    >>> from ltgl_torch import ADMM, Problem, Term, Variable, penalties
    >>> loss, theta = penalties.GaussianLoss([[[1.0, 0.5], [0.5, 1.0]]]), Variable("theta")
    >>> problem = Problem(fit=Term(loss, theta), edges=Term(penalties.OffDiagonalL1(), theta, 0.2))
    >>> round(float(ADMM().solve(problem)["theta"][0, 0, 1]), 2)
    -0.33
    """

    def init(self, problem: Problem, warm_start: WarmStart = None) -> State:
        """Return the state before the first step.

        Parameters
        ----------
        problem : Problem
        warm_start : Result or State, optional
            Terms of the same name and shape keep their z, multiplier and ρ.

        Returns
        -------
        State
        """
        refuse_transforms()
        with threads_for(_held_entries([problem])), plain_arithmetic():
            return State(self._begin({0: self._compile(problem)}, [warm_start]))

    def _compile(self, problem: Problem) -> Plan:
        plan = compile_problem(problem)
        for block in (block for block in plan.split if not has_value(block.penalty)):
            warn(
                f"{type(block.penalty).__name__} defines only prox, so the solve has no objective "
                "and no certificate. It stops on its residuals alone."
            )
        if plan.like.dtype == torch.float32 and not fits_float32(plan):
            raise ValueError(
                "The data's scale is beyond float32. Use float64, or rescale the data."
            )
        return plan

    def _begin(self, plans: dict[int, Plan], warm_starts: Sequence[WarmStart]) -> Run:
        dtypes = {first_dtype(p) if self.mixed_precision else p.like.dtype for p in plans.values()}
        batch = Batch([*plans.values()], dtypes.pop() if len(dtypes) == 1 else torch.float64)
        warm = {k: usable(p, getattr(warm_starts[k], "iterate", None)) for k, p in plans.items()}
        starts = [first_iterate(p, batch.like, self.rho, warm[k]) for k, p in plans.items()]
        v, z = (list(map(torch.stack, zip(*(s[i] for s in starts), strict=True))) for i in (0, 1))
        mixing = Mixing(batch, [start[2] for start in starts])
        courses = tuple(Course(number, bool(start.terms)) for number, start in warm.items())
        return Run(Point(v, z), mixing, courses, [[None] * len(plans)] * len(z))

    def step(self, problem: Problem, state: State) -> State:
        """Take one step. Every few steps, also tune ρ and check convergence.

        Parameters
        ----------
        problem : Problem
            If it is not the one that ``state`` came from, this is a warm start.
        state : State
            It is not changed.

        Returns
        -------
        State
        """
        if problem is not state._run.mixing.batch.plans[0].given:
            state = self.init(problem, state)
        # A compiled graph keeps the arithmetic that it was compiled under.
        with torch.no_grad() if torch.compiler.is_compiling() else _stepping(state._run):
            run = advance(state._run, self)
            run = judge(check(run, self), self) if is_check_due(run, self) else run
        if (result := run.courses[0].result) is not None and result.error is not None:
            raise result.error
        return State(run)

    def solve(
        self, problem: Problem, warm_start: WarmStart = None, callbacks: Iterable[CallbackLike] = ()
    ) -> Result:
        """Step until convergence.

        Ctrl-C ends the solve early and returns the current iterate, with `Status.INTERRUPTED`.

        Parameters
        ----------
        problem : Problem
        warm_start : Result or State, optional
            See `init`.
        callbacks : iterable of Callback or functions

        Returns
        -------
        Result
        """
        watchers = [as_callback(callback) for callback in callbacks]
        run, status = self.init(problem, warm_start)._run, Status.MAX_ITER
        with threads_for(_entries(run.mixing.batch.plans)):
            for watcher in watchers:
                watcher.on_start(problem, State(run))
            try:
                while run.courses[0].result is None and run.n_iter < self.max_iter:
                    if type(self).step is not _STEP:
                        # Someone has their own `step`, which must see every one.
                        if not is_check_due(run := self.step(problem, State(run))._run, self):
                            continue
                    else:
                        with plain_arithmetic(), quick(run):
                            for run in until_judged(run, self):  # noqa: B007, B020
                                pass
                    if (result := run.courses[0].result) is not None and result.error is not None:
                        raise result.error
                    if True in [
                        watcher.on_check(problem, State(run)) is True for watcher in watchers
                    ]:
                        status = Status.STOPPED
                        break
            except KeyboardInterrupt:
                status = Status.INTERRUPTED
            with plain_arithmetic():
                result = run.courses[0].result or make_result(run.last(0), status)
            result = self._attached(problem, result)
            for watcher in watchers:
                watcher.on_end(problem, result)
        return result

    def solve_many(
        self, problems: Iterable[Problem], warm_starts: Sequence[WarmStart] | None = None
    ) -> list[Result]:
        """Solve problems together, each with its own ρ, stop, status and certificate.

        Those with the same shape, terms' names and constraints share every step's operations,
        whatever their data and weights. All are held in memory at once.

        Parameters
        ----------
        problems : iterable of Problem
        warm_starts : sequence of Result, State or None, optional
            One for each problem.

        Returns
        -------
        list of Result
            In the problems' order. Where `solve` would raise, the status is `Status.FAILED` and
            ``error`` is the exception. After Ctrl-C, the unfinished ones are `Status.INTERRUPTED`.
        """
        refuse_transforms()
        problems = list(problems)
        starts = [None] * len(problems) if warm_starts is None else list(warm_starts)
        if len(starts) != len(problems):
            raise ValueError(f"There are {len(starts)} warm starts for {len(problems)} problems.")
        results: dict[int, Result] = {}
        groups: dict[Hashable, dict[int, Plan]] = defaultdict(dict)
        with threads_for(_held_entries(problems)), plain_arithmetic():
            for number, problem in enumerate(problems):
                try:
                    plan = self._compile(problem)
                    groups[structure(plan)][number] = plan
                except Exception as error:  # A user's penalty or constraint may raise anything.
                    results[number] = failure(error, 0)
        waiting, is_interrupted = list(groups.values()), False
        entries = max((_entries(plans.values()) for plans in waiting), default=0)
        with threads_for(entries), plain_arithmetic():
            while waiting:
                plans = waiting.pop()
                try:
                    is_interrupted = self._together(plans, starts, results, is_interrupted)
                except Exception as error:
                    # Whose fault it was shows when each is solved alone.
                    if len(plans) > 1:
                        waiting += [{k: plan} for k, plan in plans.items() if k not in results]
                    else:
                        results |= dict.fromkeys(plans, failure(error, 0))
        with threads_for(entries):
            return [self._attached(problem, results[k]) for k, problem in enumerate(problems)]

    def _attached(self, problem: Problem, result: Result) -> Result:
        if not (self.differentiable and torch.is_grad_enabled()) or result.error is not None:
            return result
        with plain_arithmetic():
            plan = compile_problem(problem)
            with torch.enable_grad():
                return with_gradients(replace(plan, problem=problem._expanded()), result, self)

    def _together(
        self,
        plans: dict[int, Plan],
        starts: Sequence[WarmStart],
        results: dict[int, Result],
        is_interrupted: bool,
    ) -> bool:
        """Add the problems' results, and tell whether Ctrl-C has been pressed."""
        run = self._begin(plans, starts)
        try:
            while run.n_iter < self.max_iter and not is_interrupted:
                with quick(run):
                    for run in until_judged(run, self):  # noqa: B007, B020
                        pass
                results |= {c.number: c.result for c in run.courses if c.result is not None}
                if not (going := [k for k, c in enumerate(run.courses) if c.result is None]):
                    break
                if len(going) < len(run.courses):
                    run = run.only(going, run.mixing.batch.like.dtype)
        except KeyboardInterrupt:
            is_interrupted = True
        status = Status.INTERRUPTED if is_interrupted else Status.MAX_ITER
        for place, course in enumerate(run.courses):
            results[course.number] = course.result or make_result(run.last(place), status)
        return is_interrupted


_STEP = ADMM.step


def _entries(plans: Iterable[Plan]) -> int:
    return sum(math.prod(plan.shape) for plan in plans)


def _held_entries(problems: Iterable[Problem]) -> int:
    """Estimate `_entries` before the problems are compiled, from the largest tensor of any."""
    modules = (problem for problem in problems if isinstance(problem, Problem))
    return max((x.numel() for m in modules for x in (*m.buffers(), *m.parameters())), default=0)


@contextmanager
def _stepping(run: Run) -> Iterator[None]:
    with threads_for(_entries(run.mixing.batch.plans)), plain_arithmetic():
        yield
