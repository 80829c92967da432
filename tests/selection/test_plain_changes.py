"""Changes that anyone can see in a plot, and their look-alikes."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from experiments._power import planted
from experiments.null_series import autoregressive
from ltgl_torch import AutoLTGL, detect_changes
from ltgl_torch.changes._background import background_of
from ltgl_torch.changes._features import network_features
from ltgl_torch.changes._segments import Segmenter
from ltgl_torch.changes._shifts import large_shifts
from ltgl_torch.inputs._rows import as_rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def run(X, coupling=None, **options):
    return detect_changes(AutoLTGL(coupling=coupling).fit(X), X, **options)


def smooth(rng, memory, shape):
    rows = autoregressive(memory)(rng, (shape[0] * shape[1], shape[2]))
    return rows.reshape(shape) * (1 - memory**2) ** 0.5


@pytest.mark.parametrize("kinds", [None, "latent"])
def test_a_sign_that_changes_under_a_factor(kinds):
    X, _ = planted({"shape": (4, 150, 12), "flipped_loading": 1.5}, np.random.default_rng(500))
    table = run(X, kinds=kinds)
    assert {*table["time_to"]} == {2} and {*table["kind"]} <= {"network", "latent"}
    assert table["nodes"][0][0] == 1 and {*table["kind"]} <= {*table.attrs["kinds"]}


def test_a_sign_that_changes_under_a_factor_that_is_fitted_as_edges():
    rng = np.random.default_rng(500)
    X = rng.normal(size=(2, 100, 8)) + 3 * rng.normal(size=(2, 100, 1))
    X[1, :, 5] *= -1
    table = detect_changes(AutoLTGL(n_factors=0).fit(X), X, level=0.005)
    assert table.query("kind == 'network'")["nodes"].str[0].tolist() == [5]


@pytest.mark.parametrize(
    ("shape", "memory", "size"), [((12, 720, 4), 0.98, 8), ((6, 300, 6), 0.995, 5)]
)
def test_large_steps_in_a_smooth_series(shape, memory, size):
    X = smooth(np.random.default_rng(500), memory, shape)
    X[1::2, :, 2] += size
    table = run(X, kinds="mean", all_steps=True)
    assert table["passed"].all() and (table["statistic"] > table["threshold"]).all()
    assert table["nodes"].str[0].eq(2).all() and table["size"].gt(size / 2).all()
    assert table["direction"].tolist() == (["up", "down"] * len(X))[: len(X) - 1]
    assert table.attrs["p_value"] <= 0.05


def test_large_steps_between_separate_recordings_with_gaps_and_a_stuck_sensor():
    rng = np.random.default_rng(500)
    X = np.concatenate([smooth(rng, 0.95, (1, 400, 4)) for _ in range(4)])
    X[1::2, :, 0] += 10
    X[rng.random(X.shape) < 0.05], X[0, :, 1], X[3, :, 2] = np.nan, np.nan, 0.1
    table = run(X, "unordered", kinds="mean")
    assert [*zip(table["time_from"], table["time_to"], strict=True)] == [
        (0, 1),
        (1, 2),
        (0, 3),
        (2, 3),
    ]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: smooth(rng, 0.99, (6, 100, 6)),
        lambda rng: smooth(rng, 0.99, (6, 100, 6)).round(),
        lambda rng: rng.standard_t(3, (600, 6)).cumsum(0),
        lambda rng: np.concatenate([smooth(rng, 0.95, (1, 100, 6)) for _ in range(6)]),
    ],
    ids=["smooth", "rounded", "random walk", "separate recordings"],
)
def test_wandering_is_no_large_step(draw):
    alarms, pairs = 0, [*map(frozenset, pairwise(range(6)))]
    for rng in np.random.default_rng(500).spawn(30):
        rows, times = draw(rng).reshape(600, 6), np.arange(600) // 100
        known = SimpleNamespace(uncentred=rows, times=times, theta=range(6), groups=None)
        alarms += bool(large_shifts(known, pairs, True, 0.05))
    assert alarms <= 2


@pytest.mark.parametrize("coupling", [None, "unordered"])
def test_one_new_edge(coupling):
    case = {"shape": (4, 100, 10), "edge": 0.57}
    series = (planted(case, rng)[0] for rng in np.random.default_rng(500).spawn(12))
    # At a power of 0.93, fewer would occur in one run of 130.
    assert sum(len(run(X, coupling, kinds="network", level=0.0125)) > 0 for X in series) >= 9


def network_tester(X):
    known = background_of(AutoLTGL().fit(X), as_rows(X, None), False)[0]
    return Segmenter(known, network_features, 0.05, np.random.default_rng(0))


def test_a_lone_edge_keeps_the_z_of_gaussian_rows():
    """Rows of one length would keep 0.77 of it among three variables."""
    X, _ = planted({"shape": (2, 5000, 3), "edge": 0.2}, np.random.default_rng(500))
    before, after = (np.arctanh(np.corrcoef(x.T)[0, 1]) for x in X)
    z = network_tester(X).sums(np.arange(2)).z_scores(0, 1, 2)[0]
    assert abs(z) == pytest.approx((after - before) * 50, rel=0.05)


def test_the_other_conditions_lower_the_bar_for_an_edge_that_varies_among_them():
    X, _ = planted({"shape": (4, 200, 10), "edge": 0.5}, np.random.default_rng(500))
    tester, runs = network_tester(X), list(np.arange(4)[:, None])
    alone, helped = (
        tester._compare(runs, [(0, 2)], every)[0, 2] for every in (None, tester.sums(np.arange(4)))
    )
    assert helped.statistic > alone.statistic + 3
