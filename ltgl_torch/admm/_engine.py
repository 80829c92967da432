"""Two-block ADMM on ``Σ_i f_i(A_i x)``."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral, Real

import torch

from ._callbacks import CallbackLike, as_callback
from ._faults import divergence, guarded_prox, note_fault
from ._finish import certify, make_result
from ._plan import compile_problem
from ._precision import fits_float32, is_exhausted, prepare_finish, promote, working_plan
from ._problem import Problem
from ._result import Result, Status
from ._schedule import is_certificate_due, is_check_due, needs_exact, next_certificate
from ._state import Anchor, State, initial_state
from ._step_sizes import tune
from ._stopping import measure


@dataclass(frozen=True, kw_only=True)
class ADMM:
    """The solver's settings. Each step is, with ``v_i = z_i + u_i + r (A_i x - z_i)``::

        z_i = prox of f_i / ρ_i at v_i,    u_i = v_i - z_i
        x   = argmin Σ_i ρ_i ‖A_i x - (z_i - u_i)‖² / 2  +  the quadratic terms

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
        ``r``, between 0 and 2. By default 1.8, or 1 if a penalty is not convex.
    linearize : bool, default True
        Between exact steps, approximate the costly proxes from their last exact evaluation.
    mixed_precision : bool, default True
        Take the early steps of a float64 problem in float32.

    Notes
    -----
    Whatever the last two settings, convergence is declared only after an exact step in the
    problem's own dtype.
    """

    tol: float = 1e-4
    gap_tol: float | None = None
    max_iter: int = 2000
    rho: float | None = None
    relaxation: float | None = None
    linearize: bool = True
    mixed_precision: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.tol, Real) or not self.tol >= 0:
            raise ValueError(f"tol must be a number ≥ 0, not {self.tol!r}.")
        for name, value in (("gap_tol", self.gap_tol), ("rho", self.rho)):
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ValueError(f"{name} must be a positive number or None, not {value!r}.")
        if not isinstance(self.max_iter, Integral) or self.max_iter < 1:
            raise ValueError(f"max_iter must be a whole number ≥ 1, not {self.max_iter!r}.")
        if self.relaxation is not None and not 0 < self.relaxation < 2:
            raise ValueError(f"relaxation must lie between 0 and 2, not {self.relaxation!r}.")

    @torch.no_grad()
    def init(self, problem: Problem, warm_start: Result | State | None = None) -> State:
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
        target = compile_problem(problem)
        if target.like.dtype == torch.float32 and not fits_float32(target):
            raise ValueError(
                "The data's scale is beyond float32. Use float64, or rescale the data."
            )
        plan = working_plan(target) if self.mixed_precision else target
        warm = None if warm_start is None else warm_start._iterate
        return initial_state(target, plan, self.rho, warm)

    @torch.no_grad()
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
        if problem is not state._target.problem:
            state = self.init(problem, state)
        if state.n_iter + 1 == self.max_iter:
            state = prepare_finish(state)
        if state._finishing:
            state = promote(state)
        state = self._z_step(state)
        is_due = is_check_due(state)
        if is_due and not state._finishing:
            state = tune(state)
        state = replace(state, _x=state._steps.x_step(state._z, state._u))
        return self._check(state) if is_due or state._finishing else state

    def _z_step(self, state: State) -> State:
        plan, fault, n_iter = state._steps.plan, state._fault, state.n_iter + 1
        kept = (
            state._memos if self.linearize and not needs_exact(state) else [None] * len(plan.split)
        )
        # Overshooting makes a prox that jumps cycle.
        relaxation = self.relaxation or (1.8 if plan.is_convex else 1.0)
        x, z, u, memos = state._x.to(plan.like.dtype), [], [], []
        for i, block in enumerate(plan.split):
            image = block.operator.apply(x)
            v = torch.lerp(state._z[i].to(x.dtype), image, relaxation).add_(state._u[i])
            try:
                z_i, memo = guarded_prox(block, v, state._steps.prox[i], kept[i])
            except torch.linalg.LinAlgError as error:
                raise divergence(fault, plan) from error
            fault = note_fault(fault, plan, v, z_i, i)
            z.append(z_i)
            u.append(v.sub_(z_i))
            memos.append(memo)
        exact_at = n_iter if all(memo is None for memo in kept) else state._exact_at
        return replace(
            state,
            _z=tuple(z),
            _u=tuple(u),
            _memos=tuple(memos),
            _fault=fault,
            _exact_at=exact_at,
            n_iter=n_iter,
            converged=False,
            _result=None,
        )

    def _check(self, state: State) -> State:
        progress = measure(state)
        if not math.isfinite(progress.primal + progress.dual):
            raise divergence(state._fault, state._steps.plan)
        state = replace(state, history=(*state.history, progress))
        is_last = state.n_iter == self.max_iter
        is_small = progress.error <= self.tol and (is_last or is_certificate_due(state))
        if is_small and state._is_exact:
            state = self._certify(replace(state, _memos=(None,) * len(state._memos), _anchor=None))
        elif is_small or (state._steps.plan is not state._target and is_exhausted(state.history)):
            return prepare_finish(state)
        anchor = Anchor(state.n_iter, state._x, state._z, state._u)
        return replace(state, _anchor=anchor, _finishing=False)

    def _certify(self, state: State) -> State:
        result, excess = certify(state, self.tol, self.gap_tol)
        if excess <= 1 or result.status is Status.UNBOUNDED:
            return replace(state, converged=True, _result=result)
        return replace(state, _retry=next_certificate(state, excess))

    @torch.no_grad()
    def solve(
        self,
        problem: Problem,
        warm_start: Result | State | None = None,
        callbacks: Iterable[CallbackLike] = (),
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
        state = self.init(problem, warm_start)
        for watcher in watchers:
            watcher.on_start(problem, state)
        status = Status.MAX_ITER
        try:
            while state._result is None and state.n_iter < self.max_iter:
                state = self.step(problem, state)
                if not state.history or state.history[-1].n_iter != state.n_iter:
                    continue
                wishes = [watcher.on_check(problem, state) for watcher in watchers]
                if any(wish is True for wish in wishes):
                    status = Status.STOPPED
                    break
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        if (result := state._result) is None:
            if status is not Status.MAX_ITER:
                # An approximate step has neither the exact rank nor the problem's precision.
                state = self.step(problem, prepare_finish(state))
            result, _ = make_result(state, status)
        for watcher in watchers:
            watcher.on_end(problem, result)
        return result
