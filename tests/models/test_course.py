"""AutoLTGL under a penalty: the tests select, and the convex problem estimates."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import ltgl_torch
from ltgl_torch import AutoLTGL, BayesianSearch, Term, Variable, detect_changes
from ltgl_torch.data import make_scene
from ltgl_torch.penalties import L1, EdgeSign
from tests import oracle
from tests.custom import Frobenius

DRIFT = make_scene("drift", 15, 8, 300, 1, random_state=500)


@pytest.fixture(scope="module")
def steps():
    return AutoLTGL().fit(DRIFT.X)


@pytest.fixture(scope="module")
def smooth():
    return AutoLTGL(psi="laplacian").fit(DRIFT.X)


def divergence(model, precision):
    products = model.observed_precision_ @ np.linalg.inv(precision)
    return (np.einsum("tii->t", products - np.eye(15)) - np.linalg.slogdet(products)[1]).mean() / 2


def test_the_structure_is_that_of_the_tests(steps, smooth, device):
    own = AutoLTGL(psi=Frobenius(), phi="l1", eta=0, device=device).fit(DRIFT.X)
    for model in (smooth, own):
        assert model.converged_ and "standard_error" not in model.edges()
        np.testing.assert_array_equal(model.precision_.any(0), steps.precision_.any(0))
        np.testing.assert_array_equal(model.rank_, steps.rank_)


def test_held_out_rows_choose_a_weight_that_is_near_the_truth():
    ends = [make_scene("no factors", 15, 1, 1, random_state=seed).precision[0] for seed in (1, 2)]
    ends = [x / np.sqrt(np.outer(x.diagonal(), x.diagonal())) for x in ends]
    truth = np.linspace(*ends, 16)
    noise = np.random.default_rng(500).normal(size=(16, 80, 15))
    X = noise @ np.linalg.cholesky(np.linalg.inv(truth)).swapaxes(1, 2)
    model = AutoLTGL(psi="laplacian").fit(X)
    rivals = AutoLTGL(dynamics="steps"), *(AutoLTGL(beta=model.beta_ * x) for x in (0.1, 10))
    assert divergence(model, truth) < min(divergence(x.fit(X), truth) for x in rivals)


def test_the_last_problem_against_cvxpy():
    problems, X = [], make_scene("no factors", 6, 4, 400, random_state=500).X
    model = AutoLTGL(beta=3.0, tol=1e-7).fit(X, callbacks=[lambda p, _: problems.append(p)])
    fit, alpha = problems[-1]["fit"], problems[-1]["sparsity"].penalty.weights.numpy()

    def drift(theta, latent):
        return 3 * sum(cp.sum_squares(theta[t + 1] - theta[t]) for t in range(3))

    S, weights = fit.penalty.covariances.numpy(), fit.weight.numpy()
    assert weights.mean() == pytest.approx(1) and model.beta_ == 3
    optimum = oracle.solve(S, alpha, None, weights=weights, extra=drift)[0]
    assert model.objective_ == pytest.approx(optimum, rel=1e-6)


def test_terms_and_forbidden_edges_hold(steps):
    weights, (i, j) = np.ones((8, 15, 15)), np.argwhere(np.triu(steps.precision_[0] < 0, 1))[0]
    weights[:2, i, j] = weights[:2, j, i] = np.inf
    terms = {"sign": Term(EdgeSign("positive"), Variable("theta"))}
    model = AutoLTGL(beta=1.0, terms=terms, edge_weights=weights).fit(DRIFT.X)
    assert model.edges().partial_correlation.min() > -1e-3 > steps.edges().partial_correlation.min()
    assert (model.precision_[:, i, j] != 0).tolist() == [False] * 2 + [True] * 6


def test_penalties_on_absent_factors_bring_none_and_say_so():
    X = make_scene("no factors", 8, 3, random_state=500).X
    model = AutoLTGL(phi="l2").fit(X)
    assert "phi and eta have no effect" in model.notes_[-1] and not hasattr(model, "eta_")
    terms = {"small": Term(L1(), Variable("latent"), 0.01)}
    assert not AutoLTGL(terms=terms).fit(X).rank_.any()


@pytest.mark.filterwarnings("ignore:The best", "ignore:The chosen")
def test_it_is_saved_searched_and_subsampled(smooth, tmp_path):
    smooth.save(tmp_path / "model.npz")
    loaded = ltgl_torch.load(tmp_path / "model.npz")
    assert (loaded.psi, loaded.beta_) == ("laplacian", smooth.beta_)
    X = DRIFT.X[:3, :, :6]
    space = {"strictness": 1, "psi": ["l1", Frobenius()], "beta": (0.01, 10)}
    search = BayesianSearch(AutoLTGL(), space, 3, 2, random_state=0)
    search.fit(X)
    assert search.trials_["beta"].nunique() > 1 and set(search.trials_["status"]) == {"converged"}
    assert search.best_estimator_.beta_ == search.best_params_["beta"]
    assert ltgl_torch.edge_stability(search, X, n_subsamples=2, random_state=0).shape == (3, 6, 6)


def test_the_test_for_changes_says_that_it_ignores_the_penalty(steps, smooth):
    plain, table = (detect_changes(x, DRIFT.X, all_steps=True) for x in (steps, smooth))
    assert "note" not in plain.attrs and "the data, not the fit" in table.attrs["note"]
    np.testing.assert_allclose(table["statistic"], plain["statistic"], 1e-3, 1e-3)
    X = DRIFT.X[:3, :, :5]
    with pytest.warns(UserWarning, match="do not use Frobenius"):
        detect_changes(ltgl_torch.TimeGraphicalLasso(psi=Frobenius(), standardize=True).fit(X), X)


def test_refusals():
    S = torch.eye(3).expand(4, 3, 3)
    with pytest.raises(ValueError, match="beta is chosen on held-out rows"):
        AutoLTGL(psi="l1").fit_covariances(S, 50)
    assert AutoLTGL(psi="l1", beta=1).fit_covariances(S, 50).converged_
    for params, message in [({"psi": "l3"}, "psi"), ({"eta": -1}, "eta"), ({"terms": 1}, "terms")]:
        with pytest.raises(ValueError, match=message):
            AutoLTGL(**params).fit(DRIFT.X)
    for name, why in [("partial_fit", "need all the rows"), ("problem", "sequence of problems")]:
        with pytest.raises(AttributeError, match=why):
            getattr(AutoLTGL(), name)
