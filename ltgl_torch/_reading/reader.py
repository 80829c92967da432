"""The one entry point for reading a file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from ltgl_torch._reading.formats.files import load_table
from ltgl_torch._reading.samples.assembly import Request, assemble
from ltgl_torch._reading.samples.filters import Where, as_texts
from ltgl_torch._reading.samples.result import Samples
from ltgl_torch._reading.samples.timeline import Bound
from ltgl_torch._reading.samples.windows import parse_window
from ltgl_torch._reading.wording import check_choice, option

Names = str | Sequence[str] | None


def read_samples(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    window: str | int | None = None,
    transform: str | None = None,
    groups: Names = None,
    columns: Names = None,
    drop: Names = None,
    keep: Names = None,
    where: Where = None,
    start: Bound = None,
    end: Bound = None,
    missing_values: str | float | Sequence[str | float] | None = None,
    on_missing: str = "error",
    short_window: str = "merge",
    day_first: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    key: str | None = None,
) -> Samples:
    """Read a table with one row per sample and one column per variable.

    Parameters
    ----------
    path : path
        Delimited text, xlsx, xls, Parquet, npy or npz; plain, or in gzip, bzip2, xz or zip.
    time : str, optional
        The column of times. Without ``window``, rows with equal values form one time.
    window : {"day", "week", "month", "quarter", "year", "all"} or int, optional
        Pool the rows by calendar period, all together, or so many at a time. Without ``time``,
        the date column is found.
    transform : {"log", "log-return"}, optional
        log x_i, or log x_i − log x_{i−1} with the rows in time order.
    groups : str or list of str, optional
        Columns that mark rows which belong together, such as technical replicates.
    columns, drop, keep : str or list of str, optional
        Use only these columns; leave these out; use these although they look like identifiers.
        Each is a name, a pattern such as ``"Close *"`` or a range such as ``"first:last"``.
    where : str, list of str or dict, optional
        Conditions on rows: ``"stress=cold"``, ``"dose>=2"`` or ``{"stress": ["cold", "heat"]}``.
        All must hold, except that several ``=`` on one column are alternatives.
    start, end : str, date or number, optional
        The range of times, both included: ``end="2009"`` runs to the last day of 2009. The first
        log-return starts from the last complete row before the range.
    missing_values : str, number or list of them, optional
        Marks for a missing value, besides empty cells, NA and their like.
    on_missing : {"error", "keep", "drop-rows", "drop-variables"}
        "keep" leaves the gaps as NaN, for an estimator with ``missing="em"``.
    short_window : {"merge", "drop", "keep"}
        The fate of a first or last window with under half the usual rows, or with only one.
    day_first : bool, optional
        Whether 01/02/2024 is in February. Needed only if no date in the column tells.
    decimal : {".", ","}, optional
        Needed only if no number in the file tells.
    delimiter, encoding : str, optional
        For text files; detected by default.
    header_row : int, optional
        The row of names, counted from 1, or 0 if there is none; detected by default.
    sheet : str or int, optional
        A name, or a position counted from 1. By default the first sheet that holds numbers.
    key : str, optional
        The array of an npz file; by default ``"X"``, or the only one.

    Returns
    -------
    Samples

    Raises
    ------
    ValueError
        If the file is absent, damaged, ambiguous or too large, or an option does not fit it.
    """
    check_choice("transform", transform, (None, "log", "log-return"))
    check_choice("on_missing", on_missing, ("error", "keep", "drop-rows", "drop-variables"))
    check_choice("short_window", short_window, ("merge", "drop", "keep"))
    check_choice("day_first", day_first, (None, True, False))
    check_choice("decimal", decimal, (None, ".", ","))
    if header_row is not None and not str(header_row).isdecimal():
        raise ValueError(
            f"{option('header_row')} must be a row number, or 0 for none, not {header_row!r}."
        )
    request = Request(
        time=None if time is None else str(time),
        window=parse_window(window),
        transform=transform,
        groups=as_texts(groups),
        columns=as_texts(columns),
        drop=as_texts(drop),
        keep=as_texts(keep),
        where=where,
        start=start,
        end=end,
        marks=as_texts(missing_values),
        on_missing=on_missing,
        short_window=short_window,
        day_first=day_first,
        decimal=decimal,
    )
    try:
        table = load_table(
            Path(os.path.expanduser(path)),
            encoding=encoding,
            delimiter=delimiter,
            header_row=None if header_row is None else int(header_row),
            sheet=sheet,
            key=key,
            marks=request.marks,
        )
        table.source = {"path": os.fspath(path), **table.source}
        return assemble(table, request)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error
