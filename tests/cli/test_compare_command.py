import shutil
from pathlib import Path

import pandas as pd
import pytest

CONFIGS = Path(__file__).parents[2] / "configs"
OWN = """
from ltgl_torch.data import make_p2

def small(size, random_state):
    return make_p2(size, 3, 80, 0, random_state=random_state)

def extra(model, data):
    return {"steps": model.n_iter_}

def sparse(model, X, y):
    return -len(model.edges())
"""
CONFIG = """
out = "out"
seeds = [3, 4]
scoring = "own.py:extra"
metrics = ["f1", "steps"]
[models]
"=own" = { estimator = "tgl", psi = "tolerant.py:Tolerant()", path = { alpha = [0.3, 0.1] } }
tuned = { estimator = "gl", search = { trials = 2, splits = 1 } }
[datasets]
mine = { kind = "own.py:small", size = 5 }
drift = { scene = "drift", n_variables = 5, n_times = 3, n_latent = 0 }
"""


@pytest.fixture
def config(table):
    shutil.copy(CONFIGS / "tolerant.py", ".")
    Path("own.py").write_text(OWN)
    Path("compare.toml").write_text(CONFIG)


def test_own_code_runs_in_workers_and_only_an_edit_runs_again(ltgl, config):
    assert "| mine | tuned | 2 |" in ltgl("compare compare.toml --jobs 2").out
    first = pd.read_csv("out/results.csv")
    assert len(first) == 8 and first["error"].isna().all() and first["model"][0] == "'=own"
    assert Path("out/curves.png").read_bytes().startswith(b"\x89PNG")
    assert "f1 & steps" in Path("out/summary.tex").read_text(encoding="utf-8")
    Path("own.py").write_text(OWN.replace("80", "90"))
    ltgl("compare compare.toml --quiet")
    is_kept = pd.read_csv("out/results.csv")["seconds"] == first["seconds"]
    assert is_kept.tolist() == (first["dataset"] == "drift").tolist()


def test_overwrite_starts_afresh_and_names_stay_text(ltgl):
    name = "é" * 200
    Path("own.py").write_text("def read(model, data):\n    return {'@size': len(open('n').read())}")
    Path("c.toml").write_text(
        f"out = '.'\nseeds = 1\nscoring = 'own.py:read'\n[models]\nm = {{ estimator = 'gl' }}\n"
        f"[datasets]\n'{name}' = {{ kind = 'change-point', n_variables = 5, n_times = 2 }}\n",
        encoding="utf-8",
    )
    theirs = Path("tensorboard/0000-training/events.out.tfevents.1.host")
    theirs.parent.mkdir(parents=True)
    theirs.write_text("mine")
    ltgl("fit data.csv --time hour --out .")
    for text, flags, size in [("a", "", 1), ("abc", "", 1), ("abc", "--overwrite", 3)]:
        Path("n").write_text(text)
        ltgl(f"compare c.toml {flags}")
        assert pd.read_csv("results.csv")[["dataset", "'@size"]].values.tolist() == [[name, size]]
    assert (
        theirs.exists() and Path("edges.csv").exists() and len([*theirs.parents[1].iterdir()]) == 2
    )
    journal = Path("comparison.jsonl").read_bytes()
    ltgl("compare c.toml --overwrite --devices tpu", code=2)
    Path("summary.tex").write_text("polished")
    assert "summary.tex has been edited" in ltgl("compare c.toml --overwrite", code=2).err
    assert Path("comparison.jsonl").read_bytes() == journal


def test_the_tables_of_an_earlier_release_are_set_aside(ltgl, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "comparison_v1", "out")
    Path("out/results.csv").write_text("perhaps edited")
    Path("c.toml").write_text(
        "out = 'out'\nseeds = 1\n[models]\nm = { estimator = 'gl' }\n"
        "[datasets]\nd = { kind = 'change-point', n_variables = 5, n_times = 2 }\n"
    )
    with monkeypatch.context() as patch:
        patch.setattr("ltgl_torch.cli._compare.plot_comparison", interrupt)
        ltgl("compare c.toml", code=130)
    assert Path("out/results.csv").read_text() == "perhaps edited"
    ltgl("compare c.toml")
    assert [x.read_text() for x in Path("out").glob("replaced-*/*")] == ["perhaps edited"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seed", "Did you mean seeds?"),
        ("size = 5", "width = 5", "[datasets.mine]: missing a required argument"),
        ("own.py:small", "own.py:large", "cannot load"),
        ('"gl"', '"gl", beta = 1', "[models.tuned]: The estimator gl"),
        ("[0.3, 0.1]", "0.3", "path must list"),
    ],
)
def test_slips_are_named_before_any_fit(ltgl, config, old, new, message):
    Path("compare.toml").write_text(CONFIG.replace(old, new))
    assert message in ltgl("compare compare.toml", code=2).err and not Path("out").exists()
    assert "ltgl compare" in ltgl("run compare.toml", code=2).err


def test_metrics_a_grid_scores_and_loadings_from_a_config(ltgl, results, config):
    Path("run.toml").write_text(
        'out = "out"\nrotation = "varimax"\n[generate]\nkind = "change-point"\nn_variables = 6\n'
        "n_times = 3\n[model]\ntau = 0.05\nbeta = 1\neta = 1\n[search]\nsampler = 'grid'\n"
        "trials = 3\nsplits = 1\nscoring = ['likelihood', 'f1', 'own.py:sparse']\nrefit = 'f1'\n"
    )
    ltgl("run run.toml")
    trials, found = pd.read_csv("out/trials.csv"), results()
    assert trials["objective"].equals(trials["score_f1"]) and trials["score_sparse"].max() <= 0
    assert f"{found.summary['scores']['f1']:.2f}" in found.summary["findings"]["True edges"]
    written = pd.read_csv("out/factor_loadings.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(
        written, found.model.factor_loadings("varimax"), check_index_type=False
    )
    assert "With [generate]" in ltgl("search data.csv --time hour --scoring f1 --out b", code=2).err


def test_the_shipped_config_runs(ltgl, config):
    text = (CONFIGS / "compare.toml").read_text(encoding="utf-8").partition("\n")[2]
    Path("short.toml").write_text(
        text.replace("seeds = 5", "seeds = 1").replace("trials = 8", "trials = 1")
    )
    ltgl("compare short.toml --out out")
    found = pd.read_csv("out/results.csv")
    assert len(found) == 12 and found["roc_auc"].min() > 0.7
