"""What the packages above may use of this one, besides its public names. Users may not."""

from ._cautions import warn_of_misleading_rows
from ._foreign import along_rows, time_labels, to_numpy
from ._moments import Moments, check_single_rows, given_moments, require_groups, warn_of_single_rows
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
from ._ranks import from_scores, rank_moments, to_scores
from ._rows import Rows, are_symmetric, as_rows, group_codes, variable_text
from ._times import (
    SubjectTime,
    as_labels,
    as_numbers,
    has_subjects,
    order_times,
    runs_of,
    time_text,
)

__all__ = [
    "Moments",
    "RowOptions",
    "Rows",
    "SubjectTime",
    "along_rows",
    "are_symmetric",
    "as_labels",
    "as_numbers",
    "as_rows",
    "check_single_rows",
    "complete",
    "distance",
    "first_moments",
    "from_scores",
    "given_moments",
    "group_codes",
    "has_subjects",
    "is_iterative",
    "mean_inflation",
    "next_moments",
    "order_times",
    "pooled_precision",
    "rank_moments",
    "require_groups",
    "rows_by_time",
    "runs_of",
    "time_labels",
    "time_text",
    "times_matrices",
    "to_numpy",
    "to_scores",
    "variable_text",
    "variance_inflation",
    "warn_of_misleading_rows",
    "warn_of_single_rows",
    "with_noise",
]
