"""What a refusal or a warning advises must work."""

import numpy as np
import pandas as pd
import pytest

from ltgl_torch import GraphicalLasso, TimeGraphicalLasso
from ltgl_torch.constraints import Pairs

# What a user does on reading each piece of advice.
REMEDIES = {
    "beta > 0": {"beta": 1},
    "without '_offdiag'": {"psi": "l1"},
    "a coupling that ties": {"coupling": None},
    "weights > 0": {"weights": "uniform"},
}
BETA, PSI, COUPLING, WEIGHTS = REMEDIES
APART = Pairs([(0, 2), (2, 3)])


def advice_for(model, *data):
    with pytest.raises(ValueError, match="time 20, variable 'c' is constant") as refusal:
        model.fit(*data)
    return [advice for advice in REMEDIES if advice in str(refusal.value)]


@pytest.fixture
def constant(frame):
    rows, labels = frame
    rows.loc[labels == 20, "c"] = 0.1
    return rows, labels


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        ({"psi": "l1_offdiag", "beta": 1}, [PSI]),
        ({"beta": [0, 0, 1]}, [BETA]),
        ({"psi": "l2_offdiag", "beta": [0, 0, 1]}, [BETA, PSI]),
        ({"psi": "l1_offdiag", "beta": [0, 1, 1]}, [PSI]),
        ({"coupling": APART}, [COUPLING]),
        ({"coupling": Pairs([(0, 1), (2, 3)], [0, 1])}, [COUPLING]),
        ({"psi": "l1_offdiag", "beta": 0, "coupling": APART}, [BETA, PSI, COUPLING]),
        ({"weights": [1, 1, 0, 1], "coupling": Pairs([(1, 2), (0, 3)])}, [COUPLING]),
    ],
)
def test_a_variable_constant_at_one_time(constant, params, expected):
    model = TimeGraphicalLasso(**params)
    assert advice_for(model, *constant) == expected
    for advice in expected:
        model.set_params(**REMEDIES[advice])
    assert model.fit(*constant).converged_


def test_an_estimator_without_beta_is_told_to_change_or_drop(constant):
    rows, labels = constant
    with pytest.raises(ValueError, match=r"Drop the variable or the time.*time-varying estimator"):
        GraphicalLasso().fit(rows, labels)
    assert GraphicalLasso().fit(rows.drop(columns="c"), labels).converged_
    assert GraphicalLasso().fit(rows[labels != 20], labels[labels != 20]).converged_


def test_a_variable_that_varies_only_at_times_without_weight(constant):
    rows, labels = (part[60:180] for part in constant)
    model = TimeGraphicalLasso(weights=[1, 0])
    assert advice_for(model, rows, labels) == [WEIGHTS]
    assert model.set_params(**REMEDIES[WEIGHTS]).fit(rows, labels).converged_


def test_a_time_without_weight_is_not_blamed_on_a_variable(frame):
    model = TimeGraphicalLasso(psi="l1_offdiag", weights=[1, 0, 1, 1])
    with pytest.raises(ValueError, match=rf"^Time 20 has no weight.*Drop the time, .*{PSI}"):
        model.fit(*frame)
    assert model.set_params(**REMEDIES[PSI]).fit(*frame).converged_


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, np.ndarray.tolist, lambda S: [S]])
def test_one_covariance_matrix_passed_to_fit(X, form):
    covariance = np.cov(X[0].T, bias=True)
    with pytest.warns(UserWarning, match="a symmetric matrix.*fit_covariances") as caught:
        GraphicalLasso().fit(form(covariance))
    assert caught[0].filename == __file__
    followed = GraphicalLasso().fit_covariances(form(covariance), 60)
    np.testing.assert_allclose(followed.precision_, GraphicalLasso().fit(X[0]).precision_)


@pytest.mark.filterwarnings("error")
def test_square_samples_are_no_covariance(X):
    assert GraphicalLasso().fit(X[0, :6]).converged_
    with pytest.raises(ValueError, match="holds inf"):
        GraphicalLasso().fit(np.where(np.eye(6), np.inf, X[0, :6]))
