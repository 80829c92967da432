"""The data behind the report's network, thinned to keep the page small."""

from typing import Any

import numpy as np
import pandas as pd

from ..inputs._times import time_text
from ..models._base import NetworkEstimator
from ..models._readouts import largest_places
from ..objective._steps import compared_times, is_consecutive
from ._edges import edge_series, legible_count
from ._layout import ASPECT, network_layout
from ._style import printable

# An edge takes up to 14 bytes, and both the networks and their changes have this budget.
_EDGE_BUDGET = 200_000
_MOST_PER_TIME = 5_000
_RESOLUTION = 10_000


def slider_data(
    model: NetworkEstimator, start: int, tested: pd.DataFrame | None = None
) -> dict[str, Any]:
    """Return what page.js draws. A frame lists source, target and value for each edge in turn."""
    series = edge_series(model)

    def view(values: np.ndarray) -> dict[str, Any]:
        frames, limit = [], _limit(len(values))
        for row in values:
            kept = largest_places(row, limit)
            # Rounding away from zero keeps the sign of the weakest edges.
            sizes = np.maximum(np.rint(np.abs(row[kept]) * _RESOLUTION), 1) * np.sign(row[kept])
            triples = np.column_stack([series.source[kept], series.target[kept], sizes])
            frames.append(triples.astype(int).ravel().tolist())
        totals = np.count_nonzero(values, axis=1).tolist()
        return {"frames": frames, "totals": totals, "largest": np.abs(values).max(initial=0)}

    starts, ends = compared_times(model)
    table = model.temporal_deviation("fitted", changes=tested)
    deviation, unpassed = (
        table["observed"].to_numpy(),
        [*table.get("not_passed", [""] * len(table))],
    )
    if consecutive := is_consecutive(starts, ends, len(model.times_)):
        # With an empty step into the first time, both views have the same stops on the slider.
        starts, ends, deviation = np.r_[0, starts], np.r_[0, ends], np.r_[0, deviation]
        unpassed.insert(0, "")
    changes = series.values[ends] - series.values[starts]
    changes[np.abs(changes) < 1 / _RESOLUTION] = 0
    heights = np.rint(100 * deviation / (deviation.max(initial=0) or 1)).astype(int)
    return {
        "names": [printable(name) for name in model.variables_],
        "times": [printable(time_text(time)) for time in model.times_],
        "points": (network_layout(model) / [ASPECT, 1]).round(4).tolist(),
        "network": view(series.values),
        "change": view(changes),
        "steps": np.column_stack([starts, ends]).tolist(),
        "consecutive": consecutive,
        "deviation": heights.tolist(),
        "unpassed": unpassed,
        "resolution": _RESOLUTION,
        "limit": _limit(len(model.times_)),
        "legible": legible_count(len(model.variables_)),
        "start": start,
    }


def _limit(n_frames: int) -> int:
    return int(np.clip(_EDGE_BUDGET // max(n_frames, 1), 1, _MOST_PER_TIME))
