"""Rows of any length, gathered into columns of trimmed text."""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ltgl_torch.data._reading.limits import check_cells

# Cells are Python strings, at some 60 bytes each, only until this many have gathered.
_BLOCK_CELLS = 2**18
_PADDING = " \t\r\n\x1a\xa0\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"


@dataclass(eq=False)
class Grid:
    columns: list[pa.Array]
    row_numbers: np.ndarray
    row_lengths: np.ndarray
    # For a workbook, which cells it stores as numbers: (rows, columns).
    stored_as_number: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    source: dict[str, str] = field(default_factory=dict)


def gather(rows: Iterable[tuple[int, Sequence[str]]]) -> Grid:
    """Build a grid from rows and their numbers. Short rows are padded with empty cells."""
    numbers, lengths = array("q"), array("q")
    blocks: list[tuple[pa.Array, np.ndarray]] = []
    cells: list[str] = []
    first = width = 0

    def close_block() -> None:
        nonlocal first, width
        sizes = np.array(lengths[first:], dtype=np.int64)
        width = max(width, sizes.max(initial=0))
        check_cells(width * len(lengths), width)
        # The empty cell at the end is what pads short rows.
        blocks.append((pc.utf8_trim(pa.array([*cells, ""], pa.string()), _PADDING), sizes))
        first = len(lengths)
        cells.clear()

    for number, row in rows:
        if any(row):
            numbers.append(number)
            lengths.append(len(row))
            cells.extend(row)
            if len(cells) >= _BLOCK_CELLS:
                close_block()
    close_block()

    pieces: list[list[pa.Array]] = [[] for _ in range(width)]
    while blocks:
        block, sizes = blocks.pop(0)
        starts = np.cumsum(sizes) - sizes
        for index, piece in enumerate(pieces):
            piece.append(block.take(np.where(index < sizes, starts + index, len(block) - 1)))
    columns = [pa.concat_arrays(pieces.pop()) for _ in range(width)][::-1]
    return Grid(columns, np.array(numbers, dtype=np.int64), np.array(lengths, dtype=np.int64))
