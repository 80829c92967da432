"""Plots and sentences for the outcome of `detect_changes`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..inputs._times import places_of
from ..models._base import NetworkEstimator
from ..objective._steps import compared_times
from ._style import BLUE, GREEN, GREY, ORANGE, axes, legend_above, moment, say, step_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Words, colour and marker.
KINDS = {
    "network": ("the network", GREEN, "s"),
    "latent": ("the hidden factors", ORANGE, "^"),
    "scale": ("the scale", BLUE, "D"),
}
_NAMED = 3
# The range of the statistic over its threshold that a plot shows.
_LOWEST = 0.1


def passed(changes: pd.DataFrame) -> pd.DataFrame:
    """Return the changes of a table that may list all steps."""
    return changes[changes["passed"]] if "passed" in changes else changes


def step_numbers(model: NetworkEstimator, changes: pd.DataFrame) -> np.ndarray:
    """Return each row's place among the model's steps."""
    steps = {frozenset(pair): k for k, pair in enumerate(zip(*compared_times(model), strict=True))}
    ends = (places_of(changes[name], model.times_) for name in ("time_from", "time_to"))
    return np.array([steps.get(frozenset(pair), -1) for pair in zip(*ends, strict=True)], dtype=int)


def about_changes(changes: pd.DataFrame | None) -> str:
    """Say what the test found, or that there was none."""
    if changes is None:
        return "Not tested. To learn whether anything changed, use detect_changes (--test-changes)."
    if not changes.attrs.get("tested", True):
        return "There are too few rows to test whether anything changed."
    level = f" at level {changes.attrs['level']:g}" if "level" in changes.attrs else ""
    note = f" {changes.attrs['note']}" if "note" in changes.attrs else ""
    if (found := passed(changes)).empty:
        return f"In a test{level}, no change was found.{note}"
    parts = []
    for kind, (words, _, _) in KINDS.items():
        own = found[found["kind"] == kind]
        steps = [
            f"from {moment(row.time_from)} to {moment(row.time_to)} (p = {row.p_value:.2g})"
            for row in own.itertuples()
        ]
        if len(steps) > _NAMED:
            span = f"{moment(own['time_to'].iloc[0])} to {moment(own['time_to'].iloc[-1])}"
            steps = [f"at {len(steps)} steps, which lead into times from {span}"]
        parts += [f"{words} changed {' and '.join(steps)}"] * bool(steps)
    steady = [KINDS[k][0] for k in changes.attrs.get("kinds", KINDS) if k not in set(found["kind"])]
    rest = f" None was found in {' or '.join(steady)}." * bool(steady) + note
    return f"In a test{level}, {'; '.join(parts)}.{rest}"


def mark_changes(
    ax: Axes, model: NetworkEstimator, changes: pd.DataFrame, places: np.ndarray
) -> None:
    """Put a marker of its kind above each step that passed."""
    found = passed(changes)
    for number, (kind, (words, colour, shape)) in enumerate(KINDS.items()):
        steps = step_numbers(model, found[found["kind"] == kind])
        if len(steps := steps[steps >= 0]):
            heights, label = np.full(len(steps), 0.98 - 0.05 * number), f"Passed: {words[4:]}"
            style: dict[str, Any] = {
                "color": colour,
                "markeredgecolor": "black",
                "transform": ax.get_xaxis_transform(),
            }
            ax.plot(places[steps], heights, shape, label=label, clip_on=False, **style)


def plot_tests(model: NetworkEstimator, changes: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot each step's test statistic over its threshold, for each kind of change.

    Parameters
    ----------
    model : fitted estimator
    changes : DataFrame
        From ``detect_changes(..., all_steps=True)``. Steps that passed are filled.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if "statistic" not in changes:
        raise ValueError("plot_tests needs the table of detect_changes(..., all_steps=True).")
    ax = axes(ax)
    if changes["statistic"].isna().all():
        return say(ax, "Nothing was tested")
    places = step_axis(ax, model.times_, *compared_times(model))
    for kind, (words, colour, shape) in KINDS.items():
        own = changes[(changes["kind"] == kind) & changes["statistic"].notna()]
        own = own[step_numbers(model, own) >= 0]
        ratios = (own["statistic"] / own["threshold"].clip(1e-3)).clip(_LOWEST).to_numpy()
        steps, is_change = places[step_numbers(model, own)], own["passed"].to_numpy()
        if len(own):
            label, size = words[4:].capitalize(), 6 if len(places) <= 60 else 3
            ax.plot(
                steps,
                ratios,
                shape,
                color=colour,
                fillstyle="none",
                ms=size,
                label=label,
                clip_on=False,
            )
            ax.plot(steps[is_change], ratios[is_change], shape, color=colour, ms=8, clip_on=False)
    ax.axhline(1, color=GREY, linewidth=1, zorder=1)
    ax.set(yscale="log", ylabel="Statistic over its threshold")
    ax.set_ylim(_LOWEST, max(ax.get_ylim()[1], 3))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.tick_params("y", which="minor", labelleft=False)
    legend_above(ax)
    return ax
