"""Formats whose columns have types: Parquet, npy and npz."""

from __future__ import annotations

import io
import math
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ltgl_torch._reading.limits import check_bytes, check_cells
from ltgl_torch._reading.tables.table import Column, Table
from ltgl_torch._reading.wording import damage_reported, listing, option, quote


def read_parquet(data: bytes) -> Table:
    import pyarrow.parquet as pq

    with damage_reported("Parquet file"):
        file = pq.ParquetFile(pa.BufferReader(data))
        facts = file.metadata
        unpacked = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
    check_cells(facts.num_rows * facts.num_columns, facts.num_columns)
    check_bytes(unpacked)
    with damage_reported("Parquet file"):
        contents = file.read()
        contents.validate(full=True)
        frame = contents.to_pandas()

    columns = []
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None:
        for level, name in enumerate(frame.index.names):
            columns.append(_column(name or "index", frame.index.get_level_values(level)))
    for name, values in frame.items():
        parts = name if isinstance(name, tuple) else (name,)
        columns.append(_column(" ".join(" ".join(map(str, parts)).split()), values))
    return Table(columns, np.arange(1, len(frame) + 1))


def read_numpy(data: bytes, kind: str, key: str | None) -> Table:
    """An array of rows (n, d) or of times (T, n, d), with labels if the archive has them."""
    extras: dict[str, np.ndarray] = {}
    source = {}
    if kind == "npz":
        archive = zipfile.ZipFile(io.BytesIO(data))
        keys = [name.removesuffix(".npy") for name in archive.namelist()]
        source["key"] = key = key or (keys[0] if len(keys) == 1 else "X")
        if key not in keys:
            raise ValueError(
                f"There is no array {quote(key)}. "
                f"Set {option('key')} to one of {listing(map(quote, keys))}."
            )
        extras = {k: _load(_member(archive, k)) for k in ("y", "variables") if k in keys}
        data = _member(archive, key)
    array = _load(data)
    if array.ndim not in (2, 3) or array.dtype.kind not in "fiu" or not array.size:
        raise ValueError(
            "The array must hold real numbers in the shape (rows, variables) or (times, rows, "
            f"variables), but it holds {array.dtype} in the shape {array.shape}."
        )

    for name, length in [("y", len(array)), ("variables", array.shape[-1])]:
        if name in extras and extras[name].shape != (length,):
            raise ValueError(
                f"Array {name!r} has shape {extras[name].shape}, but data of shape {array.shape} "
                f"need {length} labels there. Save the archive again with those, or without it."
            )
    rows = array.reshape(-1, array.shape[-1])
    names = extras.get("variables", np.array([f"x{j}" for j in range(rows.shape[1])])).astype(str)
    columns = [Column(str(n), pa.array(rows[:, j].astype(float))) for j, n in enumerate(names)]
    time = None
    if array.ndim == 3 or "y" in extras:
        labels = extras.get("y", np.arange(len(array)))
        time = _column("y", pd.Series(np.repeat(labels, len(rows) // len(array))))
    return Table(columns, np.arange(1, len(rows) + 1), source=source, time=time)


def _member(archive: zipfile.ZipFile, key: str) -> bytes:
    with damage_reported("archive"):
        return archive.read(f"{key}.npy")


def _load(data: bytes) -> np.ndarray:
    stream, npy = io.BytesIO(data), np.lib.format
    with damage_reported("array"):
        first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError(
            "An array holds pickled Python objects, which are never loaded because they can run "
            "code. Save it with .astype(float), or .astype(str) for labels."
        )
    # NumPy allocates whatever the header asks for, before it reads.
    check_cells(math.prod(shape), shape[-1] if len(shape) > 1 else 1)
    if math.prod(shape) * dtype.itemsize > len(data) - stream.tell():
        raise ValueError("The array is cut short. Fetch or save it again.")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _column(name: str, values: pd.Series | pd.Index) -> Column:
    values = pd.Series(values)
    if values.dtype.kind in "iu":
        return Column(name, pa.array(values))
    if values.dtype.kind == "f":
        return Column(
            name, pa.array(values.to_numpy(dtype=float, na_value=np.nan), from_pandas=True)
        )
    ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered
    categories = [c.strip() for c in values.cat.categories.astype(str)] if ordered else None
    text = pa.array(values.astype(str).where(values.notna(), "").tolist(), pa.string())
    return Column(name, pc.utf8_trim_whitespace(text), categories=categories)
