"""How often pairs with a given edge probability are true edges."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import pandas as pd

_BINS = [0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1]


def calibration(fits: Iterable[tuple[np.ndarray, np.ndarray]]) -> pd.DataFrame:
    """Take each fit's probabilities, and the true graph at each time or at all."""
    parts = []
    for chances, truth in fits:
        upper = np.triu_indices(chances.shape[-1], 1)
        both = (np.broadcast_to(x, chances.shape)[:, *upper].ravel() for x in (chances, truth != 0))
        parts.append(pd.DataFrame(dict(zip(("mean probability", "true"), both, strict=True))))
    pairs = pd.concat(parts, ignore_index=True)
    labels = [f"{low:g} to {high:g}" for low, high in pairwise(_BINS)]
    bins = pd.cut(pairs["mean probability"], _BINS, labels=labels, include_lowest=True)
    groups = pairs.groupby(bins.rename("probability"), observed=True)
    return groups.size().to_frame("pairs").join(groups.mean()).reset_index()
