"""From a table to samples: give the columns their roles, choose rows, and label the times."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ltgl_torch._reading.samples.filters import Where, matching_rows, parse_conditions
from ltgl_torch._reading.samples.measurements import Measurements
from ltgl_torch._reading.samples.result import Samples
from ltgl_torch._reading.samples.timeline import (
    Bound,
    Times,
    find_date_column,
    in_order,
    read_times,
    show,
    split_by_range,
)
from ltgl_torch._reading.samples.variables import choose_variables
from ltgl_torch._reading.samples.windows import CALENDAR, label_windows
from ltgl_torch._reading.tables.numbers import MISSING_LABELS, NumberFormat, choose_decimal
from ltgl_torch._reading.tables.table import Column, Table, among
from ltgl_torch._reading.wording import count, listing, option, quote


@dataclass(frozen=True)
class Request:
    """The options of ``read_samples`` that apply to any table, checked and in one form."""

    time: str | None
    window: str | int | None
    transform: str | None
    groups: list[str]
    columns: list[str]
    drop: list[str]
    keep: list[str]
    where: Where
    start: Bound
    end: Bound
    marks: list[str]
    on_missing: str
    short_window: str
    day_first: bool | None
    decimal: str | None

    @property
    def has_range(self) -> bool:
        return self.start is not None or self.end is not None

    @property
    def needs_order(self) -> bool:
        cuts = self.window not in (None, "all")
        return cuts or self.has_range or self.transform == "log-return"


def assemble(table: Table, request: Request) -> Samples:
    time_column = _time_column(table, request)
    groups = [table.find(name, "groups") for name in request.groups]
    conditions = parse_conditions(request.where, table)
    roles = {c.column: "filter" for c in conditions if c.relation == "="}
    roles |= dict.fromkeys(groups, "groups") | ({time_column: "time"} if time_column else {})
    variables, left_out = choose_variables(
        table,
        roles,
        columns=request.columns,
        drop=request.drop,
        keep=request.keep,
        marks=request.marks,
    )
    decimal = request.decimal or choose_decimal([*variables, *roles], table)
    numbers = NumberFormat(decimal, request.marks)
    if "delimiter" in table.source:
        table.source["decimal"] = decimal

    rows = matching_rows(conditions, table, numbers)
    times = clock = None
    if time_column is not None:
        calendar = request.window in CALENDAR
        times = read_times(time_column, table, numbers, request.day_first, calendar, rows)
        clock = _clock(times, table, request, numbers, rows)
    _check_clock(times, clock, table, request)
    for each in dict.fromkeys(filter(None, [times, clock])):
        rows = _with_label(rows, each.column, each.values.isna().to_numpy(), table, request)
    for column in groups:
        rows = _with_label(rows, column, among(column.text, MISSING_LABELS), table, request)
    if clock is not None:
        rows = in_order(rows, clock, table.notes)
    earlier = rows[:0]
    if clock is not None and request.has_range:
        total = len(rows)
        earlier, rows = split_by_range(rows, clock, request.start, request.end)
        table.notes.append(f"Left out {count(total - len(rows), 'row')} outside the time range.")

    measured = Measurements.parse(table, variables, rows, numbers)
    rows = measured.resolve_missing(rows, request.on_missing, left_out)
    codes = _group_codes(groups, len(table.row_numbers))
    if request.transform == "log-return":
        series = _series(rows, codes, clock, table, request)
        if request.on_missing != "keep":
            earlier = earlier[~np.isnan(measured.values).any(axis=1)[earlier]]
        values, rows = measured.log_returns(earlier, rows, series, clock)
    else:
        values = measured.log(rows) if request.transform else measured.values[rows]

    labels = _labels(times, rows, table, request)
    if len(labels) < len(rows):
        values, rows = values[labels.index], rows[labels.index]
    return Samples(
        pd.DataFrame(values, columns=[column.name for column in measured.variables], copy=False),
        labels.reset_index(drop=True).rename(time_column.name if time_column else "window"),
        pd.factorize(codes[rows])[0] if groups else None,
        left_out,
        tuple(table.notes),
        table.source,
    )


def _time_column(table: Table, request: Request) -> Column | None:
    if request.time is not None:
        return table.find(request.time, "time")
    if table.time is None and request.window is None:
        raise ValueError(
            f"Say which rows belong to which time: name a column with {option('time')}, or cut "
            f"the rows with {option('window')}. The columns are {table.names()}."
        )
    return table.time or find_date_column(table)


def _clock(
    times: Times, table: Table, request: Request, numbers: NumberFormat, rows: np.ndarray
) -> Times | None:
    """What orders the rows: the times themselves, or the dates beside labels such as "crisis"."""
    if times.are_dates:
        return times
    if not request.needs_order:
        return None
    # A range given in plain numbers refers to numeric times, even if there are dates too.
    bounds = [str(bound) for bound in (request.start, request.end) if bound is not None]
    numeric_range = bounds and all(re.fullmatch(r"-?[\d.]+", bound) for bound in bounds)
    dates_wanted = request.window is None and (times.order is None or not numeric_range)
    if dates_wanted and (dates := find_date_column(table)):
        return read_times(dates, table, numbers, request.day_first, False, rows)
    return times if times.order is not None else None


def _check_clock(times: Times | None, clock: Times | None, table: Table, request: Request) -> None:
    found = f"no column of {table.names()} holds them"
    if times is not None:
        found = f"{quote(times.column.name)} holds {quote(times.column.text[0].as_py())}"
    if request.window in CALENDAR and not (clock and clock.are_dates):
        raise ValueError(
            f"{option('window')} {request.window!r} needs dates such as 2024-01-31, but {found}. "
            f"Name the dates with {option('time')}, format day counts such as 45322 as dates, or "
            "give the window as a number of rows."
        )
    counts_labels = isinstance(request.window, int) and times is not None
    if clock is None and (request.has_range or counts_labels):
        name = "window" if counts_labels else "end" if request.start is None else "start"
        raise ValueError(
            f"{option(name)} needs dates or numbers to order the rows, but {found}. "
            f"Name such a column with {option('time')}."
        )
    if clock is None and request.needs_order:
        table.notes.append("Found no dates, so the rows were taken in the order of the file.")


def _with_label(
    rows: np.ndarray, column: Column, missing: np.ndarray, table: Table, request: Request
) -> np.ndarray:
    lacking = table.row_numbers[rows[missing[rows]]]
    if len(lacking):
        what = f"{count(len(lacking), 'row')} with no {quote(column.name)}: {listing(lacking, 5)}"
        if request.on_missing not in ("drop-rows", "keep") or len(lacking) == len(rows):
            raise ValueError(
                f"Found {what}. Fill them in, or set {option('on_missing')} to 'drop-rows'."
            )
        table.notes.append(f"Left out {what}.")
    return rows[~missing[rows]]


def _group_codes(groups: list[Column], n_rows: int) -> np.ndarray:
    codes = np.zeros(n_rows, dtype=np.int64)
    for column in groups:
        codes = pd.factorize(codes * n_rows + column.text.dictionary_encode().indices.to_numpy())[0]
    return codes


def _series(
    rows: np.ndarray, codes: np.ndarray, clock: Times | None, table: Table, request: Request
) -> np.ndarray:
    """Which rows follow one another: all of them, or each group's where times repeat."""
    if clock is None or clock.order is None or not pd.Index(clock.order[rows]).has_duplicates:
        return np.zeros_like(codes)
    repeated = pd.MultiIndex.from_arrays([codes[rows], clock.order[rows]]).duplicated()
    if not repeated.any():
        table.notes.append("Returns were taken within each group.")
        return codes
    if not clock.are_dates and request.window is None:
        table.notes.append("Rows of one time were taken to follow one another, as in the file.")
        return np.zeros_like(codes)
    row = rows[repeated.argmax()]
    raise ValueError(
        f"Row {table.row_numbers[row]} repeats the time {show(clock.values.iloc[row])}, so it is "
        f"unclear which value a log-return starts from. Remove the repeat, choose one series "
        f"with {option('where')}, or tell the series apart with {option('groups')}."
    )


def _labels(times: Times | None, rows: np.ndarray, table: Table, request: Request) -> pd.Series:
    labels = None if times is None else times.values.iloc[rows].reset_index(drop=True)
    if request.window is not None:
        labels = label_windows(request.window, labels, len(rows), request.short_window, table.notes)
    assert labels is not None
    if labels.dtype.kind == "f" and (labels % 1 == 0).all() and labels.abs().max() < 2**53:
        return labels.astype(np.int64)
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return labels.cat.remove_unused_categories()
    return labels
