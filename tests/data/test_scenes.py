import numpy as np
import pytest

from ltgl_torch.data import make_scene
from ltgl_torch.datasets._scenes import GRAPHS, SCENES


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_rows_have_the_stated_precision(graph):
    data = make_scene("both", 9, 6, 40_000, graph=graph, random_state=0)
    root = np.linalg.cholesky(data.precision - data.latent)
    white = data.X @ root
    np.testing.assert_allclose(white.swapaxes(1, 2) @ white / 40_000 - np.eye(9), 0, atol=0.03)


@pytest.mark.parametrize("scene", SCENES)
def test_the_changes_are_where_they_are_said_to_be(scene):
    data = make_scene(scene, random_state=1)
    np.testing.assert_array_equal(data.X, make_scene(scene, random_state=1).X)
    steps = np.flatnonzero(np.diff(data.precision - data.latent, axis=0).any((1, 2))) + 1
    assert steps.tolist() == (
        list(range(1, 12)) if scene == "drift" else [t for t, _ in data.changes]
    )
    for time, kind in data.changes:
        flipped = np.triu(data.precision[time] * data.precision[time - 1] < 0).sum()
        assert flipped == (len(data.precision[0]) // 5 if kind == "network" else 0)


def test_bad_scenes_are_refused():
    for arguments, message in [({"scene": "calm"}, "'still'"), ({"n_times": 1}, "n_times")]:
        with pytest.raises(ValueError, match=message):
            make_scene(**arguments)
