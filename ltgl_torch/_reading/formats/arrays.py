"""Formats whose columns have types: Parquet, npy, npz and MATLAB."""

from __future__ import annotations

import io
import math
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ltgl_torch._reading.limits import check_bytes, check_cells
from ltgl_torch._reading.tables.table import Column, Table
from ltgl_torch._reading.wording import damage_reported, listing, option, quote

# By name, what loads each array.
Arrays = dict[str, Callable[[], np.ndarray]]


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
            columns.append(Column.of(name or "index", frame.index.get_level_values(level)))
    for name, values in frame.items():
        parts = name if isinstance(name, tuple) else (name,)
        columns.append(Column.of(" ".join(" ".join(map(str, parts)).split()), values))
    return Table(columns, np.arange(1, len(frame) + 1))


def read_arrays(data: bytes, kind: str, key: str | None, transpose: bool) -> Table:
    """An array of rows (n, d) or of times (T, n, d), with labels if the file has them."""
    arrays, matrices = _OPENERS[kind](data)
    if not key and not matrices:
        raise ValueError(f"Found no matrix of numbers among {listing(map(quote, arrays))}.")
    key = key or (matrices[0] if len(matrices) == 1 else "X")
    if key not in arrays:
        raise ValueError(
            f"There is no array {quote(key)}. "
            f"Set {option('key')} to one of {listing(map(quote, matrices))}."
        )
    array = arrays[key]()
    if array.ndim not in (2, 3) or array.dtype.kind not in "fiu" or not array.size:
        raise ValueError(
            "The array must hold real numbers in the shape (rows, variables) or (times, rows, "
            f"variables), but it holds {array.dtype} in the shape {array.shape}."
        )
    array = array.swapaxes(-1, -2) if transpose else array
    check_cells(array.size, array.shape[-1])
    labels = {name: arrays[name]() for name in ("y", "variables") if name in arrays and name != key}
    for name, length in [("y", len(array)), ("variables", array.shape[-1])]:
        if name in labels and labels[name].shape != (length,):
            raise ValueError(
                f"Array {name!r} has shape {labels[name].shape}, but data of shape {array.shape} "
                f"need {length} labels there. Save the file again with those, or without it."
            )

    def per_row(name: str, values: np.ndarray) -> Column:
        return replace(Column.of(name, np.repeat(values, len(rows) // len(array))), describes=True)

    rows = array.reshape(-1, array.shape[-1])
    # MATLAB files follow no convention, so any vector of the right length may be the labels.
    others = {
        n: arrays[n]() for n in arrays if kind == "mat" and n not in [*matrices, key, *labels]
    }
    texts = [v for v in others.values() if v.dtype.kind == "U" and v.shape == rows.shape[1:]]
    numbered = np.array([f"x{j}" for j in range(rows.shape[1])])
    names = labels.get("variables", texts[0] if len(texts) == 1 else numbered).astype(str)
    columns = [
        per_row(n, v) for n, v in others.items() if v.shape == (len(array),) and v is not names
    ]
    columns += [Column(n.strip(), pa.array(rows[:, j].astype(float))) for j, n in enumerate(names)]
    table = Table(
        columns, np.arange(1, len(rows) + 1), source={"key": key} if kind != "npy" else {}
    )
    if array.ndim == 3 or "y" in labels:
        table.time = per_row("y", labels.get("y", np.arange(len(array))))
    if transpose:
        table.source["shape"] = "variables in rows"
    return table


def _open_npy(data: bytes) -> tuple[Arrays, list[str]]:
    return {"X": partial(_load, data)}, ["X"]


def _open_npz(data: bytes) -> tuple[Arrays, list[str]]:
    archive = zipfile.ZipFile(io.BytesIO(data))

    def load(name: str) -> np.ndarray:
        with damage_reported("archive"):
            member = archive.read(name)
        return _load(member)

    arrays: Arrays = {name.removesuffix(".npy"): partial(load, name) for name in archive.namelist()}
    return arrays, list(arrays)


def _open_mat(data: bytes) -> tuple[Arrays, list[str]]:
    """The arrays, also those inside structs, and the names of the matrices among them."""
    from scipy.io import loadmat, whosmat

    def flattened(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, np.ndarray]]:
        for name, value in struct.items():
            if isinstance(value, dict):
                yield from flattened(value, f"{prefix}{name}.")
            elif isinstance(value, np.ndarray):
                is_text = value.dtype == object and all(isinstance(v, str) for v in value.flat)
                yield prefix + name, value.astype(str) if is_text else value

    with damage_reported("MATLAB file"):
        shapes = [shape for _, shape, _ in whosmat(io.BytesIO(data))]
    check_cells(sum(map(math.prod, shapes)))
    with damage_reported("MATLAB file"):
        found = dict(flattened(loadmat(io.BytesIO(data), simplify_cells=True), ""))
    matrices = [name for name, x in found.items() if x.ndim > 1 and x.dtype.kind in "fiu"]
    vectors = {name: x for name, x in found.items() if x.ndim == 1 and x.dtype.kind in "fiu"}
    if vectors and not matrices:  # Each variable was saved by itself.
        longest = max(map(len, vectors.values()))
        vectors = {name: x for name, x in vectors.items() if len(x) == longest}
        found = {"X": np.column_stack([*vectors.values()]), "variables": np.array([*vectors])}
        matrices = ["X"]
    return {name: x.view for name, x in found.items()}, matrices


_OPENERS = {"npy": _open_npy, "npz": _open_npz, "mat": _open_mat}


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
