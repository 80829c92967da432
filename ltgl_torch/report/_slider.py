"""The data behind the report's network, thinned to keep the page small."""

from typing import Any

import numpy as np

from ..data._times import time_text
from ..models._base import NetworkEstimator
from ._edges import edge_series, legible_count, strongest
from ._layout import ASPECT, network_layout
from ._style import printable

# An edge takes up to 14 bytes, and both the networks and their changes have this budget.
_EDGE_BUDGET = 200_000
_MOST_PER_TIME = 5_000
_RESOLUTION = 10_000


def slider_data(model: NetworkEstimator, start: int) -> dict[str, Any]:
    """Return what page.js draws. A frame lists source, target and value for each edge in turn."""
    series = edge_series(model)
    limit = int(np.clip(_EDGE_BUDGET // len(model.times_), 1, _MOST_PER_TIME))

    def view(values: np.ndarray) -> dict[str, Any]:
        frames = []
        for row in values:
            kept = strongest(row, limit)
            # Rounding away from zero keeps the sign of the weakest edges.
            sizes = np.maximum(np.rint(np.abs(row[kept]) * _RESOLUTION), 1) * np.sign(row[kept])
            triples = np.column_stack([series.source[kept], series.target[kept], sizes])
            frames.append(triples.astype(int).ravel().tolist())
        totals = np.count_nonzero(values, axis=1).tolist()
        return {"frames": frames, "totals": totals, "largest": np.abs(values).max(initial=0)}

    changes = np.diff(series.values, axis=0, prepend=series.values[:1])
    changes[np.abs(changes) < 1 / _RESOLUTION] = 0
    deviation = model.temporal_deviation("fitted")["observed"].to_numpy()
    heights = np.rint(100 * deviation / (deviation.max(initial=0) or 1)).astype(int)
    return {
        "names": [printable(name) for name in model.variables_],
        "times": [printable(time_text(time)) for time in model.times_],
        "points": (network_layout(model) / [ASPECT, 1]).round(4).tolist(),
        "network": view(series.values),
        "change": view(changes),
        "deviation": [0, *heights.tolist()],
        "resolution": _RESOLUTION,
        "limit": limit,
        "legible": legible_count(len(model.variables_)),
        "start": start,
    }
