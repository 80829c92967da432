import pandas as pd

from experiments import search_quality, structure_recovery


def test_search_quality_runs(tmp_path):
    search_quality.main(["--quick", "--out", str(tmp_path)])
    runs = pd.read_csv(tmp_path / "runs.csv").set_index("run")
    assert list(runs.index) == ["gp", "gp, cold replay", "gp, in batches", "random"]
    assert abs(runs.loc["gp", "score"] - runs.loc["gp, cold replay", "score"]) < 0.01
    assert runs.loc["gp", "steps"] != runs.loc["gp, cold replay", "steps"]


def test_structure_recovery_runs(tmp_path):
    structure_recovery.main(["--quick", "--out", str(tmp_path)])
    scores = pd.read_csv(tmp_path / "scores.csv")
    assert len(scores) == 2
    assert (scores["f1"] > 0.7).all()
