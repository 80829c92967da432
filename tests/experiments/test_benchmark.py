"""The timing experiments run and compare like with like. No time is asserted."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from experiments import baseline, benchmark, scalability
from experiments._cases import LTGL, quick_cases
from experiments._peers import race_peer
from experiments._timing import peak_bytes, reference

pytest.importorskip("regain")
pytest.importorskip("gglasso")


def test_quick_benchmark(tmp_path, device):
    benchmark.main(["--quick", "--out", str(tmp_path), "--device", device])
    table = pd.read_csv(tmp_path / "peers.csv")
    assert list(table.peer) == ["regain", "gglasso", "sklearn"]
    assert (table.error < 1e-3).all() and (table["peer error"] < 1e-3).all()
    assert "NOT converged" not in (tmp_path / "limits.md").read_text(encoding="utf-8")


def test_a_peer_out_of_time_is_a_bound():
    case = next(quick_cases())
    race = race_peer("regain", case.covariances, case.model, reference(case.model, case.X), 0.0)
    assert race.steps == 1 and not race.reached


def test_peak_memory_covers_the_result():
    X = np.random.default_rng(0).normal(size=(20, 100, 100))
    assert peak_bytes(LTGL(tol=1e-2), X) > 2 * X.nbytes


def test_quick_scalability(tmp_path):
    scalability.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "scalability.csv")
    assert len(table) == 8 and table.finished.all() and set(table.unknowns) == {126, 330}
    assert (tmp_path / "scalability.png").read_bytes().startswith(b"\x89PNG")


def test_a_checkout_takes_as_many_steps_as_itself(tmp_path):
    baseline.main([str(Path(baseline.__file__).parents[1]), "--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "baseline.csv")
    assert len(table) == 4 and (table["steps"] == table["steps before"]).all()
