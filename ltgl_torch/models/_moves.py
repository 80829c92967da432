"""What a fitted model changes between two times, and which of those moves passed the test."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..inputs._times import places_of
from ..objective._steps import compared_times

ABOUT_DYNAMICS = "In the fit, the network "


class EdgeMoves(NamedTuple):
    """The edges that differ between two times, the largest move first."""

    i: np.ndarray
    j: np.ndarray
    before: np.ndarray  # partial correlations
    after: np.ndarray


def difference(after: np.ndarray, before: np.ndarray, dtype: Any = None) -> np.ndarray:
    """Subtract, without the round-off that a change of units leaves in equal values."""
    change = after - before
    round_off = 16 * np.finfo(dtype or change.dtype).eps * np.abs(after)
    return np.where(np.abs(change) > round_off, change, 0)


def edge_moves(model: Any, start: int, end: int) -> EdgeMoves:
    """Return the entries of Θ that differ by more than volatility."""
    i, j = np.nonzero(np.triu(_change(model, model.precision_, start, end), 1))
    before, after = (
        -x[i, j] / np.sqrt(x[i, i]) / np.sqrt(x[j, j]) + 0.0 for x in model.precision_[[start, end]]
    )
    order = np.argsort(-np.abs(after - before), kind="stable")[: np.count_nonzero(after - before)]
    return EdgeMoves(i[order], j[order], before[order], after[order])


def has_moved(model: Any, kind: str, start: int, end: int) -> bool:
    """Tell whether the model has a change of this kind between two times."""
    if kind == "network":
        return bool(len(edge_moves(model, start, end).i))
    if kind == "scale":
        return bool(difference(*(model.precision_[t].diagonal() for t in (end, start))).any())
    if kind == "latent":
        # Without a penalty of its own, L also follows Θ while the loadings stay.
        segments = None if hasattr(model, "eta_") else getattr(model, "factor_segments_", None)
        is_new = segments is None or segments[start] != segments[end]
        return bool(is_new and _change(model, model.latent_, start, end).any())
    return True


def _change(model: Any, stack: np.ndarray, start: int, end: int) -> np.ndarray:
    volatility = getattr(model, "volatility_", None)
    after, before = (
        stack[t] * (1 if volatility is None else np.outer(volatility[t], volatility[t]))
        for t in (end, start)
    )
    return difference(after, before, stack.dtype)


def course_text(model: Any) -> str:
    """Say how the network varies."""
    if model.dynamics_ == "states":
        return f"switches among {len(np.unique(model.states_))} states"
    return "drifts" if model.dynamics_ == "drift" else "changes in steps"


def passed(changes: pd.DataFrame) -> pd.DataFrame:
    """Return the changes of a table that may list all steps."""
    return changes[changes["passed"]] if "passed" in changes else changes


def step_numbers(model: Any, changes: pd.DataFrame) -> np.ndarray:
    """Return each row's place among the model's steps."""
    steps = {frozenset(pair): k for k, pair in enumerate(zip(*compared_times(model), strict=True))}
    ends = (places_of(changes[name], model.times_) for name in ("time_from", "time_to"))
    return np.array([steps.get(frozenset(pair), -1) for pair in zip(*ends, strict=True)], dtype=int)


def step_verdicts(model: Any, changes: pd.DataFrame) -> dict[str, list[str]]:
    """Return, for each step, the kinds that passed and the moves of the structure that did not."""
    if not isinstance(changes, pd.DataFrame) or not {"time_from", "time_to", "kind"} <= {*changes}:
        raise ValueError("changes must be a table from detect_changes.")
    found, verdicts = passed(changes), []
    numbers, drifts = step_numbers(model, found), changes.attrs.get("dynamics") == "drift"
    for number, pair in enumerate(zip(*compared_times(model), strict=True)):
        moved = [kind for kind in ("network", "latent") if has_moved(model, kind, *pair)]
        # A drift passes as a whole.
        own = ["network"] * (drifts and "network" in moved) + [*found["kind"][numbers == number]]
        verdicts.append((dict.fromkeys(own), [kind for kind in moved if kind not in own]))
    return {
        name: [", ".join(pair[k]) for pair in verdicts]
        for k, name in enumerate(("passed", "not_passed"))
    }
