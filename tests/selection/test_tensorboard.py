import shutil

import numpy as np
import pytest
import torch
from tensorboard.plugins.hparams import metadata

from ltgl_torch import (
    ADMM,
    BayesianSearch,
    GraphicalLasso,
    LatentTimeGraphicalLasso,
    Problem,
    TensorBoardLogger,
    Term,
    Variable,
)
from ltgl_torch.penalties import GaussianLoss, OffDiagonalL1

pytestmark = pytest.mark.filterwarnings("ignore:The best", "ignore:The chosen")


def values(events, tag):
    return [event.value for event in events.Scalars(tag)]


def test_a_bare_solve_logs_its_history(tmp_path, read_events, device):
    theta = Variable("theta")
    problem = Problem(
        fit=Term(GaussianLoss(torch.eye(4, dtype=torch.float64)[None] + 0.5), theta),
        sparsity=Term(OffDiagonalL1(), theta, 0.1),
    )
    result = ADMM().solve(problem.to(device), callbacks=[TensorBoardLogger(tmp_path)])
    events = read_events(tmp_path)
    assert [e.step for e in events.Scalars("solver/primal")] == [p.n_iter for p in result.history]
    for term in ("fit", "sparsity"):
        assert values(events, f"rho/{term}") == pytest.approx([p.rho[term] for p in result.history])
        duals = [p.residuals[term].dual for p in result.history]
        assert values(events, f"dual/{term}") == pytest.approx(duals)
    assert values(events, "solver/objective")[-1] == pytest.approx(result.objective)
    assert events.Tags()["images"] == ["solution/theta"]


def test_an_adaptive_fit_logs_both_stages_on_one_axis(X, tmp_path, read_events):
    logger = TensorBoardLogger(tmp_path, images=False)
    model = GraphicalLasso(adaptive=True).fit(X, callbacks=[logger])
    steps = [event.step for event in read_events(tmp_path).Scalars("solver/dual")]
    assert (np.diff(steps) > 0).all()
    assert steps[-1] == model.n_iter_
    np.testing.assert_array_equal(model.precision_, GraphicalLasso(adaptive=True).fit(X).precision_)


def test_a_search_logs_every_trial_the_progress_and_the_refit(X, tmp_path, read_events):
    space = {"psi": ["l2", "laplacian"], "adaptive": [False, True]}
    search = BayesianSearch(
        LatentTimeGraphicalLasso(), space, 2, 2, log_dir=tmp_path, random_state=0
    )
    times = ["$x_$", "<b>", "t3"]
    search.fit(X, times)
    shutil.rmtree(tmp_path / "trial_0001")
    trials = search.set_params(n_trials=4).fit(X, times).trials_

    runs = sorted(path.name for path in tmp_path.iterdir() if path.is_dir())
    assert runs == ["progress", "refit", *(f"trial_000{n}" for n in range(4))]
    for trial in trials.itertuples():
        events = read_events(tmp_path / f"trial_{trial.trial:04d}")
        content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        hparams = metadata.parse_session_start_info_plugin_data(content).hparams
        assert hparams["eta"].number_value == trial.eta
        assert hparams["psi"].string_value == trial.psi
        assert hparams["adaptive"].bool_value == trial.adaptive
        assert hparams["status"].string_value == "converged"
        for name in ("objective", "score", "score_std", "edges", "rank", "steps", "seconds"):
            assert values(events, name) == pytest.approx([getattr(trial, name)])

    progress = read_events(tmp_path / "progress")
    assert values(progress, "search/best_score") == pytest.approx(trials["score"].cummax().tolist())
    content = progress.PluginTagToContent("hparams")[metadata.EXPERIMENT_TAG]
    declared = metadata.parse_experiment_plugin_data(content).hparam_infos
    assert {info.name for info in declared} == {*search.best_params_, "status"}
    for info in declared[:4]:
        assert trials[info.name].between(0, info.domain_interval.max_value).all()

    refit = read_events(tmp_path / "refit")
    assert values(refit, "solver/objective")[-1] == pytest.approx(search.best_estimator_.objective_)
    assert {"rho/rank", "primal/sparsity"} <= set(refit.Tags()["scalars"])
    assert set(refit.Tags()["images"]) == {"best/precision", "best/latent", "best/deviation"}


def test_a_differentiable_solve_is_logged(tmp_path, read_events):
    theta, alpha = Variable("theta"), torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    problem = Problem(
        fit=Term(GaussianLoss(torch.eye(4, dtype=torch.float64)[None] + 0.5), theta),
        sparsity=Term(OffDiagonalL1(), theta, alpha),
    )
    result = ADMM(differentiable=True).solve(problem, callbacks=[TensorBoardLogger(tmp_path)])
    assert torch.autograd.grad(result["theta"][0].trace(), alpha)[0] < 0
    assert read_events(tmp_path).Tags()["images"] == ["solution/theta"]
