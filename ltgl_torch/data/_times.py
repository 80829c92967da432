"""Time labels, put in the order a person would give them."""

import calendar
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_NUMBER = re.compile(r"((?:^-)?\d+(?:\.\d+)?)")
_LOOSE_DATE = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4})")
_MONTHS = {
    name.lower(): number
    for names in (calendar.month_name, calendar.month_abbr)
    for number, name in enumerate(names)
    if name
}
_MONTH_LABEL = re.compile(r"(?:(\d{1,2})[ -])?([a-z]+)(?: (\d{1,2}),)?(?:[ -](\d{4}))?")
_QUARTER_LABEL = re.compile(r"q([1-4])[ -](\d{4})")


class SubjectTime(NamedTuple):
    """The label of one subject at one time."""

    subject: Any
    time: Any


def as_labels(y: Any) -> pd.Index:
    """Return time labels as an index, with dates of any kind as timestamps."""
    if not isinstance(y, pd.Series | pd.Index | pd.Categorical | list):
        if getattr(y, "shape", ())[1:] == (2,):
            table = pd.DataFrame(y.detach().cpu() if hasattr(y, "detach") else y)
            columns = (as_labels(table.iloc[:, k]) for k in (0, 1))
            return pd.Index(list(map(SubjectTime, *columns)), tupleize_cols=False)
        y = np.asarray(y.detach().cpu() if hasattr(y, "detach") else y)
        y = y[:, 0] if y.ndim == 2 and y.shape[1] == 1 else y
        if y.ndim != 1:
            raise ValueError(f"y must hold one time label per row, not shape {y.shape}.")
    labels = pd.Index(y, tupleize_cols=False)
    if labels.hasnans:
        raise ValueError(f"The time label of row {labels.isna().argmax()} is missing.")
    return pd.DatetimeIndex(labels) if labels.inferred_type in ("date", "datetime") else labels


def has_subjects(times: Any) -> bool:
    """Tell whether labels are those of subjects × times."""
    return len(times) > 0 and isinstance(times[0], SubjectTime)


def as_numbers(labels: Any) -> np.ndarray | None:
    """Return labels on a line, from the first, if they are numbers or dates."""
    index = pd.Index(labels, tupleize_cols=False)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if index.dtype.kind in "mM":
        return np.asarray((index - index[0]).total_seconds())
    return np.asarray(index, np.float64) - float(index[0]) if index.dtype.kind in "iuf" else None


def order_times(labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct times in order, and each label's position among them."""
    codes, distinct = labels.factorize()
    if isinstance(distinct, pd.CategoricalIndex) and not distinct.ordered:
        distinct = pd.Index(np.asarray(distinct))
    if has_subjects(distinct):
        subjects, times = (order_times(as_labels([*x]))[1] for x in zip(*distinct, strict=True))
        order = np.lexsort((times, subjects))
    elif distinct.inferred_type in ("string", "mixed-integer"):
        keys = _sort_keys([str(label).strip().lower() for label in distinct])
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    else:
        order = distinct.argsort()
    return np.asarray(distinct[order]), order.argsort()[codes]


def _sort_keys(texts: list[str]) -> list[Any]:
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce")
    if numbers.notna().all():
        return numbers.tolist()
    if all(dates := [_LOOSE_DATE.fullmatch(text) for text in texts]):
        return _date_keys([tuple(map(int, date.groups())) for date in dates if date])
    if all(quarters := [_QUARTER_LABEL.fullmatch(text) for text in texts]):
        return [quarter.groups()[::-1] for quarter in quarters if quarter]
    months = [m for text in texts if (m := _MONTH_LABEL.fullmatch(text)) and m[2] in _MONTHS]
    if len(months) == len(texts):
        return [(int(m[4] or 0), _MONTHS[m[2]], int(m[1] or m[3] or 0)) for m in months]
    # Splitting on a captured pattern alternates text and numbers, so like meets like.
    pieces = (_NUMBER.split(text) for text in texts)
    return [[float(p) if i % 2 else p for i, p in enumerate(parts)] for parts in pieces]


def _date_keys(dates: list[tuple[int, ...]]) -> list[Any]:
    day_first = [(year, second, first) for first, second, year in dates]
    month_first = [(year, first, second) for first, second, year in dates]
    readings = [keys for keys in (day_first, month_first) if all(key[1] <= 12 for key in keys)]
    orders = {tuple(sorted(range(len(keys)), key=keys.__getitem__)) for keys in readings}
    if len(orders) != 1:
        raise ValueError(
            "The time labels look like dates, but day and month cannot be told apart. Convert "
            "them first, with pandas.to_datetime(y, dayfirst=...)."
        )
    return readings[0]


def time_text(time: Any) -> str:
    """Return a time label as a person would write it."""
    if isinstance(time, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    return ", ".join(map(time_text, time)) if isinstance(time, SubjectTime) else str(time)


def runs_of(counts: np.ndarray, least: float) -> np.ndarray:
    """Label runs of neighbouring times that each hold at least so many rows."""
    labels, held = np.zeros(len(counts), dtype=int), 0.0
    for time, count in enumerate(counts[:-1]):
        held += count
        labels[time + 1] = labels[time] + (held >= least)
        held *= held < least
    return labels if held + counts[-1] >= least else labels.clip(max=max(labels[-1] - 1, 0))
