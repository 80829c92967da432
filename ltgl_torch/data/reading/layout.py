"""Find the header and the data in a grid that may also hold titles, footers and gaps."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ltgl_torch.data.reading.dates import DATE
from ltgl_torch.data.reading.grid import Grid
from ltgl_torch.data.reading.header import column_names, spread
from ltgl_torch.data.reading.numbers import MISSING, NUMBER
from ltgl_torch.data.reading.table import Column, Table, among, matches
from ltgl_torch.data.reading.wording import count, listing, option, quote

VALUE = f"{NUMBER}|{DATE}"
# Titles and footers are looked for in this many rows at each end.
_MARGIN = 500
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|sum|summe|gesamt|mean|average|avg|median|std|sd|stdev|count)[.:]?",
    re.IGNORECASE,
)
_REMARK = re.compile(
    r".*:(\s.*)?|[*©].*|(source|notes?|copyright|generated|exported|printed|created)\b.*",
    re.IGNORECASE,
)


class NoTableError(ValueError):
    """The grid holds no numbers at all."""


class _Rows:
    """Rows of a grid, with each cell classed as a value (number or date), a word or neither."""

    def __init__(self, grid: Grid, rows: np.ndarray, marks: list[str]) -> None:
        self.numbers = grid.row_numbers[rows]
        self._flat = pa.concat_arrays([column.take(rows) for column in grid.columns])
        shape = (len(grid.columns), len(rows))
        self.filled = ~among(self._flat, [""]).reshape(shape).T
        self.value = matches(self._flat, VALUE).reshape(shape).T
        self.whole = matches(self._flat, r"\d+").reshape(shape).T
        self.word = ~self.value & ~among(self._flat, MISSING + marks).reshape(shape).T

    def cells(self, row: int) -> list[str]:
        return self._flat.take(np.arange(row, len(self._flat), len(self.numbers))).to_pylist()

    def first_cell(self, row: int) -> str:
        return next(filter(None, self.cells(row)), "")


def find_table(grid: Grid, header_row: int | None, marks: list[str]) -> Table:
    filled = np.zeros(len(grid.row_numbers), dtype=np.int32)
    for cells in grid.columns:
        filled += ~among(cells, [""])
    rows = np.flatnonzero((filled > 0) & (grid.row_numbers >= (header_row or 0)))
    advice = (
        f"Check {option('header_row')}." if header_row else "Check that this is the right file."
    )
    if not len(rows):
        raise NoTableError(f"Found no rows. {advice}")
    top = _Rows(grid, rows[:_MARGIN], marks)
    if not top.value.any():
        raise NoTableError(f"Found no numbers; it begins {quote(top.first_cell(0))}. {advice}")
    # Words at the top may be titles, so a column is judged by the lower half of these rows.
    lower = np.flatnonzero(top.value.any(axis=1))
    lower = lower[len(lower) // 2 :]
    numeric = top.value[lower].sum(axis=0) > top.word[lower].sum(axis=0)
    usual = float(np.median(top.value[lower].sum(axis=1)))

    if header_row is None:
        header, start = _find_header(top, numeric, usual)
    else:
        header, start = ([0], 1) if header_row else ([], 0)
    names, headings, used = _name_columns(top, header, numeric)
    if header and start < len(rows) and _names_the_index(top, start, names, numeric):
        names[0] = top.first_cell(start)
        used, start = [*used, start], start + 1
    if not header:
        grid.notes.append(
            "Found no row of names, so the columns are 'column 1', 'column 2' and so on. "
            f"If there is one, give it with {option('header_row')}."
        )
    _note(grid, "above the data", [i for i in range(start) if i not in used], top)

    body = _without_footer(grid, rows[start:], numeric, usual, marks)
    body = _without_interruptions(grid, body, [top.cells(i) for i in used])
    if not len(body):
        raise NoTableError(f"Found no rows of numbers below the names. {advice}")
    if header:
        names = _align(grid, body, names, int(grid.row_lengths[rows[header]].max()))
    return Table(
        _columns(grid, body, names, headings), grid.row_numbers[body], grid.notes, grid.source
    )


def _find_header(top: _Rows, numeric: np.ndarray, usual: float) -> tuple[list[int], int]:
    """The adjacent rows that may hold names, and the first row below them."""
    values, words = top.value[:, numeric].sum(axis=1), top.word[:, numeric].sum(axis=1)
    first_full = int(np.argmax((top.value.sum(axis=1) > usual / 2) & (values > words)))
    wide = (
        (words > 0) & (top.filled[:, numeric].sum(axis=1) > numeric.sum() / 2) & (words >= values)
    )
    above = np.flatnonzero(wide[:first_full])
    if len(above):
        last = int(above[-1])
    elif _numbers_are_names(top, first_full, numeric):
        last = first_full
    else:
        return [], first_full if top.word[:first_full].any() else 0
    first = last
    while first and top.numbers[first - 1] == top.numbers[first] - 1 and last - first < 4:
        first -= 1
    return list(range(first, last + 1)), last + 1


def _numbers_are_names(top: _Rows, row: int, numeric: np.ndarray) -> bool:
    """Whether a row of numbers is a header, as with gene or ticker codes, or 0, 1, 2."""
    if top.word[row, numeric].any():
        return True
    fractional = (top.value & ~top.whole)[row + 1 :].sum(axis=0) > top.whole[row + 1 :].sum(axis=0)
    fractional &= top.filled[row]
    names = [cell for cell, wanted in zip(top.cells(row), fractional, strict=True) if wanted]
    return len(set(names)) == len(names) > 1 and bool(top.whole[row, fractional].all())


def _name_columns(
    top: _Rows, header: list[int], numeric: np.ndarray
) -> tuple[list[str], list[str], list[int]]:
    """Each column's name and spanning heading, and the rows that gave the names."""
    headings = [""] * len(numeric)
    if not header:
        return headings.copy(), headings, []
    rows = [top.cells(i) for i in header]
    rows[-1][0] = re.sub(r"^#\s+(?!of\b)", "", rows[-1][0])  # as numpy.savetxt writes a header
    names, used = column_names(rows, numeric.tolist())
    if len(used) == 1 and used[0] and sum(map(bool, rows[used[0] - 1])) > 1:
        headings = spread(rows[used[0] - 1])
    return names, headings, [header[i] for i in used]


def _names_the_index(top: _Rows, row: int, names: list[str], numeric: np.ndarray) -> bool:
    """Whether this is the row that pandas writes below stacked names: "Date,,,"."""
    alone = top.word[row, 0] and top.filled[row].sum() == 1 and len(names) > 1
    return bool(row > 1 and alone and (numeric[0] or not names[0]))


def _without_footer(
    grid: Grid, body: np.ndarray, numeric: np.ndarray, usual: float, marks: list[str]
) -> np.ndarray:
    end = _Rows(grid, body[-_MARGIN:], marks)
    kept = len(end.numbers)
    while kept and _is_footer(end, kept - 1, numeric, usual):
        kept -= 1
    _note(grid, "below the data", list(range(kept, len(end.numbers))), end)
    return body[: len(body) - len(end.numbers) + kept]


def _is_footer(end: _Rows, row: int, numeric: np.ndarray, usual: float) -> bool:
    lead = int(end.filled[row].argmax())
    text = end.first_cell(row)
    if not end.word[row, lead]:
        return not end.value[row].any() and end.filled[row].sum() == 1
    if any(end.first_cell(other) == text for other in range(max(0, row - 3), row)):
        return False  # a label that rows share
    if _SUMMARY.fullmatch(text):
        return True
    if not end.value[row].any():
        return end.filled[row].sum() <= usual or bool(end.word[row, numeric].any())
    set_apart = row > 0 and end.numbers[row] > end.numbers[row - 1] + 1
    remark = set_apart or numeric[lead] or _REMARK.fullmatch(text)
    return bool(remark and end.value[row].sum() <= usual / 2)


def _without_interruptions(grid: Grid, body: np.ndarray, header: list[list[str]]) -> np.ndarray:
    """Leave out comment lines, and the header where joined files repeat it."""
    first = grid.columns[0].take(body)
    comment = pc.starts_with(first, "#").to_numpy(zero_copy_only=False)
    comment &= grid.row_lengths[body] < np.median(grid.row_lengths[body]) if len(body) else False
    repeated = np.zeros(len(body), dtype=bool)
    for names in header:
        same = np.arange(len(body))
        for cells, name in zip(grid.columns, names, strict=True):
            same = same[among(cells.take(body[same]), [name])]
        repeated[same] = True
    for found, what in [(comment, "of comment"), (repeated, "with the names again")]:
        if found.any():
            numbers = listing(grid.row_numbers[body[found]])
            grid.notes.append(f"Left out {count(int(found.sum()), 'row')} {what}: {numbers}.")
    return body[~comment & ~repeated]


def _align(grid: Grid, body: np.ndarray, names: list[str], header_length: int) -> list[str]:
    """Refuse numbers to the right of the last name, the sign of a row that has slipped."""
    n_named = max((index + 1 for index, name in enumerate(names) if name), default=0)
    for index in range(n_named, len(names)):
        stray = matches(grid.columns[index].take(body), VALUE)
        if not stray.any() or (stray.all() and (index < header_length or not grid.source)):
            continue
        # R leaves the column of row names out of the header, without a delimiter.
        if stray.mean() > 0.5 and index == header_length and _are_row_names(grid, body):
            return ["", *names[:-1]]
        raise ValueError(
            f"Row {grid.row_numbers[body[stray.argmax()]]} has a number in column {index + 1}, but "
            f"there are only {count(n_named, 'name')}. Put quotes round cells that contain the "
            "delimiter, or name that column."
        )
    return names


def _are_row_names(grid: Grid, body: np.ndarray) -> bool:
    cells = grid.columns[0].take(body)
    if matches(cells, r"\d{1,18}").all():
        return bool((np.diff(cells.cast(pa.int64()).to_numpy()) > 0).all())
    return len(cells.unique()) == len(cells) and not matches(cells, NUMBER).any()


def _columns(grid: Grid, body: np.ndarray, names: list[str], headings: list[str]) -> list[Column]:
    columns = []
    unbroken = body[-1] - body[0] + 1 == len(body)
    for index, (cells, name) in enumerate(zip(grid.columns, names, strict=True)):
        cells = cells[body[0] : body[-1] + 1] if unbroken else cells.take(body)
        if name or not among(cells, [""]).all():
            stored = None if grid.stored_as_number is None else grid.stored_as_number[body, index]
            label = name or f"column {index + 1}"
            columns.append(Column(label, cells, stored, bool(name), headings[index]))
    return columns


def _note(grid: Grid, place: str, rows: list[int], margin: _Rows) -> None:
    if rows:
        shown = (f"{margin.numbers[row]} ({quote(margin.first_cell(row))})" for row in rows)
        grid.notes.append(f"Left out {count(len(rows), 'row')} {place}: {listing(shown, 3)}.")
