import json
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from ltgl_torch import load
from ltgl_torch.cli import main
from ltgl_torch.data import make_change_point


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Work in an empty folder with data.csv: five variables at four unevenly spaced hours."""
    monkeypatch.chdir(tmp_path)
    values = make_change_point(5, 4, 40, random_state=0).X.reshape(-1, 5).round(4)
    frame = pd.DataFrame(values, columns=list("abcde"))
    frame.insert(0, "hour", np.repeat([0, 1, 2, 6], 40))
    frame.to_csv("data.csv", index=False)
    return frame


@pytest.fixture
def ltgl(capsys, monkeypatch, table):
    """Run a command line. The report takes most of a small run, so it is drawn only if asked."""

    def run(line, *more, code=0, report=False):
        with monkeypatch.context() as patch:
            if not report:
                patch.setattr("ltgl_torch.cli._job.write_page", lambda *arguments: None)
            returned = main([*shlex.split(line), *map(str, more)])
        printed = capsys.readouterr()
        assert returned == code, printed.err
        return printed

    return run


@pytest.fixture
def results():
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    def read(folder="out"):
        summary = json.loads(Path(folder, "summary.json").read_text(), parse_constant=refuse)
        return SimpleNamespace(model=load(Path(folder, "model.npz")), summary=summary)

    return read
