"""Find the header and the data in a grid that may also hold titles, footers and gaps."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa

from ltgl_torch._reading.tables.dates import DATE
from ltgl_torch._reading.tables.grid import Grid
from ltgl_torch._reading.tables.header import column_names, spread
from ltgl_torch._reading.tables.margins import (
    MARGIN_ROWS,
    VALUE,
    Margin,
    note_left_out,
    without_footer,
    without_interruptions,
)
from ltgl_torch._reading.tables.numbers import NUMBER
from ltgl_torch._reading.tables.table import Column, Table, among, matches
from ltgl_torch._reading.wording import count, option, quote


class NoTableError(ValueError):
    """The grid holds no numbers at all."""


def find_table(grid: Grid, header_row: int | None, marks: list[str]) -> Table:
    filled = np.logical_or.reduceat(~among(grid.cells, [""]), grid.row_starts)
    rows = np.flatnonzero(filled & (grid.row_numbers >= (header_row or 0)))
    advice = (
        f"Check {option('header_row')}." if header_row else "Check that this is the right file."
    )
    if not len(rows):
        raise NoTableError(f"Found no rows. {advice}")
    top = Margin(grid, rows[:MARGIN_ROWS], marks)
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
    while header and start < len(top.numbers) and _is_subheading(top, start, numeric):
        start += 1
    if not header:
        grid.notes.append(
            "Found no row of names, so the columns are 'column 1', 'column 2' and so on. "
            f"If there is one, give it with {option('header_row')}."
        )
    note_left_out(grid, "above the data", [i for i in range(start) if i not in used], top)

    body = without_footer(grid, rows[start:], numeric, usual, marks)
    body = without_interruptions(grid, body, [top.cells(i) for i in used])
    if not len(body):
        raise NoTableError(f"Found no rows of numbers below the names. {advice}")
    if header:
        names = _align(grid, body, names, int(grid.row_lengths[rows[header]].max()))
    return Table(
        _columns(grid, body, names, headings), grid.row_numbers[body], grid.notes, grid.source
    )


def _find_header(top: Margin, numeric: np.ndarray, usual: float) -> tuple[list[int], int]:
    """The adjacent rows that may hold names, and the first row below them."""
    values, words = top.value[:, numeric].sum(axis=1), top.word[:, numeric].sum(axis=1)
    first_full = int(np.argmax((top.value.sum(axis=1) > usual / 2) & (values > words)))
    wide = (
        (words > 0) & (top.filled[:, numeric].sum(axis=1) > numeric.sum() / 2) & (words >= values)
    )
    # Words beside numbers are bad cells rather than names, if a row of words alone stands above.
    only_words = wide & (values == 0)
    above = np.flatnonzero((only_words if only_words[:first_full].any() else wide)[:first_full])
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


def _numbers_are_names(top: Margin, row: int, numeric: np.ndarray) -> bool:
    """Whether a row of numbers is a header, as with gene or ticker codes, or 0, 1, 2."""
    if top.word[row, numeric].any():
        return True
    fractional = (top.value & ~top.whole)[row + 1 :].sum(axis=0) > top.whole[row + 1 :].sum(axis=0)
    fractional &= top.filled[row]
    names = [cell for cell, wanted in zip(top.cells(row), fractional, strict=True) if wanted]
    return len(set(names)) == len(names) > 1 and bool(top.whole[row, fractional].all())


def _name_columns(
    top: Margin, header: list[int], numeric: np.ndarray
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


def _names_the_index(top: Margin, row: int, names: list[str], numeric: np.ndarray) -> bool:
    """Whether this is the row that pandas writes below stacked names: "Date,,,"."""
    alone = top.word[row, 0] and top.filled[row].sum() == 1 and len(names) > 1
    return bool(row > 1 and alone and (numeric[0] or not names[0]))


def _is_subheading(top: Margin, row: int, numeric: np.ndarray) -> bool:
    """Whether a row below the names holds only units or dashes."""
    dashes = set(top.cells(row)) <= {"", "-", "–"}
    return dashes or bool(top.word[row, numeric].any() and not top.value[row].any())


def _align(grid: Grid, body: np.ndarray, names: list[str], header_length: int) -> list[str]:
    """Refuse numbers to the right of the last name, the sign of a row that has slipped."""
    n_named = max((index + 1 for index, name in enumerate(names) if name), default=0)
    is_text = grid.stored_as_number is None
    strips = (matches(cells, VALUE) for _, cells in grid.strips(body, n_named))
    strays = (column for strip in strips for column in strip.reshape(-1, len(body)))
    for index, stray in enumerate(strays, n_named):
        # Cells of a workbook cannot slip, so a few there are only sums worked out at the side.
        aside = stray.mean() <= (0 if is_text else 0.5)
        if aside or (stray.all() and index < header_length):
            continue
        # R leaves the column of row names out of the header, without a delimiter.
        short_by_one = is_text and stray.mean() > 0.5 and index == header_length == len(names) - 1
        if short_by_one and _are_row_names(grid.take(body, [0]), names[0]):
            grid.notes.append("The header is one name short, so the first column is row names.")
            return ["", *names[:-1]]
        raise ValueError(
            f"Row {grid.row_numbers[body[stray.argmax()]]} has a number in column {index + 1}, but "
            f"there are only {count(n_named, 'name')}. Put quotes round cells that contain the "
            "delimiter, or name that column."
        )
    return names


def _are_row_names(cells: pa.Array, first_name: str) -> bool:
    if re.search("date|time|day", first_name, re.IGNORECASE) and matches(cells, DATE).all():
        return False
    if matches(cells, r"\d{1,18}").all():
        return bool((np.diff(cells.cast(pa.int64()).to_numpy()) > 0).all())
    return len(cells.unique()) == len(cells) and not matches(cells, NUMBER).any()


def _columns(grid: Grid, body: np.ndarray, names: list[str], headings: list[str]) -> list[Column]:
    columns = []
    for indices, strip in grid.strips(body):
        filled = (~among(strip, [""])).reshape(-1, len(body)).sum(axis=1)
        for place, index in enumerate(indices):
            if (name := names[index]) or filled[place]:
                cells = strip.slice(place * len(body), len(body))
                flags = grid.stored_as_number
                stored = None if flags is None else flags[body, index]
                label = name or f"column {index + 1}"
                columns.append(Column(label, cells, stored, bool(name), headings[index]))
    return columns
