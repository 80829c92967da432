"""Features that must work with one another."""

import numpy as np
import pytest
import torch
from scipy.stats import kstest, multivariate_t
from sklearn.exceptions import NotFittedError

from ltgl_torch import (
    ADMM,
    AutoLTGL,
    BayesianSearch,
    GraphicalLasso,
    LatentTimeGraphicalLasso,
    Problem,
    Term,
    TimeGraphicalLasso,
    Variable,
    detect_changes,
)
from ltgl_torch.data import make_scene, structure_scores
from ltgl_torch.penalties import L2
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore:The best", "ignore:The chosen")
TAILS = make_scene("heavy tails", 6, 3, 200, 1, random_state=500).X
TAILS /= TAILS.std((0, 1))


@pytest.mark.parametrize(
    "params", [{}, {"psi": "l1", "standardize": True}, {"adaptive": True}, {"heavy_tails": True}]
)
def test_the_problem_is_the_one_that_fit_solves(params):
    model = LatentTimeGraphicalLasso(tol=1e-7, **params)
    result = ADMM(tol=1e-7).solve(model.problem(TAILS))
    assert not hasattr(model, "precision_")
    torch.testing.assert_close(
        result["theta"], model.fit(TAILS).result_["theta"], atol=1e-4, rtol=0
    )


def test_a_term_of_the_problem_is_replaced_and_differentiated():
    problem = TimeGraphicalLasso(0.1).problem(TAILS)
    weight = torch.nn.Parameter(torch.tensor(0.05, dtype=torch.float64))
    problem = Problem(**problem.terms | {"drift": Term(L2(), Variable("theta").diff(), weight)})
    result = ADMM(tol=1e-8, differentiable=True).solve(problem)
    S = np.stack([np.cov(block.T, bias=True) for block in TAILS])
    assert result.objective == pytest.approx(oracle.solve(S, 0.1, None, 0.05, psi="l2")[0], 1e-6)
    result["theta"].diff(dim=0).square().sum().backward()
    assert weight.grad < 0


def test_student_scores_and_samples():
    model = TimeGraphicalLasso(heavy_tails=True, missing="em", likelihood="student").fit(TAILS)
    nu, rows = model.nu_, TAILS[1, :20].copy()
    scatter = model.covariance_[1] * (nu - 2) / nu
    law = multivariate_t(model.location_[1], scatter, df=nu)
    np.testing.assert_allclose(model.score_samples(rows, [1] * 20), law.logpdf(rows))
    rows[:, 0] = np.nan
    law = multivariate_t(model.location_[1, 1:], scatter[1:, 1:], df=nu)
    np.testing.assert_allclose(model.score_samples(rows, [1] * 20), law.logpdf(rows[:, 1:]))
    drawn = model.sample(5000, 1, random_state=0)[0][:, 0]
    assert kstest(drawn, "t", (nu, model.location_[1, 0], scatter[0, 0] ** 0.5)).pvalue > 1e-3
    with pytest.raises(ValueError, match="heavy_tails=True"):
        GraphicalLasso(likelihood="student").fit(TAILS)


@pytest.mark.parametrize("model", [GraphicalLasso(heavy_tails=True), AutoLTGL()])
def test_a_search_scores_by_the_estimator_s_likelihood(model):
    def best(likelihood):
        own = model.set_params(likelihood=likelihood)
        return BayesianSearch(own, None, 1, 2, random_state=0).fit(TAILS).best_score_

    assert best("student") > best("gaussian") + 0.2


def test_a_search_takes_weights_and_groups():
    X, y = TAILS.reshape(-1, 6), np.arange(600) // 200
    weights, groups = 1 + np.arange(600) % 3, np.arange(600) % 10
    split = np.arange(600) % 4 > 0, np.arange(600) % 4 == 0
    model = GraphicalLasso(0.1, center="group", tol=1e-6)
    search = BayesianSearch(model, cv=[split], trial_tol=None)
    search.fit(X, y, groups, sample_weight=weights)
    learning, held = ({"X": X[k], "y": y[k], "groups": groups[k]} for k in split)
    each = model.fit(**learning, sample_weight=weights[split[0]]).score_samples(**held)
    assert search.best_score_ == pytest.approx(np.average(each, weights=weights[split[1]]))
    each = model.fit(X, y, groups=groups, sample_weight=weights).score_samples(X, y, groups)
    score = search.score(X, y, groups, sample_weight=weights)
    assert score == pytest.approx(np.average(each, weights=weights))


def test_a_search_resumes_only_with_its_weights(tmp_path):
    search = BayesianSearch(GraphicalLasso(), None, 1, 1, log_dir=tmp_path).fit(TAILS)
    with pytest.raises(ValueError, match="weights"):
        search.fit(TAILS, sample_weight=1 + np.arange(600) % 2)


def test_the_test_for_changes_takes_a_search():
    X = make_scene("scale", 6, 4, random_state=500).X
    search = BayesianSearch(GraphicalLasso(standardize=True), None, 1, 1)
    with pytest.raises(NotFittedError, match="Fit the search first"):
        detect_changes(search, X)
    assert "scale" in set(detect_changes(search.fit(X), X)["kind"])


@pytest.mark.parametrize("covariance", ["kendall", "spearman"])
def test_ranks_make_the_fit_and_the_test_blind_to_increasing_transforms(covariance):
    data = make_scene("network", 15, 6, 200, 1, random_state=500)
    X = data.X / data.X.std((0, 1))
    bent = np.exp(X * np.arange(1, 7)[:, None, None])
    models = [AutoLTGL(covariance=covariance).fit(x) for x in (X, bent)]
    np.testing.assert_allclose(models[0].precision_, models[1].precision_)
    assert structure_scores(data.precision, models[1].precision_)["f1"] > 0.9
    table = detect_changes(models[1], bent, level=0.005)
    assert [*zip(table["time_to"], table["kind"], strict=True)] == [*data.changes]
    assert table.attrs["kinds"] == ["network", "latent"]
    with pytest.raises(ValueError, match="no sample_weight and no other center"):
        AutoLTGL(covariance=covariance, center="global").fit(X)
