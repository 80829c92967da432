"""Complex input is refused by name, and never loses its imaginary parts."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.io import savemat

import ltgl_torch as lt
from ltgl_torch import TimeGraphicalLasso as Model

pytestmark = pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")
X, Y = np.random.default_rng(0).normal(size=(40, 3)), np.repeat([0, 1], 20)
Z, S = X + 1j, np.eye(3) + 0.2j * (np.eye(3, k=1) - np.eye(3, k=-1))
FORMS = [np.array, torch.tensor, pd.DataFrame, np.ma.array, np.ndarray.tolist]
FORMS += [lambda x: x.astype(object)]
ENTRIES = {
    "X": lambda form: Model().fit(form(Z), Y),
    "covariates": lambda form: Model().fit(X, Y, covariates=form(Z)),
    "sample_weight": lambda form: Model().fit(X, Y, sample_weight=form(Z[:, 0] + 9)),
    "covariances": lambda form: Model().fit_covariances([form(S), form(S)], 50),
    "n_samples": lambda form: Model().fit_covariances([S.real], form(np.array([50 + 1j]))),
    "edge_weights": lambda form: lt.AutoLTGL(edge_weights=form(S + 1)).fit(X, Y),
    "alpha": lambda form: Model(alpha=form(S + 1)).fit(X, Y),
    "precision": lambda form: lt.data.structure_scores([S.real], [form(S)]),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_an_argument_is_named(name):
    for form in FORMS:
        with pytest.raises(ValueError, match=f"Complex data.* {name} must hold real"):
            ENTRIES[name](form)


def test_new_rows_and_labels():
    frame = pd.DataFrame(X).assign(wave=Z[:, 0]).iloc[:, 1:]
    with pytest.raises(ValueError, match="column 'wave' of X"):
        Model().fit(X, Y).score(frame, Y)
    with pytest.raises(ValueError, match="y must hold real"):
        Model().fit(X, Y + 1j)


def test_files(tmp_path):
    frame = pd.DataFrame(X, columns=[*"abc"]).assign(wave=Z[:, 0])
    frame.to_csv(tmp_path / "x.csv", index=False)
    savemat(tmp_path / "x.mat", frame.to_dict("list"))
    for name in ("x.csv", "x.mat"):
        with pytest.raises(ValueError, match="'wave' is complex"):
            lt.data.read_samples(tmp_path / name, window="all")
    assert [*lt.data.read_samples(tmp_path / "x.csv", window="all", drop="wave").X] == [*"abc"]
