"""What the packages above may use of this one, besides its public names. Users may not."""

from ._cautions import warn_of_misleading_rows
from ._moments import Moments, given_moments, require_groups
from ._noise.em import (
    distance,
    first_moments,
    is_iterative,
    next_moments,
    pooled_precision,
    with_noise,
)
from ._noise.gaps import complete, rows_by_time, times_matrices
from ._noise.serial import mean_inflation, variance_inflation
from ._noise.state import RowOptions
from ._rows import Rows, as_rows, group_codes, to_numpy, variable_text
from ._times import as_labels, order_times, runs_of, time_text

__all__ = [
    "Moments",
    "RowOptions",
    "Rows",
    "as_labels",
    "as_rows",
    "complete",
    "distance",
    "first_moments",
    "given_moments",
    "group_codes",
    "is_iterative",
    "mean_inflation",
    "next_moments",
    "order_times",
    "pooled_precision",
    "require_groups",
    "rows_by_time",
    "runs_of",
    "time_text",
    "times_matrices",
    "to_numpy",
    "variable_text",
    "variance_inflation",
    "warn_of_misleading_rows",
    "with_noise",
]
