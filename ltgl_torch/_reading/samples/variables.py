"""Decide which columns are variables, and say why the others are not."""

from __future__ import annotations

import re
from itertools import compress

import numpy as np
import pyarrow as pa

from ltgl_torch._reading.tables.batches import Batch, batches
from ltgl_torch._reading.tables.dates import holds_dates
from ltgl_torch._reading.tables.numbers import MISSING, holds_numbers
from ltgl_torch._reading.tables.table import Column, Table, among
from ltgl_torch._reading.wording import listing, option, quote

_UNITS = "sample|subject|patient|animal|mouse|donor|experiment|trial|run|row|plate|well|group|obs"
# Matched against a name's words, and only for columns of whole numbers. "ID3" is a gene.
_IDENTIFIER = re.compile(
    r"(.* )?(id|replicates?|replica|rep|batch)( (no|nr|number))?|unnamed \d+|(sample|subject)id"
    rf"|({_UNITS})( (no|nr|number|index))?|index|idx|nr|year|quarter|month|week|day|hour"
    r"|time( ?(point|stamp|step))?|"
)
_DETAILS = re.compile(r"sample|meta ?data|detail|annotation|info|design|descri", re.IGNORECASE)


def choose_variables(
    table: Table,
    roles: dict[Column, str],
    *,
    columns: list[str],
    drop: list[str],
    keep: list[str],
    marks: list[str],
) -> tuple[list[Column], dict[str, str]]:
    """The variables, and a reason for each other column. ``roles`` are already spoken for."""
    chosen = dict.fromkeys(c for selector in columns for c in table.select(selector, "columns"))
    dropped = {c for selector in drop for c in table.select(selector, "drop")}
    kept = dict.fromkeys(c for selector in keep for c in table.select(selector, "keep"))
    forced = {*kept, *filter(None, map(table.get, columns))}
    candidates = {**chosen, **kept} if columns else dict.fromkeys(table.columns)

    reasons: dict[Column, str] = {}
    for column in table.columns:
        if column in roles and column not in kept:
            reasons[column] = roles[column]
        elif column in dropped:
            reasons[column] = "dropped"
        elif column not in candidates:
            reasons[column] = "not selected"
    undecided = [c for c in table.columns if c not in reasons and c not in forced]
    guessed = _not_variables(undecided, table, marks)
    labels = {column for column, reason in guessed.items() if reason != "empty"}
    reasons |= guessed

    variables = [column for column in candidates if column not in reasons]
    for column in _among_labels(table, variables, labels, roles):
        if column not in forced:
            reasons[column] = f"under the heading {quote(column.heading)}"
    variables = [column for column in variables if column not in reasons]
    left_out = {column.name: reasons[column] for column in table.columns if column in reasons}
    if not variables:
        why = listing(f"{quote(name)} ({reason})" for name, reason in left_out.items())
        raise ValueError(
            f"No column is left as a variable: {why}. Name the variables with {option('columns')}."
        )
    _note_doubts(table, [column for column in variables if column not in forced], labels)
    return variables, left_out


def _not_variables(columns: list[Column], table: Table, marks: list[str]) -> dict[Column, str]:
    if table.source["format"] in ("npy", "npz"):
        return {}
    first = table.columns[0]
    index = first if not first.named and any(other.named for other in table.columns) else None
    reasons: dict[Column, str] = {}
    for batch in batches(columns):
        sample = _telling_cells(batch, MISSING + marks)
        whole = sample.without(MISSING).share(r"-?\d+([.,]0)?|\d*[a-z].*") == 1
        named_so = [column is index or _names_an_identifier(column) for column in batch.columns]
        tests = {
            "empty": sample.count() == 0,
            "dates": holds_dates(sample),
            "text": ~holds_numbers(sample, marks),
            "identifier": whole & (named_so | _counts_rows(batch, whole)),
        }
        for reason, found in tests.items():
            for column in compress(batch.columns, found):
                reasons.setdefault(column, reason)
    return reasons


def _telling_cells(batch: Batch, missing: list[str]) -> Batch:
    """A sample of each column, or all that is not missing where the sample has nothing else."""
    chosen = batch.sampled()
    blank = (batch.where(chosen).without(missing).count() == 0)[batch.owners]
    chosen[blank] = ~among(batch.where(blank).joined.text, missing)
    return batch.where(chosen)


def _names_an_identifier(column: Column) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", column.name).lower().strip()
    return bool(_IDENTIFIER.fullmatch(words))


def _counts_rows(batch: Batch, among_these: np.ndarray) -> np.ndarray:
    """Which columns go up or down by one from each row to the next."""
    n_rows = len(batch.columns[0].cells)
    found = batch.where(among_these[batch.owners]).share(r"\d{1,18}") == 1
    counters = batch.where(found[batch.owners]).joined.text.cast(pa.int64()).to_numpy()
    steps = np.diff(counters.reshape(-1, n_rows))
    found[found.copy()] = (steps == 1).all(axis=1) | (steps == -1).all(axis=1)
    return found & (n_rows >= 8)


def _among_labels(
    table: Table, variables: list[Column], labels: set[Column], roles: dict[Column, str]
) -> list[Column]:
    """Variables under a first heading, such as "Sample details", that mostly covers labels."""
    heading = table.columns[0].heading
    section = {column for column in table.columns if column.heading == heading}
    inside = [column for column in variables if column in section]
    mostly_labels = len(section & {*labels, *roles}) >= len(section) / 2
    if _DETAILS.search(heading) and mostly_labels and len(inside) < len(variables):
        return inside
    return []


def _note_doubts(table: Table, variables: list[Column], labels: set[Column]) -> None:
    position = {column: index for index, column in enumerate(table.columns)}
    last_label = max((position[column] for column in labels), default=-1)
    early = [column for column in variables if position[column] < last_label]
    if early and len(early) < len(variables) / 2:
        table.notes.append(
            f"Kept as variables, though they stand among the labels: "
            f"{listing(quote(column.name) for column in early)}. If they only describe the "
            f"samples, use {option('drop')}."
        )
