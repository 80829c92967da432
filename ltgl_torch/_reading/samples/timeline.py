"""Find each row's time, and the order in which the rows happened."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from ltgl_torch._reading.tables.batches import batches
from ltgl_torch._reading.tables.dates import holds_dates, parse_dates
from ltgl_torch._reading.tables.numbers import MISSING_LABELS, NumberFormat
from ltgl_torch._reading.tables.table import Column, Table, among
from ltgl_torch._reading.wording import listing, option, quote

Bound = str | float | datetime.date | None


@dataclass(eq=False)
class Times:
    """A column read as dates, numbers or labels."""

    column: Column
    values: pd.Series
    # What rows sort by: UTC for dates, and nothing for labels.
    order: np.ndarray | None

    @property
    def are_dates(self) -> bool:
        return self.values.dtype.kind == "M"


def _with_dates(columns: list[Column], *, bare: bool = False) -> list[Column]:
    found: set[Column] = set()
    for batch in batches(columns):
        found.update(compress(batch.columns, holds_dates(batch.where(batch.sampled()), bare=bare)))
    return [column for column in columns if column in found]


def find_date_column(table: Table) -> Column | None:
    found = _with_dates(table.columns)
    plain = [c for c in found if re.fullmatch(r"date|date ?time|time(stamp)?", c.name.lower())]
    if len(found) > 1 and len(plain) != 1:
        raise ValueError(
            f"Several columns hold dates: {listing(quote(column.name) for column in found)}. "
            f"Choose one with {option('time')}."
        )
    return next(iter(plain or found), None)


def read_times(
    column: Column,
    table: Table,
    numbers: NumberFormat,
    day_first: bool | None,
    calendar: bool,
    rows: np.ndarray,
) -> Times:
    """Read a column of times. Only the given rows need make sense."""
    unused = np.ones(len(table.row_numbers), dtype=bool)
    unused[rows] = False
    # A sentinel such as 0 stands for a missing measurement, not for a missing time.
    marks = [mark for mark in numbers.marks if not re.fullmatch(r"[-+\d.,]+", mark)]
    if column.categories is None and _with_dates([column], bare=calendar):
        local, utc = parse_dates(column, table.row_numbers, day_first, marks, unused)
        return Times(column, pd.Series(local), utc)

    missing = among(column.text, MISSING_LABELS + marks) | unused
    if column.categories is None:
        values, _ = NumberFormat(numbers.decimal, marks).parse(column)
        words = ~np.isfinite(values) & ~missing
        if not words.any():
            return Times(column, pd.Series(values), values)
        # "baseline" among numbers is a label, but a word that occurs once is a slip.
        if words.sum() == 1 and len(rows) > 2:
            raise ValueError(
                f"{column.locate(int(words.argmax()), table.row_numbers)} is not a number, as the "
                f"other times are. Correct it, or leave the row out with {option('where')}."
            )
    labels = pd.Series(column.text.to_numpy(zero_copy_only=False)).mask(missing)
    if column.categories is not None:
        labels = labels.astype(pd.CategoricalDtype(column.categories, ordered=True))
    return Times(column, labels, None)


def in_order(rows: np.ndarray, clock: Times, notes: list[str]) -> np.ndarray:
    """The rows from oldest to newest. Rows of one time keep their sequence."""
    assert clock.order is not None
    order = clock.order[rows]
    if (order[1:] >= order[:-1]).all():
        return rows
    notes.append(f"Sorted the rows by {quote(clock.column.name)}.")
    if (order[1:] <= order[:-1]).all():
        return rows[::-1]
    return rows[np.argsort(order, kind="stable")]


def split_by_range(
    rows: np.ndarray, clock: Times, start: Bound, end: Bound
) -> tuple[np.ndarray, np.ndarray]:
    """The rows before the range, and those in it. Both ends belong to it."""
    values = clock.values.iloc[rows]
    early = late = np.zeros(len(rows), dtype=bool)
    if start is not None:
        early = (values < _bound("start", start, clock)).to_numpy()
    if end is not None:
        late = (values > _bound("end", end, clock)).to_numpy()
    if (early | late).all():
        raise ValueError(
            f"No row lies between {option('start')} and {option('end')}: "
            f"{quote(clock.column.name)} runs from {show(values.min())} to {show(values.max())}."
        )
    return rows[early], rows[~early & ~late]


def show(time: object) -> str:
    """A time label as people write it."""
    if isinstance(time, np.datetime64 | datetime.datetime):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    return str(time).removesuffix(".0") if isinstance(time, float) else str(time)


def _bound(name: str, value: Bound, clock: Times) -> pd.Timestamp | float:
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", show(value).strip())
    try:
        if not clock.are_dates:
            return float(str(value))
        # Only year-first forms, which cannot be misread. "2009" as an end covers all of 2009.
        if re.fullmatch(r"\d{4}(-?Q[1-4]|-\d\d?(-\d\d?([T ][\d:.]+)?)?)?", text):
            period = pd.Period(text)
            return period.start_time if name == "start" else period.end_time.floor("us")
    except ValueError:
        pass
    form = "a date such as 2008, 2008-09 or 2008-09-15" if clock.are_dates else "a number"
    raise ValueError(
        f"{option(name)} must be {form}, to compare with {quote(clock.column.name)}, "
        f"not {quote(value)}."
    )
