"""When to check convergence, and when a prox must be exact."""

from ._state import State

CHECK_EVERY = 5
S = dict(first=2, growth=0.5, most=10)


def needs_exact(state: State, term: int) -> bool:
    """Tell whether a term's next prox must be exact."""
    since = state._exact_at[term]
    return state._finishing or state.n_iter + 1 - since >= min(
        max(S["first"], S["growth"] * since), S["most"]
    )
