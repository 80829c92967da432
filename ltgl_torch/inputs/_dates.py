"""The one parser of dates and times of day that are text, for the reader and for `fit`.

pandas infers one format from the first cell, or guesses cell by cell. Here the order of day and
month is settled by all the cells together, and never guessed.
"""

import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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
_ZONE = r" ?(?:z|utc|[a-z]{2,3}t)?(?:(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?"
_DAY_PARSERS = [re.compile(form, re.IGNORECASE) for form in [*_FORMS, _BARE]]
_CLOCK_PARSER = re.compile(_CLOCK + _ZONE, re.IGNORECASE)
# Patterns without named groups, to recognise a date.
DATE, BARE_DATE = (
    re.sub(r"\?P<\w+>", "?:", pattern)
    for pattern in (f"(?:{'|'.join(_FORMS)})(?:(?:t|,? +){_CLOCK}{_ZONE})?", _BARE)
)


class Dates(NamedTuple):
    """Dates as they are written, and in UTC. What is no date is NaT."""

    local: np.ndarray
    utc: np.ndarray
    are_firsts_of_months: bool  # whether only that told the day from the month


class DoubtfulDates(ValueError):
    """No date tells the day from the month."""


def parse_dates(texts: pa.Array, day_first: bool | None, locate: Callable[[int], str]) -> Dates:
    """Parse texts, of which ``locate`` names one in a message."""
    parts = pc.extract_regex(texts, r"(?s)^(?P<day>.*?)(?:[T, ]+(?P<clock>\d\d?:\d\d.*))?$")
    # Each distinct day and each distinct time of day is parsed once.
    days, day_codes = _distinct(parts.field("day"))
    clocks, clock_codes = _distinct(parts.field("clock"))
    fields = [_fields(day) for day in days]
    monthly = _starts_months(fields) if day_first is None else None
    day_first = monthly if day_first is None else day_first
    if day_first is None:
        day_first = _day_comes_first(fields, lambda k: locate(int(np.argmax(day_codes == k))))
    dates = np.array([_date(each, day_first) for each in fields], "datetime64[D]")[day_codes]
    elapsed, leads = np.array([*map(parse_clock, clocks)], "timedelta64[us]")[clock_codes].T
    return Dates(dates + elapsed, dates + elapsed - leads, monthly is not None)


def parse_clock(text: str) -> tuple[int | None, int]:
    """Return the microseconds since midnight, or None, and the zone's lead over UTC."""
    if not text:
        return 0, 0
    found = _CLOCK_PARSER.fullmatch(text)
    if not found:
        return None, 0
    hours, minutes = int(found["h"]), int(found["m"])
    seconds = float((found["s"] or "0").replace(",", "."))
    if found["half"]:
        hours = hours % 12 + (12 if found["half"].lower() == "pm" else 0)
    if hours > 24 or minutes > 59 or seconds >= 61:
        return None, 0
    lead = (int(found["zh"] or 0) * 60 + int(found["zm"] or 0)) * 60_000_000
    elapsed = round((hours * 3600 + minutes * 60 + seconds) * 1e6)
    return elapsed, -lead if found["sign"] == "-" else lead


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
        raise DoubtfulDates(
            f"{locate(doubtful[0])} may be day/month or month/day, and no other date tells."
        )
    return bool(day_first)


def _date(fields: dict[str, str], day_first: bool) -> datetime.date | None:
    if not fields:
        return None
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
            return datetime.date.fromisocalendar(year, int(fields["w"]), int(day))
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        return datetime.date(year, number, int(day))
    except ValueError:
        return None
