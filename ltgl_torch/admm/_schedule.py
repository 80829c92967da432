"""When to check convergence and tune ρ, and when a prox must be exact."""

from ._state import State

# Tuning often pays early on. Later it makes the iteration unstable, so the checks thin out to
# one in every 5% of the steps so far.
_CHECK_INTERVALS = 3, 30
_CHECK_SHARE = 20
# The iterates slow down, so an eigenbasis lasts about as long as the solve has already run.
# Twice the upper bound let the approximate steps wander off, and took five times the steps.
_EXACT_INTERVALS = 3, 15
# A certificate costs a few steps. After a failed one, the solve runs this much longer at most.
_RETRY_GROWTH = 1.2


def _clamp(value: int, bounds: tuple[int, int]) -> int:
    return min(max(value, bounds[0]), bounds[1])


def is_check_due(state: State) -> bool:
    """Tell whether the step being taken ends with a check."""
    if state._anchor is None or state.n_iter == _CHECK_INTERVALS[0]:
        return True
    last = state._anchor.n_iter
    return state.n_iter - last >= _clamp(last // _CHECK_SHARE, _CHECK_INTERVALS)


def next_certificate(state: State, excess: float) -> tuple[int, float]:
    """Return the step or the error at which a gap ``excess`` times too large may have closed."""
    return int(state.n_iter * _RETRY_GROWTH), state.history[-1].error / max(excess, 1.5)


def is_certificate_due(state: State) -> bool:
    """Tell whether small residuals are worth a certificate now."""
    step, error = state._retry
    return state._finishing or state.n_iter >= step or state.history[-1].error <= error


def needs_exact(state: State) -> bool:
    """Tell whether the next step's proxes must be exact."""
    last = state._exact_at
    return state._finishing or state.n_iter + 1 - last >= _clamp(last, _EXACT_INTERVALS)
