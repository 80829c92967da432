"""No fit under a non-convex penalty inherits the local minimum of another."""

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import ltgl_torch as lt
from ltgl_torch.penalties import SCAD

pytestmark = pytest.mark.filterwarnings("ignore:The best", "ignore:The chosen")
X = lt.data.make_scene("network", 8, 3, 60, 1, random_state=1).X
MCP = lt.TimeGraphicalLasso(0.3, 0.5, sparsity="mcp_offdiag")


@pytest.mark.parametrize(
    ("model", "name", "values"),
    [
        (MCP, "alpha", [0.01, 0.3]),
        (lt.TimeGraphicalLasso(0.1, psi=SCAD(0.1)), "beta", [0.001, 0.3]),
        (lt.LatentGraphicalLasso(0.1, 0.3, standardize=True), "n_factors", [None, 1]),
        (lt.AutoLTGL(psi=SCAD(0.1)), "beta", [0.001, 0.3]),
    ],
)
def test_a_path_ends_at_the_fresh_fit(model, name, values):
    last = lt.fit_path(model, X, **{name: values})[-1]
    fresh = clone(last).fit(X)
    assert last.n_iter_ == fresh.n_iter_
    assert_allclose(last.precision_, fresh.precision_, atol=1e-10)


def test_a_trial_does_not_depend_on_those_before_it():
    search = lt.BayesianSearch(MCP, {"alpha": (0.03, 0.3)}, 3, cv=1, random_state=0)
    warm, cold = (clone(search).set_params(warm_start=x).fit(X).trials_ for x in (True, False))
    assert_allclose(warm[["score", "steps"]], cold[["score", "steps"]])


def test_subsamples_do_not_start_from_the_whole_fit(tmp_path):
    model = clone(MCP).set_params(alpha=0.1).fit(X)
    model.save(tmp_path / "model.npz")  # A loaded model has no state to start from.
    found = [
        lt.edge_stability(x, X, n_subsamples=4, random_state=0)
        for x in (model, lt.load(tmp_path / "model.npz"))
    ]
    assert_allclose(*found)


def test_added_times_give_the_fit_to_all():
    grown = clone(MCP).fit(X[:2]).partial_fit(X[2:])
    assert_allclose(grown.precision_, clone(MCP).fit(X).precision_, atol=1e-8)
