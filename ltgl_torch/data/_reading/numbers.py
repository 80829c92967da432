"""Cells to numbers, under one decimal mark for the whole file."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ltgl_torch.data._reading.table import Column, Table, among, matches
from ltgl_torch.data._reading.wording import option, quote

# Labels are missing only under these marks: "-" or "none" may well name a treatment.
MISSING_LABELS = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NaT", "<NA>", "NULL", "null"]
MISSING = [
    *MISSING_LABELS,
    *["na", "n.a.", "NAN", "-nan", "None", "none", "Null", ".", "..", "-", "--", "–", "—", "?"],
    *["#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!"],
]

_GAP = "[ '’\xa0\u2009\u202f]"
_CURRENCY = "[$€£¥₹]"
_SPACE = "[ \xa0\u202f]?"


def _pattern(decimal: str, thousands: str) -> str:
    # Groups of two allow for the Indian way of writing 1,23,456.
    groups = rf"(?:(?:{thousands}|{_GAP})\d{{3}})+|(?:{thousands}\d\d)+{thousands}\d{{3}}"
    digits = rf"(?:(?:\d+|[1-9]\d{{0,2}}(?:{groups}))(?:{decimal}\d*)?|{decimal}\d+)"
    digits += r"(?:e[-+−]?\d+)?"
    money, unit = f"(?:{_CURRENCY}{_SPACE})?", f"(?:{_SPACE}(?:%|{_CURRENCY}))?"
    return (
        rf"(?:[-+−–]?{money}|{money}[-−–]){digits}{unit}|{digits}-"
        rf"|{money}\({money}{digits}{unit}\)|[-+]?inf(?:inity)?"
    )


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
NUMBER = "|".join(_PATTERNS.values())


@dataclass(frozen=True)
class NumberFormat:
    decimal: str
    # The user's own marks for a missing value.
    marks: list[str]

    def parse(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """The values, NaN where there is none, and which cells are neither number nor missing."""
        if column.is_text:
            missing = among(column.cells, MISSING + self.marks)
            cells = pc.if_else(missing, None, column.cells)
            values = _convert(cells, self.decimal)
            if self.decimal != "." and column.stored_as_number is not None:
                values = np.where(column.stored_as_number, _convert(cells, "."), values)
            bad = np.isnan(values) & ~missing
        else:
            values = column.cells.to_numpy(zero_copy_only=False).astype(float, copy=False)
            bad = np.zeros(len(values), dtype=bool)
        if self.marks:
            # Compared as numbers too, so that -99 also covers -99.00.
            marks = pa.array(self.marks)
            sentinels = _convert(marks, ".")
            sentinels = np.where(np.isnan(sentinels), _convert(marks, ","), sentinels)
            values = np.where(np.isin(values, sentinels), np.nan, values)
        return values, bad


def holds_numbers(sample: Column, marks: list[str]) -> bool:
    """Whether a column is meant to be numeric, though some of its cells may be wrong."""
    if not sample.is_text:
        return True
    cells = sample.cells.filter(~among(sample.cells, MISSING + marks))
    # By distinct values too, or a column that is mostly "<LOD" would pass for text.
    return any(
        len(part) and matches(part, NUMBER).mean() >= 0.5 for part in (cells, cells.unique())
    )


def choose_decimal(columns: list[Column], table: Table) -> str:
    """The decimal mark that most cells demand. Refuses if none does and it matters."""
    typed = [column for column in columns if column.is_text]
    for size in (200, len(table.row_numbers)):
        points = commas = 0
        doubtful = []
        for column in typed:
            cells = column.cells[:size]
            marked = matches(cells, ".*[.,].*")
            if column.stored_as_number is not None:
                marked &= ~column.stored_as_number[:size]
            rows = np.flatnonzero(marked)
            if len(rows):
                point, comma = (matches(cells.take(rows), _PATTERNS[mark]) for mark in ".,")
                points += int((point & ~comma).sum())
                commas += int((comma & ~point).sum())
                doubtful += [(column, row) for row in rows[point & comma][:1]]
        if points or commas:
            return "." if points >= commas else ","

    delimiter = table.source.get("delimiter")
    for column, row in doubtful:
        # 1.234 is a fraction unless something hints at thousands: a semicolon, or 987 beside it.
        hinted = delimiter == ";" or (delimiter != "," and matches(column.cells, r"\d{3}").any())
        if hinted or "," in column.cells[int(row)].as_py():
            raise ValueError(
                f"{column.locate(row, table.row_numbers)} may hold a decimal mark or a thousands "
                f"separator, and no other cell tells. Set {option('decimal')} to '.' or ','."
            )
    return "."


def refuse_cell(column: Column, rows: np.ndarray, table: Table, decimal: str) -> ValueError:
    others = f", nor are {len(rows) - 1:,} more cells there" if len(rows) > 1 else ""
    advice = f"declare it with {option('missing_values')}"
    if (
        matches(column.text.take(rows[:1]), NUMBER)[0]
        and "inf" not in str(column.text[int(rows[0])]).lower()
    ):
        advice += f", check {option('decimal')} (now {quote(decimal)})"
    return ValueError(
        f"{column.locate(rows[0], table.row_numbers)} is not a finite number{others}. "
        f"Correct it, {advice}, or leave the column out with {option('drop')}."
    )


def _convert(cells: pa.Array, decimal: str) -> np.ndarray:
    if decimal == ".":
        try:
            return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    cells = cells.fill_null("")
    cells = pc.if_else(matches(cells, _PATTERNS[decimal]), cells, "nan")
    cells = pc.replace_substring(cells, "," if decimal == "." else ".", "")
    cells = pc.replace_substring(cells, ",", ".")
    try:
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        pass
    # Accountants write a loss in brackets, and some ledgers put the minus last.
    negative, percent = matches(cells, r".*[-)]"), matches(cells, ".*%.*")
    cells = pc.replace_substring_regex(cells, "[−–]", "-")
    cells = pc.replace_substring_regex(cells, f"{_GAP}|{_CURRENCY}|[%()]|-$", "")
    values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(negative, -values, values) / np.where(percent, 100, 1)
