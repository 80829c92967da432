import pandas as pd

from experiments import changes
from ltgl_torch.data import make_scene


def test_the_quick_run(tmp_path):
    changes.main(["--quick", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "scenes.csv")["all found"].tolist() == [1]
    assert pd.read_csv(tmp_path / "still.csv")["series"].tolist() == [1]
    assert pd.read_csv(tmp_path / "errors.csv")["of true edges"][0] > 0.8


def test_the_rivals_find_a_plain_change():
    data = make_scene("scale", 10, 6, 200, random_state=0)
    assert changes.largest_step(data.X) == {data.change_time}
    assert changes.pelt(data.X)["ruptures, BIC"] == {data.change_time}
