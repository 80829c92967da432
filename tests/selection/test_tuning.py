"""Nested parameters, the user's own score, forecasts, and AutoLTGL in a search."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from ltgl_torch import (
    AutoLTGL,
    BayesianSearch,
    ForwardCV,
    LatentTimeGraphicalLasso,
    MonteCarloCV,
    Penalty,
    Term,
    TimeGraphicalLasso,
    Variable,
)
from ltgl_torch.data import make_change_point
from ltgl_torch.penalties import L1, GroupLasso, Huber

pytestmark = pytest.mark.filterwarnings("ignore:The (best|chosen)")
X = make_change_point(6, 6, 40, 1, random_state=0).X
ROWS, TIMES = X.reshape(-1, 6), np.repeat(np.arange(6) * 10, 40)
SPLITS = MonteCarloCV(1, random_state=0)


class Stretched(Penalty):
    def __init__(self, factor=1.0):
        super().__init__()
        self.factor, self.square = factor, factor**2

    def forward(self, x):
        return self.square * L1()(x)

    def prox(self, v, step):
        return L1().prox(v, step * self.square)


def search(model, space=None, trials=3, **options):
    options = {"cv": SPLITS, "random_state": 0, "trial_tol": None} | options
    return BayesianSearch(model, space, trials, **options).fit(ROWS, TIMES)


def test_nested_parameters_reach_the_fits_the_journal_and_the_board(tmp_path):
    terms = {"group": Term(GroupLasso(), Variable("theta"))}
    model = TimeGraphicalLasso(0.02, 0.1, Stretched(), terms=terms)
    space = {"psi__factor": (0.3, 3), "terms__group__weight": (0.01, 1)}
    first = search(model, space, log_dir=tmp_path)
    found = search(model, space, 4, log_dir=tmp_path)
    pd.testing.assert_frame_equal(found.trials_[:3], first.trials_)
    assert set(found.best_params_) == set(space) and model.psi.factor == 1
    assert found.best_estimator_.psi.factor == found.best_params_["psi__factor"]
    for _, trial in found.trials_.iterrows():
        terms = {"group": Term(GroupLasso(), Variable("theta"), trial["terms__group__weight"])}
        plain = TimeGraphicalLasso(0.02, 0.1 * trial["psi__factor"] ** 2, "l1", terms=terms)
        assert trial.score == pytest.approx(cross_val_score(plain, ROWS, TIMES, cv=SPLITS)[0], 1e-3)
    last = json.loads((tmp_path / "journal.jsonl").read_text().splitlines()[-1])
    assert set(last["params"]) == set(space)
    events = EventAccumulator(str(tmp_path / "trial_0003")).Reload()
    assert b"psi__factor" in b"".join(events.PluginTagToContent("hparams").values())


def test_a_nested_parameter_is_left_out_where_the_penalty_lacks_it():
    space = {"psi": ["l1", "huber"], "psi__delta": (0.01, 1)}
    found = search(TimeGraphicalLasso(0.1), space, 6, sampler="random")
    assert set(found.trials_.psi) == {"l1", "huber"} and (found.trials_.status == "converged").all()
    assert ("psi__delta" in found.best_params_) == (found.best_params_["psi"] == "huber")
    with pytest.raises(ValueError, match=r"no 'psi__gamma'. Its nested numbers are: psi__delta"):
        search(TimeGraphicalLasso(psi=Huber()), {"psi__gamma": (0.1, 1)})


def test_the_number_of_factors_can_be_searched():
    found = search(LatentTimeGraphicalLasso(0.1, 0.05, 1, 1), {"n_factors": (0, 2)}, 9)
    assert found.trials_.n_factors.tolist() == found.trials_["rank"].tolist() == [0, 1, 2]


def few_edges(model, X, y):
    assert X.shape == (48, 6) and set(y) == set(TIMES)
    return -abs(len(model.edges()) - 30)


def test_a_function_or_a_subclass_decides_the_score(tmp_path):
    class Own(TimeGraphicalLasso):
        def score(self, X, y=None):
            return few_edges(self, X, y)

    given = search(TimeGraphicalLasso(beta=1), trials=5, scoring=few_edges, log_dir=tmp_path)
    assert (given.trials_.score == -abs(6 * given.trials_.edges - 30).round()).all()
    assert search(Own(beta=1), trials=5).trials_.score.equals(given.trials_.score)
    with pytest.raises(ValueError, match="other scoring"):
        search(TimeGraphicalLasso(beta=1), trials=5, log_dir=tmp_path)
    with pytest.raises(ValueError, match="takes no scoring"):
        search(TimeGraphicalLasso(), scoring=few_edges, criterion="ebic")


def test_forward_splits_never_learn_from_the_future():
    order = np.random.default_rng(0).permutation(len(TIMES))
    y = np.char.add("day ", TIMES[order].astype(str))
    times = [[sorted(set(TIMES[order][x])) for x in s] for s in ForwardCV(2, 2).split(ROWS, y)]
    assert times == [[[0, 10], [20, 30]], [[0, 10, 20, 30], [40, 50]]]
    with pytest.raises(ValueError, match="leave none of the 6 times"):
        next(ForwardCV(6).split(X))


def test_a_forward_search_scores_forecasts():
    model = LatentTimeGraphicalLasso(0.1, 0.5, eta=1)
    found = search(model, {"beta": [0.1, 1.0, 10.0]}, cv=ForwardCV(2))
    fitted = clone(model).set_params(beta=1.0).fit(X[:5])
    assert found.trials_.split1_score[1] == pytest.approx(fitted.score(X[5:], [4]), 1e-4)
    peer = GridSearchCV(model, {"beta": [0.1, 1.0, 10.0]}, cv=ForwardCV(2)).fit(ROWS, TIMES)
    np.testing.assert_allclose(found.trials_.score, peer.cv_results_["mean_test_score"], 1e-4)


def test_auto_is_tuned_by_its_strictness(tmp_path):
    found = search(AutoLTGL(), log_dir=tmp_path)
    assert found.ranges_ == {"strictness": (0.5, 3)} and found.trials_.strictness[0] == 1
    assert found.trials_.score[0] == pytest.approx(
        cross_val_score(AutoLTGL(), ROWS, TIMES, cv=SPLITS)[0]
    )
    assert found.best_estimator_.strictness == found.best_params_["strictness"]
    assert found.trials_.edges.nunique() > 1
