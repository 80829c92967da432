"""Cells to dates.

pandas infers one format from the first cell, or guesses cell by cell. Here the order of day and
month is settled by the whole column, and never guessed.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ltgl_torch.io._tables.batches import Batch
from ltgl_torch.io._tables.numbers import MISSING
from ltgl_torch.io._tables.table import Column, Table, among, matches
from ltgl_torch.io._wording import option, quote, setting

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
MONTH = (
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:r?uary|ch|il|e|y|ust|t|t?ember|ober)?"
)
_NAME = rf"(?P<m>{MONTH})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_FORMS = [
    r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
    r"(?P<y>1[89]\d\d|20\d\d)(?P<m>0[1-9]|1[0-2])(?P<d>[0-2]\d|3[01])",
    rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_YEAR}",
    rf"{_WEEKDAY}{_DAY}\.?[- /]?{_NAME},?[- /]?{_YEAR}",
    rf"{_WEEKDAY}{_NAME}[- /]{_DAY}(?:, ?|[- /]){_YEAR}",
    rf"(?P<y>\d{{4}})[- /]{_NAME}(?:[- /]{_DAY})?",
    rf"{_NAME}[- /](?P<y>\d{{4}})",
    r"(?P<y>\d{4})[-/m](?P<m>0?[1-9]|1[0-2])",
    r"(?P<m>0?[1-9]|1[0-2])[-/](?P<y>\d{4})",
    r"(?P<y>\d{4})[- ]?q(?P<q>[1-4])",
    r"(?P<y>\d{4})-?w(?P<w>\d\d?)(?:-?(?P<d>[1-7]))?",
    r"q(?P<q>[1-4])[- ](?P<y>\d{4})",
    r"(?P<y>\d{4})年(?P<m>\d\d?)月(?P<d>\d\d?)日",
]
# These look like any other number, so they count only where the user has asked for dates.
_BARE = r"(?P<y>1[89]\d\d|20\d\d)(?P<m>0[1-9]|1[0-2])?"
_CLOCK = r"(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?[ \xa0]?(?P<half>[ap]m)?"
_ZONE = r" ?(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?"
_DAY_PARSERS = [re.compile(form, re.IGNORECASE) for form in [*_FORMS, _BARE]]
_CLOCK_PARSER = re.compile(_CLOCK + _ZONE, re.IGNORECASE)
_NAT = np.iinfo(np.int64).min


def _unnamed(pattern: str) -> str:
    return re.sub(r"\?P<\w+>", "?:", pattern)


DATE = _unnamed(f"(?:{'|'.join(_FORMS)})(?:(?:t|,? +){_CLOCK}{_ZONE})?")


def holds_dates(sample: Batch, *, bare: bool = False) -> np.ndarray:
    """In which columns most cells are dates; with ``bare``, years and yyyymm count too."""
    present = sample.without(MISSING)
    # 06.00.00 is a time of day, though it is written like a date.
    are_clocks = present.share(r"\d\d?\.(00|3[2-9]|[45]\d)\.\d\d") > 0.2
    return ~are_clocks & (present.share(f"{DATE}|{_unnamed(_BARE)}" if bare else DATE) > 0.5)


def dates_in(names: list[str]) -> list[str]:
    """The date or year that each name is, or "". R writes X2001, and others 2001 [YR2001]."""
    months = [name[:3] for name in names if re.fullmatch(rf"(?i){MONTH}-\d\d", name)]
    spans = [span for name in names if (span := re.fullmatch(r"(\d{4})[-/–](\d\d){1,2}", name))]
    cells = pa.array(names, pa.string())
    if len(spans) > 1 and all((int(span[1]) + 1) % 100 == int(span[2]) for span in spans):
        cells = pc.replace_substring_regex(cells, r"^(\d{4})[-/–]\d+$", r"\1")  # 2005/06, 2006/07
    if all(a != b for a, b in pairwise(months)):  # Jan-20, Feb-20 are months; Jan-20, Jan-21 days.
        cells = pc.replace_substring_regex(cells, rf"(?i)^({MONTH}-\d\d)$", r"1-\1")
    cells = pc.replace_substring_regex(cells, r"(?i)^(?:x|yr?_?|fy?)(\d)", r"\1")
    cells = pc.replace_substring_regex(cells, r" \[\w+\]$", "")
    is_date = matches(cells, f"{DATE}|{_unnamed(_BARE)}")
    return [cell if found else "" for cell, found in zip(cells.to_pylist(), is_date, strict=True)]


def parse_dates(
    column: Column, table: Table, day_first: bool | None, marks: list[str], unused: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's date and time as written, and in UTC; NaT where it is missing or unused."""
    missing = among(column.text, MISSING + marks) | unused
    parts = pc.extract_regex(column.text, r"(?s)^(?P<day>.*?)(?:[T, ]+(?P<clock>\d\d?:\d\d.*))?$")
    # Each distinct day and each distinct time of day is parsed once.
    days, day_codes = _distinct(parts.field("day"))
    clocks, clock_codes = _distinct(parts.field("clock"))
    fields = [_fields(day) for day in days]

    def locate(index: int) -> str:
        return column.locate(int(np.argmax(day_codes == index)), table.row_numbers)

    order = day_first
    if order is None and (order := _starts_months(fields)) is not None:
        table.notes.append(f"The dates in {quote(column.name)} were taken as firsts of months.")
    if order is None:
        order = _day_comes_first(fields, locate)
    day_numbers = np.array([_day_number(each, order) for each in fields])[day_codes]
    times = np.array([_microseconds(clock) for clock in clocks])[clock_codes]
    bad = ((day_numbers == _NAT) | (times[:, 0] == _NAT)) & ~missing
    if bad.any():
        swap = "" if day_first is None else f", or check {option('day_first')}"
        raise ValueError(
            f"{column.locate(int(bad.argmax()), table.row_numbers)} is not a date. "
            f"Write it like the others, or as 2024-01-31{swap}."
        )
    day_numbers[missing] = _NAT
    local = day_numbers.view("datetime64[D]") + times[:, 0].astype("timedelta64[us]")
    return local, local - times[:, 1].astype("timedelta64[us]")


def unix_times(column: Column) -> np.ndarray | None:
    """The dates, if the cells count seconds or their thousandths and so on, from 1973 to 2128."""
    cells = pd.Series(column.text.to_numpy(zero_copy_only=False)).mask(among(column.text, MISSING))
    if pd.to_numeric(cells[:20], errors="coerce").count() < cells[:20].count():
        return None
    numbers = pd.to_numeric(cells, errors="coerce")
    for per_second in (1, 1e3, 1e6, 1e9):
        if (numbers / per_second).between(1e8, 5e9).sum() == cells.count() > 0:
            return (numbers * (1e6 / per_second)).round().to_numpy(float).astype("datetime64[us]")
    return None


def _distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    encoded = cells.dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def _fields(text: str) -> dict[str, str]:
    for parser in _DAY_PARSERS:
        if found := parser.fullmatch(text):
            return found.groupdict()
    return {}


def _starts_months(fields: list[dict[str, str]]) -> bool | None:
    """Whether the day comes first in dates such as 1/4/1990, 1/7/1990, 1/1/1991. Nobody takes
    samples in the first twelve days of January alone, year after year."""
    loose = [each for each in fields if "first" in each]
    firsts, seconds, years = ({int(f[key]) for f in loose} for key in ("first", "second", "y"))
    is_monthly = len(years) > 1 and {1} in (firsts, seconds) and 3 < max(firsts | seconds) <= 12
    return firsts == {1} if is_monthly else None


def _day_comes_first(fields: list[dict[str, str]], locate: Callable[[int], str]) -> bool:
    pairs = {i: (int(f["first"]), int(f["second"])) for i, f in enumerate(fields) if "first" in f}
    day_first = [i for i, (first, second) in pairs.items() if first > 12 >= second]
    month_first = [i for i, (first, second) in pairs.items() if second > 12 >= first]
    if day_first and month_first:
        raise ValueError(
            f"{locate(day_first[0])} has the day first, but {locate(month_first[0])} has the "
            "month first. Write all dates in one way."
        )
    doubtful = [i for i, (first, second) in pairs.items() if first != second]
    if doubtful and not day_first and not month_first:
        raise ValueError(
            f"{locate(doubtful[0])} may be day/month or month/day, and no other date tells. "
            f"Set {option('day_first')} for day/month, or {setting(day_first=False)}."
        )
    return bool(day_first)


def _day_number(fields: dict[str, str], day_first: bool) -> int:
    """Days since 1970."""
    if not fields:
        return _NAT
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 1900 if year >= 69 else 2000  # as POSIX does
    month, day = fields.get("m") or "1", fields.get("d") or "1"
    if "first" in fields:
        day, month = (fields["first"], fields["second"])[:: 1 if day_first else -1]
    if "q" in fields:
        month = str(3 * int(fields["q"]) - 2)
    try:
        if "w" in fields:
            date = datetime.date.fromisocalendar(year, int(fields["w"]), int(day))
            return (date - datetime.date(1970, 1, 1)).days
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        return (datetime.date(year, number, int(day)) - datetime.date(1970, 1, 1)).days
    except ValueError:
        return _NAT


def _microseconds(text: str) -> tuple[int, int]:
    """The time since midnight, and the zone's lead over UTC."""
    if not text:
        return 0, 0
    found = _CLOCK_PARSER.fullmatch(text)
    if not found:
        return _NAT, 0
    hours, minutes = int(found["h"]), int(found["m"])
    seconds = float((found["s"] or "0").replace(",", "."))
    if found["half"]:
        hours = hours % 12 + (12 if found["half"].lower() == "pm" else 0)
    if hours > 24 or minutes > 59 or seconds >= 61:
        return _NAT, 0
    lead = (int(found["zh"] or 0) * 60 + int(found["zm"] or 0)) * 60_000_000
    elapsed = round((hours * 3600 + minutes * 60 + seconds) * 1e6)
    return elapsed, -lead if found["sign"] == "-" else lead
