import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from ltgl_torch import MonteCarloCV, TimeGraphicalLasso


def splits(y, groups=None, **options):
    cv = MonteCarloCV(**{"random_state": 0, **options})
    return list(cv.split(np.zeros((len(y), 2)), y, groups))


def test_each_time_holds_out_its_share_and_keeps_two_rows():
    y = np.random.default_rng(0).permutation(np.repeat(range(6), [50, 23, 10, 3, 2, 1]))
    found = splits(y, n_splits=4)
    assert len({tuple(held) for _, held in found}) == 4
    for learning, held in found:
        assert sorted([*learning, *held]) == list(range(len(y)))
        assert np.bincount(y[held], minlength=6).tolist() == [10, 5, 2, 1, 0, 0]


def test_every_row_is_held_out_equally_often():
    held = np.concatenate([held for _, held in splits(np.arange(20) % 2, n_splits=1000)])
    assert np.abs(np.bincount(held) / 1000 - 0.2).max() < 0.05


def test_contiguous_blocks_reach_both_ends():
    y = np.arange(40) % 2
    firsts = set()
    for _, held in splits(y, n_splits=200, nu=4, contiguous=True):
        for time in (0, 1):
            places = held[y[held] == time] // 2
            assert np.diff(places).tolist() == [1] * 4
            firsts.add(places[0])
    assert firsts == set(range(16))


@pytest.mark.parametrize("spans_times", [True, False])
def test_groups_stay_together(spans_times):
    y = np.repeat(range(3), 30)
    groups = np.arange(90) % 10 + (0 if spans_times else 10 * y)
    for learning, held in splits(y, [f"g{g}" for g in groups]):
        assert not set(groups[learning]) & set(groups[held])
        assert np.bincount(y[held]).tolist() == [6, 6, 6]


def test_blocks_split_like_labelled_rows(X):
    cv = MonteCarloCV(1, random_state=3)
    expected = next(cv.split(X.reshape(-1, 6), np.repeat(["t1", "t2", "t10"], 80)))
    for form in (X, list(X)):
        np.testing.assert_array_equal(next(cv.split(form))[1], expected[1])


def test_grid_search_accepts_it(X):
    grid = GridSearchCV(
        TimeGraphicalLasso(), {"alpha": [0.02, 50]}, cv=MonteCarloCV(1, random_state=0)
    )
    assert grid.fit(X.reshape(-1, 6), np.repeat(range(3), 80)).best_params_ == {"alpha": 0.02}


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([0] * 9, {"nu": 0.2}, "nu must be above 1"),
        ([0] * 9, {"n_splits": 0}, "n_splits"),
        (list(range(9)), {}, "No row can be held out"),
        ([0] * 9, {"groups": [1] * 9}, "No group can be held out"),
        ([0] * 9, {"groups": [1, 2]}, "one label for each of 9 rows"),
        ([0] * 4, {"groups": [1, 2, None, 3]}, "row 2 is missing"),
        ([0] * 9, {"groups": range(9), "contiguous": True}, "not both"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(ValueError, match=message):
        splits(y, **options)
