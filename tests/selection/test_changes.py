"""detect_changes against planted changes."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from ltgl_torch import AutoLTGL, GraphicalLasso, TimeGraphicalLasso, detect_changes
from ltgl_torch.constraints import Difference, Pairs
from ltgl_torch.data import make_change_point, make_scene

# Strict, so that an exact table is all but certain whatever the seed.
LEVEL = 0.005


def found(table):
    return set(zip(table["time_to"], table["kind"], strict=True))


def run(X, model=None, **options):
    return detect_changes((model or AutoLTGL()).fit(X), X, **{"level": LEVEL, **options})


@pytest.mark.parametrize(
    "scene",
    ["still", "network", "latent", "both", "burst", "scale", "heavy tails", "autocorrelated"],
)
def test_the_table_is_exactly_right(scene):
    data = make_scene(scene, random_state=500)
    table = run(data.X)
    assert list(table) == ["time_from", "time_to", "kind", "p_value", "edges", "nodes"]
    assert found(table) == set(data.changes) and (table["p_value"] <= LEVEL).all()
    assert (table["time_to"] - table["time_from"] == 1).all()


@pytest.mark.parametrize("change", ["network", "latent"])
def test_a_change_of_theta_under_a_fixed_l_is_no_latent_change(change):
    data = make_change_point(20, change=change, random_state=500)
    assert found(run(data.X)) == {(data.change_time, change)}


def test_the_edges_behind_a_change_are_those_that_flipped():
    data = make_scene("network", n_samples=300, random_state=500)
    (row,) = run(data.X).itertuples()
    before, after = (
        x / np.sqrt(np.outer(x.diagonal(), x.diagonal())) for x in data.precision[[0, -1]]
    )
    flipped = {(i, j): before[i, j] - after[i, j] for i, j in np.argwhere(np.triu(before != after))}
    assert {(i, j): move for i, j, move in row.edges} == pytest.approx(flipped, abs=0.1)
    assert set(row.nodes) <= {node for edge in flipped for node in edge}


def test_three_kinds_at_one_step_and_one_variable_s_scale():
    data, rng = make_scene("network", n_samples=200, random_state=500), np.random.default_rng(0)
    X, step = data.X / data.X.std((0, 1)), data.change_time
    X[step:] += 0.4 * rng.normal(size=(12 - step, 200, 1)) * rng.choice([-1, 1], 30)
    X[step:] *= 1.5
    X[10:, :, 4] *= 3
    table = run(X)
    assert found(table) == {(step, "network"), (step, "latent"), (step, "scale"), (10, "scale")}
    assert table["nodes"].iloc[-1][0] == 4


def test_gaps_and_unequal_times_hide_no_change():
    data, rng = make_scene("both", n_samples=200, random_state=500), np.random.default_rng(0)
    X = np.where(rng.random(data.X.shape) < 0.1, np.nan, data.X)
    X[:3, :, 0] = np.nan
    assert found(run([block[: rng.integers(100, 200)] for block in X])) == set(data.changes)


def test_replicates_are_no_change_once_they_are_groups():
    rng = np.random.default_rng(0)
    X = np.repeat(rng.normal(size=(6, 15, 8)), 6, 1) + 0.1 * rng.normal(size=(6, 90, 8))
    order = rng.permutation(90)
    X, groups = X[:, order], (np.arange(540) // 6).reshape(6, 90)[:, order]
    assert len(run(X)) and run(X, groups=groups).empty


def test_still_series_raise_few_alarms():
    rng = np.random.default_rng(0)
    series = (rng.standard_t(4, size=(5, 30, 5)) for _ in range(60))
    # At most 12 of 60 is expected in all but one run in 200, if the level of 0.1 holds.
    assert sum(not run(X, level=0.1).empty for X in series) <= 12


def test_it_follows_the_coupling():
    data = make_scene("scale", 10, 6, random_state=500)
    step = data.change_time

    def steps(coupling):
        table = run(data.X, TimeGraphicalLasso(coupling=coupling, standardize=True))
        return set(zip(table["time_from"], table["time_to"], strict=True))

    assert steps(Difference(periodic=True)) == {(step - 1, step), (5, 0)}
    assert steps(Pairs([(0, 1), (5, 0), (4, 5)])) == {(5, 0)}
    assert steps(Difference(lag=2)) == {(step - 2, step), (step - 1, step + 1)}
    # The times after the burst repeat those before it, so they differ by nothing at all.
    data.X[step + 1 :] = np.resize(data.X[:step], data.X[step + 1 :].shape)
    assert steps(Pairs([(0, time) for time in range(1, 6)])) == {(0, step)}


def test_every_step_labels_seeds_and_workers(capsys):
    data = make_scene("network", 12, 6, 300, 1, random_state=500)
    X = pd.DataFrame(data.X.reshape(-1, 12)).add_prefix("v")
    y = pd.date_range("2020-01", periods=6, freq="MS").repeat(300)
    model, before = AutoLTGL().fit(X, y), X.copy()
    table = detect_changes(model, X, y, LEVEL, all_steps=True)
    assert capsys.readouterr() == ("", "") and X.equals(before) and len(table) == 15
    assert (table["passed"] == (table["statistic"] > table["threshold"])).all()
    (row,) = table[table["passed"]].itertuples()
    assert row.time_to == y[300 * data.change_time] and row.edges[0][0].startswith("v")
    again = detect_changes(model, X, y, LEVEL, all_steps=True, n_jobs=2, verbose=True)
    pd.testing.assert_frame_equal(again, table, rtol=1e-4)
    assert "Testing changes" in capsys.readouterr().err
    other = detect_changes(model, X, y, LEVEL, random_state=1, all_steps=True)
    assert not other["threshold"].equals(table["threshold"])


@pytest.mark.parametrize(
    ("shape", "groups"), [((2, 4, 3), None), ((2, 40, 3), np.arange(80) // 20)]
)
def test_too_few_rows_are_said_to_be(shape, groups):
    with pytest.warns(UserWarning, match="too few rows"):
        table = run(np.random.default_rng(0).normal(size=shape), GraphicalLasso(), groups=groups)
    assert table.empty and not table.attrs["tested"]


def test_one_time_one_variable_and_bad_arguments():
    X = np.random.default_rng(0).normal(size=(4, 60, 3))
    assert run(X[:1]).empty
    assert found(run(X[..., :1] * [[[1]], [[1]], [[5]], [[5]]])) == {(2, "scale")}
    model = GraphicalLasso().fit(X)
    for arguments, message in [
        ((X, None, 5), "level"),
        ((X[:3],), "times"),
        ((X[..., :2],), "features"),
    ]:
        with pytest.raises(ValueError, match=message):
            detect_changes(model, *arguments)
    with pytest.raises(NotFittedError):
        detect_changes(AutoLTGL(), X)
