"""What a later call must remember of a fit: its weights, its centring, and all of its file."""

import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ltgl_torch as lt

X = lt.data.make_scene("still", 6, 4, 60, 0, random_state=0).X + np.arange(4)[:, None, None] / 4
ROWS, TIMES = X.reshape(-1, 6), np.repeat(np.arange(4), 60)


def model(**params):
    return lt.TimeGraphicalLasso(0.1, 0.5, tol=1e-7, **params)


@pytest.mark.filterwarnings("ignore:The mean")
@pytest.mark.parametrize("kind", [lt.AutoLTGL, lambda: lt.AutoLTGL(1.2), lt.TimeGraphicalLasso])
def test_rows_without_weight_stay_out_of_later_fits(kind, tmp_path):
    spoilt, is_bad = ROWS.copy(), (TIMES >= 2) & (np.arange(240) % 2 == 0)
    spoilt[is_bad] += 3 * np.random.default_rng(0).normal(size=(is_bad.sum(), 1))
    assert len(lt.detect_changes(kind().fit(spoilt, TIMES), spoilt, TIMES))
    kind().fit(spoilt, TIMES, sample_weight=~is_bad).save(tmp_path / "m.npz")
    weighted, clean = lt.load(tmp_path / "m.npz"), kind().fit(ROWS[~is_bad], TIMES[~is_bad])
    both = (weighted, spoilt, TIMES), (clean, ROWS[~is_bad], TIMES[~is_bad])
    found, expected = (lt.detect_changes(*x, all_steps=True) for x in both)
    assert_allclose(found["statistic"], expected["statistic"], rtol=0.05, atol=0.05)
    assert found["passed"].equals(expected["passed"])
    found, expected = (lt.edge_stability(*x, n_subsamples=2, random_state=0) for x in both)
    assert np.mean(found != expected) < 0.02


@pytest.mark.filterwarnings("ignore:The mean")
@pytest.mark.parametrize("before", ["time", "global"])
@pytest.mark.parametrize("after", ["time", "global", "none"])
def test_partial_fit_follows_a_new_center(before, after, tmp_path):
    model(center=before).fit(X[:3]).set_params(center=after).save(tmp_path / "m.npz")
    found, expected = lt.load(tmp_path / "m.npz").partial_fit(X[3:]), model(center=after).fit(X)
    assert_allclose(found.precision_, expected.precision_, atol=1e-4)
    assert_allclose(found.location_, expected.location_, atol=1e-12)


@pytest.mark.parametrize(
    ("before", "after", "look_back"),
    [
        ({"center": "none"}, {"center": "time"}, None),
        ({"covariance": "kendall"}, {"covariance": "spearman"}, None),
        ({}, {"center": "global"}, 1),
        ({}, {"standardize": True}, 1),
    ],
)
def test_partial_fit_refuses_what_the_old_rows_cannot_follow(before, after, look_back):
    fitted = model(**before).fit(X[:3]).set_params(**after)
    with pytest.raises(ValueError, match=f"{next(iter(after))} has changed"):
        fitted.partial_fit(X[3:], look_back=look_back)


def test_rows_may_come_one_at_a_time():
    streamed = model().fit(ROWS[:179], TIMES[:179]).partial_fit(ROWS[179:180], [2])
    with pytest.warns(UserWarning, match="Time 3 has only 1 sample"):
        streamed.partial_fit(ROWS[180:181], [3])
    for row in range(181, 186):
        streamed.partial_fit(ROWS[row : row + 1], [3])
    assert_allclose(streamed.precision_, model().fit(ROWS[:186], TIMES[:186]).precision_, atol=1e-4)


def test_no_damage_to_a_model_file_goes_unnoticed(tmp_path):
    fitted, path = lt.AutoLTGL().fit(X[:2, :, :3]), tmp_path / "m.npz"
    fitted.save(path)
    whole, names = path.read_bytes(), vars(lt.load(path)).keys()
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for place in range(whole.index(b"PK\1\2"), len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert vars(lt.load(path)).keys() == names
        except ValueError as error:
            assert "damaged" in str(error)
    for victim, replacement in [(name, x) for name in members for x in (None, b"text")]:
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in (members | {victim: replacement}).items():
                if content is not None:
                    archive.writestr(name, content)
        with pytest.raises(ValueError, match="damaged"):
            lt.load(path)
