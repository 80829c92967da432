"""What was pickled with the second release, or imported from it, still works."""

import gzip
import json
import pickle
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

from ltgl_torch._moved import _MOVED

FIXTURE = Path(__file__).parent / "fixtures" / "objects_0.1.0.pkl.gz"

# The fixture holds arrays and tables as the tested versions of NumPy and pandas pickle them.
pytest.importorskip("numpy", minversion="2")
pytest.importorskip("pandas", minversion="3")
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle")


@pytest.fixture(scope="module")
def objects():
    return pickle.loads(gzip.decompress(FIXTURE.read_bytes()))


@pytest.mark.parametrize("name", ["auto", "convex", "search"])
def test_a_pickled_model_scores_as_it_did(objects, name):
    assert objects[name].score(objects["scene"].X) == pytest.approx(objects["scores"][name])


@pytest.mark.parametrize("name", ["auto", "convex"])
def test_a_pickled_model_can_be_saved_and_fitted_again(objects, name, tmp_path):
    model = objects[name]
    model.save(tmp_path / "model.npz")
    again = clone(model).fit(objects["scene"].X)
    assert np.isfinite(again.score(objects["scene"].X)) and again.converged_


def test_pickled_functions_are_the_public_ones(objects):
    import ltgl_torch

    for function in objects["functions"]:
        homes = (ltgl_torch, ltgl_torch.data, ltgl_torch.report, ltgl_torch.selection)
        assert any(getattr(home, function.__name__, None) is function for home in homes)


def test_every_name_that_the_release_exported_still_imports():
    exports = json.loads((FIXTURE.parent / "exports_0.1.0.json").read_text("utf-8"))
    for module, names in exports.items():
        assert not [name for name in names if not hasattr(import_module(module), name)], module


@pytest.mark.parametrize(("old", "new"), _MOVED.items())
def test_a_moved_module_answers_to_its_old_name(old, new):
    assert import_module(f"ltgl_torch.{old}") is import_module(f"ltgl_torch.{new}")
