"""Open a file, unpack it, and tell its format from its first bytes rather than its name."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path

from ltgl_torch._reading.formats import arrays, delimited, workbooks
from ltgl_torch._reading.limits import check_bytes
from ltgl_torch._reading.tables.layout import find_table
from ltgl_torch._reading.tables.table import Table
from ltgl_torch._reading.wording import listing, option, quote

_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_ZIP = b"PK\x03\x04"


def load_table(
    path: Path,
    *,
    encoding: str | None,
    delimiter: str | None,
    header_row: int | None,
    sheet: str | int | None,
    key: str | None,
    marks: list[str],
) -> Table:
    data = _read(path)
    try:
        data = _unpack(data)
        kind = _format(data)
    except _DAMAGE as error:
        raise ValueError(
            f"The archive is cut short, damaged or encrypted ({error}). Fetch or save it again."
        ) from error

    for name, value, kinds in [
        ("encoding", encoding, ["text"]),
        ("delimiter", delimiter, ["text"]),
        ("header_row", header_row, ["text", "xlsx", "xls"]),
        ("sheet", sheet, ["xlsx", "xls"]),
        ("key", key, ["npz"]),
    ]:
        if value is not None and kind not in kinds:
            raise ValueError(f"{option(name)} does not apply to this {kind} file. Leave it out.")

    if kind == "text":
        grid = delimited.read_grid(data, encoding, delimiter)
        del data
        table = find_table(grid, header_row, marks)
    elif kind == "parquet":
        table = arrays.read_parquet(data)
    elif kind in ("npy", "npz"):
        table = arrays.read_numpy(data, kind, key)
    else:
        table = workbooks.read_workbook(data, kind, sheet, header_row, marks)
    table.source = {"format": kind, **table.source}
    if not len(table.row_numbers):
        raise ValueError("The table has no rows.")
    return table


def _read(path: Path) -> bytes:
    try:
        check_bytes(path.stat().st_size)
        with path.open("rb") as stream:
            return _read_within_limit(stream)
    except OSError as error:
        raise ValueError(f"Cannot open the file: {error.strerror}. Check the path.") from error


def _read_within_limit(stream: io.BufferedIOBase) -> bytes:
    # Pipes and compressed streams do not state their size, or may state it wrongly.
    contents = io.BytesIO()
    while block := stream.read(2**20):
        contents.write(block)
        check_bytes(contents.tell())
    return contents.getvalue()


def _unpack(data: bytes) -> bytes:
    packed = io.BytesIO(data)
    if data.startswith(b"\x1f\x8b"):
        return _read_within_limit(gzip.GzipFile(fileobj=packed))
    if re.match(rb"BZh\d1AY&SY", data):
        return _read_within_limit(bz2.BZ2File(packed))
    if data.startswith(b"\xfd7zXZ\x00"):
        return _read_within_limit(lzma.LZMAFile(packed))
    if data.startswith(_ZIP) and _zip_format(data) is None:
        archive = zipfile.ZipFile(packed)
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) != 1:
            raise ValueError(
                f"The archive holds {listing(map(quote, names))}. Unpack it and name one file, "
                "or if it is a spreadsheet, save it as xlsx or CSV."
            )
        return archive.read(names[0])
    return data


def _zip_format(data: bytes) -> str | None:
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = archive.namelist()
    workbook = "xl/workbook.xml" in names
    # zipfile never yields more of a member than its stated size.
    check_bytes(sum(member.file_size for member in archive.infolist()), workbook=workbook)
    if workbook:
        return "xlsx"
    return "npz" if all(name.endswith(".npy") for name in names) else None


def _format(data: bytes) -> str:
    if data.startswith(_ZIP):
        return _zip_format(data) or "text"
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        check_bytes(len(data), workbook=True)
        return "xls"
    if data.startswith(b"\x93NUMPY"):
        return "npy"
    # A column may be named PAR1, but text goes on without control bytes.
    return "parquet" if re.match(rb"PAR1(?![ -~\t\r\n])", data) else "text"
