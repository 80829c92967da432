from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ltgl_torch import AutoLTGL
from ltgl_torch.data import make_scene, read_samples, structure_scores

SCENE = make_scene("network", 15, 6, 200, 1, random_state=500)


@pytest.fixture
def gappy(table):
    frame = pd.DataFrame(SCENE.X.reshape(-1, 15)).add_prefix("v")
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.05)
    frame.assign(hour=np.repeat(range(6), 200), person=np.tile(list("abcd"), 300)).to_csv(
        "gaps.csv", index=False
    )


def test_auto_keeps_every_row_and_says_what_it_did(ltgl, results, gappy):
    printed = ltgl("auto gaps.csv --time hour --out out", report=True)
    found = results()
    assert type(found.model) is AutoLTGL and found.summary["n_samples"] == 1200
    assert structure_scores(SCENE.precision, found.model.precision_)["f1"] >= 0.9
    assert "handled by EM" in printed.out and "AutoLTGL" in printed.err and "100%" in printed.err
    assert "handled by EM" in Path("out/report.html").read_text(encoding="utf-8")
    ltgl("report out --overwrite", report=True)


def test_a_config_and_the_flags_reach_the_estimator(ltgl, results, gappy):
    Path("run.toml").write_text(
        'out = "out"\n[data]\nfile = "gaps.csv"\ntime = "hour"\ngroups = "person"\n'
        '[model]\nestimator = "auto"\nstrictness = 1.5\ncenter = "group"\nvolatility = false\n'
    )
    assert ltgl("run run.toml --quiet") == ("", "")
    ltgl(
        "auto gaps.csv --time hour --groups person --strictness 1.5 --center group",
        "--no-volatility",
        "--out",
        "flags",
    )
    np.testing.assert_array_equal(results().model.precision_, results("flags").model.precision_)
    assert results().model.strictness == 1.5 and "own mean" in results().summary["findings"]["Rows"]


def test_the_advice_on_gaps_can_be_followed(ltgl, results, gappy):
    assert "'keep'" in ltgl("fit gaps.csv --time hour --out out", code=2).err
    ltgl("fit gaps.csv --time hour --out out --on-missing keep --heavy-tails --standardize")
    assert results().model.missing == "em" and results().summary["n_samples"] == 1200


def test_a_gap_in_prices_spoils_only_its_two_returns(table):
    Path("p.csv").write_text("a,b,c\n1,1,\n2,3,\n,9,\n8,27,\n16,81,\n")
    samples = read_samples("p.csv", window="all", transform="log-return", on_missing="keep")
    np.testing.assert_allclose(np.exp(samples.X), [[2, 3], [np.nan, 3], [np.nan, 3], [2, 3]])


def test_an_untuned_fit_says_so(ltgl):
    assert "untuned defaults; 'ltgl auto'" in ltgl("fit data.csv --time hour --out a").out
    assert "untuned" not in ltgl("fit data.csv --time hour --alpha 0.1 --out b").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("auto --alpha 0.1", "belongs to 'ltgl fit'"),
        ("auto --center group", "--groups"),
        ("fit --strictness 2", "choose auto"),
        ("search --estimator auto", "no weights to search"),
    ],
)
def test_settings_of_another_estimator_are_refused(ltgl, line, message):
    command, flags = line.split(" ", 1)
    assert message in ltgl(f"{command} data.csv --time hour --out out {flags}", code=2).err
