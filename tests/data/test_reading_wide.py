"""Reading costs by the cell, not by the column."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from ltgl_torch.cli import main
from ltgl_torch.io._tables import batches, grid, table
from ltgl_torch.io._tables.numbers import NumberFormat

STYLES = {
    "fractions": lambda frame: frame.to_csv(index=False),
    "decimal commas": lambda frame: frame.to_csv(index=False, sep=";", decimal=","),
    "marks in doubt": lambda frame: frame.to_csv(index=False, float_format="%.3f"),
    "no names": lambda frame: frame.to_csv(index=False, header=False),
    "names again": lambda frame: frame[:6].to_csv(index=False) + frame[6:].to_csv(index=False),
    "whole numbers": lambda frame: frame.to_csv(index=False, float_format="%.0f"),
}


def wide(n_rows, n_columns):
    values = np.random.default_rng(0).integers(100, 1000, (n_rows, n_columns)) / 4
    frame = pd.DataFrame(values).add_prefix("g")
    frame.insert(0, "day", pd.date_range("2020-01-01", periods=n_rows))
    return frame


@pytest.fixture
def arrow_calls(monkeypatch):
    """Note each call of the Arrow functions through which all cells pass."""
    calls = []

    def noted(call):
        return lambda *args, **options: calls.append(call) or call(*args, **options)

    for name in ("is_in", "match_substring_regex", "take", "cast"):
        monkeypatch.setattr(pc, name, noted(getattr(pc, name)))
    return calls


@pytest.mark.parametrize("style", STYLES)
def test_more_columns_take_no_more_calls(read, arrow_calls, style):
    counts = []
    for n_columns in (10, 1000):
        frame = wide(12, n_columns)
        arrow_calls.clear()
        samples = read(STYLES[style](frame), window=6)
        counts.append(len(arrow_calls))
        expected = frame.iloc[:, 1:].round(0 if style == "whole numbers" else 2)
        np.testing.assert_array_equal(samples.X, expected)
    assert counts[0] == counts[1] > 0


def test_20000_columns_are_read_and_refused_for_memory(tmp_path, arrow_calls, capsys):
    wide(16, 20_000).to_csv(tmp_path / "wide.csv", index=False)
    arguments = ["fit", str(tmp_path / "wide.csv"), "--window", "2", "--out", str(tmp_path / "out")]
    assert main(arguments) == 2
    said = capsys.readouterr()
    assert "16 rows of 20,000 variables" in said.out and "memory" in said.err
    assert len(arrow_calls) < 500


@pytest.mark.parametrize("batch_cells", [1, 700, 10**6])
def test_neighbours_in_a_batch_are_judged_apart(read, monkeypatch, batch_cells):
    for module in (grid, batches):
        monkeypatch.setattr(module, "BATCH_CELLS", batch_cells)
    rows = np.arange(300)
    columns = {
        "t": rows // 100,
        "up": rows + 1,
        "x": rows * 7 % 11,
        "none": "NA",
        "note": "ok",
        # Its one word lies between the cells that a sample takes.
        "rare": np.where(rows == 1, "word", "NA"),
        "when": "2020-01-31",
        "down": 600 - rows,
        "share": [f"{row % 9}%" for row in rows],
    }
    samples = read(pd.DataFrame(columns).to_csv(index=False), time="t")
    np.testing.assert_array_equal(samples.X, np.c_[rows * 7 % 11, rows % 9 / 100])
    assert samples.left_out == {
        "t": "time",
        "up": "identifier",
        "none": "empty",
        "note": "text",
        "rare": "text",
        "when": "dates",
        "down": "identifier",
    }


def test_a_slice_of_cells_is_parsed_as_itself():
    cells = pa.array(["a name", "1", "NA", "2,500", "oops", "(3)"])[1:]
    values, bad = NumberFormat(".", []).parse(table.Column("x", cells))
    np.testing.assert_array_equal(values, [1, np.nan, 2500, np.nan, -3])
    assert bad.tolist() == [False, False, False, True, False]
