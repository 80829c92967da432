"""A file of factors on α, edge by edge."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._runtime._files import read_text
from ._options import suggestion

_HEADER = ["source", "target", "weight"]


def read_edge_weights(path: Path, names: Sequence[str]) -> np.ndarray:
    """Return a (d, d) matrix, 1 for the pairs that are not listed; or an npy file's array."""
    if path.suffix.lower() == ".npy":
        try:
            return np.load(path, allow_pickle=False)
        except (ValueError, EOFError):
            raise ValueError(f"{path} is damaged, or not a NumPy array of numbers.") from None
    text = read_text(path)
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, row {reader.line_num}: {error}.") from None
    rows = [(line, row) for line, row in rows if any(row)]
    header = [cell.lower() for cell in rows[0][1]] if rows else []
    if not set(_HEADER) <= set(header):
        raise ValueError(f"{path} must start with the header {','.join(_HEADER)}.")
    places = {name: k for k, name in enumerate(names)}
    weights = np.full((len(names), len(names)), np.nan)
    for line, row in rows[1:]:
        try:
            if any(row[len(header) :]):
                raise ValueError("it has more cells than the header.")
            cells = dict(zip(header, row, strict=False))
            i, j = (_place(cells.get(end, ""), places) for end in _HEADER[:2])
            weight = _weight(cells.get("weight", ""), delimiter)
            if not np.isnan(weights[i, j]) and weights[i, j] != weight:
                raise ValueError(f"this pair already has the weight {weights[i, j]:g}.")
            weights[i, j] = weights[j, i] = weight
        except ValueError as error:
            raise ValueError(f"{path}, row {line}: {error}") from None
    return np.where(np.isnan(weights), 1.0, weights)


def _place(name: str, places: dict[str, int]) -> int:
    # edges.csv puts an apostrophe before a name that looks like a formula.
    for spelling in (name, name.removeprefix("'")):
        if spelling in places:
            return places[spelling]
    raise ValueError(f"{name!r} is not one of the variables.{suggestion(name, places)}")


def _weight(cell: str, delimiter: str) -> float:
    try:
        weight = float(cell if delimiter == "," else cell.replace(",", "."))
    except ValueError:
        weight = math.nan
    if not weight >= 0:
        raise ValueError(f"the weight must be a number ≥ 0 or inf, not {cell!r}.")
    return weight
