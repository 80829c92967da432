"""The estimators against CVXPY and peers."""

import itertools
import json
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn.covariance import graphical_lasso
from sklearn.exceptions import ConvergenceWarning

import ltgl_torch
from ltgl_torch import LatentTimeGraphicalLasso, Term, Variable
from ltgl_torch.constraints import Difference, Pairs
from ltgl_torch.penalties import EdgeSign, GroupLasso, VariableGroups
from tests import oracle
from tests.custom import AroundMean, Box, Frobenius, FromBaseline

S = oracle.covariances(5)
WEIGHTS = {"alpha": 0.1, "tau": 0.15, "beta": 0.1, "eta": 0.15}


@pytest.fixture
def fit(device):
    def run(covariances=S, times=None, **params):
        model = LatentTimeGraphicalLasso(**{**WEIGHTS, "tol": 1e-8, "device": device, **params})
        return model.fit_covariances(covariances, 12, times=times)

    return run


def assert_early_bounds(fit, optimum, *arguments, **params):
    for steps in (3, 10):
        with pytest.warns(ConvergenceWarning):
            early = fit(*arguments, max_iter=steps, **params)
        assert early.objective_ - early.duality_gap_ <= optimum <= early.objective_ + 1e-6


@pytest.mark.parametrize(("psi", "phi"), itertools.product(oracle.NAMES, repeat=2))
def test_every_pair_of_penalties(fit, psi, phi):
    optimum = oracle.solve(S[:3], **WEIGHTS, psi=psi, phi=phi)
    assert np.trace(optimum[2], 0, 1, 2).min() > 0.05
    oracle.assert_optimal(fit(S[:3], psi=psi, phi=phi, max_iter=5000), optimum)
    assert_early_bounds(fit, optimum[0], S[:3], psi=psi, phi=phi)


def test_reference_optima(fit, real_data):
    path = real_data.parent / "reference" / "optima.json"
    if not path.exists():
        pytest.skip("no file of reference optima beside the data")
    cases = json.loads(path.read_text())
    for case in cases["cases"] if isinstance(cases, dict) else cases:
        model = fit(case["covariances"], **case["params"])
        oracle.assert_optimal(model, (case["objective"], case["precision"], case["latent"]))
        assert_early_bounds(fit, case["objective"], case["covariances"], **case["params"])


MASK = 0.1 * (1 + np.add.outer(range(4), range(4)))
MASK[0, 1] = MASK[1, 0] = np.inf
MASK[2, 3] = MASK[3, 2] = 0


@pytest.mark.parametrize(
    "params",
    [
        {"covariances": oracle.covariances(3, 6, 3)},
        {"covariances": oracle.covariances(6, 3, 1), "beta": 0.5},
        {"covariances": S[:1]},
        {"covariances": S[:2]},
        {"covariances": S[:, :1, :1]},
        {"alpha": 0},
        {"beta": 0},
        {"eta": 0},
        {"beta": 50, "eta": 50},
        {"alpha": MASK},
        {"alpha": MASK, "psi": "l2"},
        {"alpha": MASK * np.arange(1, 6)[:, None, None]},
        {"alpha": [0.1, 0.3, 0.02, 0.1, 1], "tau": [0.3, 0.1, 5, 0.2, 0.4]},
        {"beta": [0, 0.1, 1, 0.02], "eta": [0.3, 0, 0.1, 2]},
        {"beta": [0, 0.1, 1, 0.02], "psi": "laplacian"},
        {"weights": [1, 3, 0.2, 1, 2]},
        {"psi": "l1_offdiag", "phi": "node_offdiag"},
    ],
    ids=lambda params: ",".join(params),
)
def test_shapes_and_weights(fit, params):
    params = {**WEIGHTS, "psi": "l1", "phi": "l2", **params}
    covariances = params.pop("covariances", S)
    oracle.assert_optimal(fit(covariances, **params), oracle.solve(covariances, **params))


TIMES = np.array([0, 2, 4, 10, 34])
KERNEL = {
    (a, b): np.exp(-((a - b) ** 2) / 2) for a in range(5) for b in range(a + 1, min(a + 4, 5))
}
# Each coupling, with its weighted differences written out.
COUPLINGS = {
    "trend": (Difference(2), lambda x: [(1, x[t + 2] - 2 * x[t + 1] + x[t]) for t in range(3)]),
    "lag": (Difference(lag=2), lambda x: [(1, x[t + 2] - x[t]) for t in range(3)]),
    "cycle": (Difference(periodic=True), lambda x: [(1, x[t] - x[t - 1]) for t in range(5)]),
    "elapsed": (
        "elapsed",
        lambda x: [(1, (x[t + 1] - x[t]) * 4 / gap) for t, gap in enumerate(np.diff(TIMES))],
    ),
    "graph": (Pairs([(0, 3), (4, 1)], [2, 0.5]), lambda x: [(2, x[3] - x[0]), (0.5, x[1] - x[4])]),
    "kernel": (
        Pairs.kernel(range(5), 1),
        lambda x: [(w, x[b] - x[a]) for (a, b), w in KERNEL.items()],
    ),
    "own": (FromBaseline(), lambda x: [(1, item - x[0]) for item in x[1:]]),
    "own, dense": (AroundMean(), lambda x: [(1, item - sum(x) / 5) for item in x]),
}


@pytest.mark.parametrize("name", COUPLINGS)
def test_couplings(fit, name):
    coupling, differences = COUPLINGS[name]

    def temporal(theta, latent):
        network = sum(w * oracle.penalty("l1", x) for w, x in differences(theta))
        return 0.1 * network + 0.15 * sum(w * cp.sum_squares(x) for w, x in differences(latent))

    model = fit(times=TIMES, psi="l1", coupling=coupling)
    oracle.assert_optimal(model, oracle.solve(S, 0.1, 0.15, extra=temporal))


def changes(series):
    return [after - before for before, after in itertools.pairwise(series)]


def test_custom_and_group_penalties(fit):
    def temporal(theta, latent):
        groups = sum(cp.norm(x[:, g], "fro") for x in changes(theta) for g in ([0, 2], [1], [3]))
        return 0.1 * groups + 0.15 * sum(cp.norm(x, "fro") for x in changes(latent))

    params = {"psi": VariableGroups("abac"), "phi": Frobenius()}
    optimum = oracle.solve(S, 0.1, 0.15, extra=temporal)
    oracle.assert_optimal(fit(**params), optimum)
    assert_early_bounds(fit, optimum[0], **params)


def test_group_lasso_across_times(fit):
    def across(theta, _):
        series = cp.vstack([cp.vec(oracle.off_diagonal(x), order="C") for x in theta])
        return 0.1 * cp.sum(cp.norm(series, 2, axis=0))

    model = fit(
        alpha=0.02, beta=0, eta=0, terms={"shared": Term(GroupLasso(), Variable("theta"), 0.1)}
    )
    oracle.assert_optimal(model, oracle.solve(S, 0.02, 0.15, extra=across))


@pytest.mark.parametrize(("sign", "factor"), [("positive", 1), ("negative", -1)])
def test_sign_constraint_holds_exactly(fit, sign, factor):
    def signs(theta, _):
        return [factor * oracle.off_diagonal(x) <= 0 for x in theta]

    model = fit(alpha=0.02, beta=0, eta=0, terms={"sign": Term(EdgeSign(sign), Variable("theta"))})
    oracle.assert_optimal(model, oracle.solve(S, 0.02, 0.15, subject_to=signs))
    assert (factor * model.edges().partial_correlation > 0).all() and len(model.edges())


def test_hard_constraint_as_psi(fit):
    def limits(theta, _):
        return [cp.abs(x) <= 0.05 for x in changes(theta)]

    oracle.assert_optimal(fit(psi=Box(0.05), eta=0), oracle.solve(S, 0.1, 0.15, subject_to=limits))


def test_simpler_estimators(device):
    options = {"tol": 1e-8, "device": device}
    temporal = ltgl_torch.TimeGraphicalLasso(0.3, 0.2, "l2", **options).fit_covariances(S, 12)
    oracle.assert_optimal(temporal, oracle.solve(S, 0.3, None, 0.2, psi="l2"))
    latent = ltgl_torch.LatentGraphicalLasso(0.1, 0.15, **options).fit_covariances(S, 12)
    oracle.assert_optimal(latent, oracle.solve(S, 0.1, 0.15))
    plain = ltgl_torch.GraphicalLasso(0.6, **options).fit_covariances(S[0], 12)
    expected = graphical_lasso(S[0], 0.6, tol=1e-10, enet_tol=1e-12)[1]
    np.testing.assert_allclose(plain.precision_[0], expected, atol=1e-6)
    np.testing.assert_array_equal(plain.precision_[0] == 0, expected == 0)
    assert (expected == 0).any() and not plain.rank_.any()


def test_edge_weights_multiply_alpha(fit):
    assert fit(edge_weights=MASK * 10).objective_ == pytest.approx(fit(alpha=MASK).objective_)
    assert not fit(alpha=0, edge_weights=torch.tensor(MASK)).precision_[:, 0, 1].any()


def test_gglasso_fused_model(fit):
    solver = pytest.importorskip("gglasso.solver.admm_solver")
    start = np.tile(np.eye(4), (5, 1, 1))
    options = {"latent": True, "mu1": 0.15, "tol": 1e-10, "rtol": 1e-10, "max_iter": 5000}
    theirs, _ = solver.ADMM_MGL(S, 0.1, 0.1, "FGL", start, **options)
    model = fit(psi="l1_offdiag", eta=0)
    np.testing.assert_allclose(model.precision_, theirs["Theta"], atol=1e-5)
    np.testing.assert_allclose(model.latent_, theirs["L"], atol=1e-5)


@pytest.mark.parametrize(("psi", "phi"), [("laplacian", "l2"), ("l1", "laplacian")])
def test_parameter_mapping_from_regain(psi, phi):
    """The recipe in docs/regain.md."""
    regain = pytest.importorskip("regain.covariance")
    n = np.array([20, 35, 30])
    X, y = np.random.default_rng(0).normal(size=(85, 4)), np.repeat(range(3), n)
    X += X[:, :1]
    alpha, weights = 2.0, {"tau": 2.5, "beta": 3.0, "eta": 4.0}
    theirs = regain.LatentTimeGraphicalLasso(
        alpha=alpha * (1 - np.eye(4)),
        psi=psi,
        phi=phi,
        tol=1e-10,
        rtol=1e-10,
        max_iter=5000,
        **weights,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs.fit(X, y)
    scaled = {name: value / n.mean() for name, value in {"alpha": alpha, **weights}.items()}
    for params in ({"alpha": alpha, **weights, "weights": n}, {**scaled, "weights": "n_samples"}):
        ours = LatentTimeGraphicalLasso(psi=psi, phi=phi, tol=1e-8, **params).fit(X, y)
        np.testing.assert_allclose(ours.precision_, theirs.precision_, atol=1e-4)
        np.testing.assert_allclose(ours.latent_, theirs.latent_, atol=1e-4)
    assert ours.rank_.all()
