import numpy as np
import pandas as pd
import pytest

from experiments import regimes
from experiments._regime_peers import PEERS
from ltgl_torch import AutoLTGL, _constants


def test_the_quick_run(tmp_path):
    regimes.main(["--quick", "--parts", "switching", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "switching.csv")["ARI, new rows"].min() > 0.8


def test_a_scaled_constant_reaches_the_model_and_is_put_back():
    config = {"first_seed": 0, "rows": 800, "series": {"constants": 1}}
    config |= {"null_shape": [300, 4], "constants_null": ["Gaussian"]}
    found = regimes.with_constant("_constants.HURDLE", 1000, config)
    assert (found["number right"], found["one regime"]) == (0, 1)
    assert _constants.HURDLE == 10


@pytest.mark.parametrize(
    ("peer", "package"), [("hmmlearn",) * 2, ("TICC", "fast_ticc"), ("k-means", "sklearn")]
)
def test_each_peer_finds_plain_regimes(peer, package):
    pytest.importorskip(package)
    truth = np.arange(400) // 100 % 2
    X = np.random.default_rng(0).normal(size=(400, 2)) + 6 * truth[:, None]
    assert max(regimes.adjusted_rand_score(truth, x) for x in PEERS[peer]([X], 2, 1)) > 0.8


def test_a_switch_matches_only_one():
    labels = np.repeat([0, 1, 0, 1], [48, 4, 100, 48])
    assert regimes.switch_f1(np.array([50, 100]), labels) == pytest.approx(2 / 5)


def test_false_factors_that_come_back_do_not_end_the_search_for_the_rank():
    # Pooled, these three networks and one factor pass for five factors.
    X, labels, _ = regimes.make_switching(3, 15, 60, 3000, 12)
    assert AutoLTGL(coupling="unordered").fit(X, labels).rank_.tolist() == [1, 1, 1]
