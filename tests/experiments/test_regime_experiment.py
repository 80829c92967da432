import numpy as np
import pandas as pd
import pytest

from experiments import regimes
from experiments._regime_peers import PEERS


def test_the_quick_run(tmp_path):
    regimes.main(["--quick", "--parts", "switching", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "switching.csv")["ARI, new rows"].min() > 0.8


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
