"""Each speed-up is in use where it should be, and changes no answer."""

import numpy as np
import pytest
import torch

from ltgl_torch import ADMM, Term, Variable
from ltgl_torch.admm import _metric, _plan, _x_step
from ltgl_torch.penalties import FusedLasso, Laplacian
from ltgl_torch.prox import _linearized, _threads
from tests import oracle
from tests.custom import Frobenius

WIDE = oracle.covariances(4, 16, 40)
TIGHT = {"tol": 1e-8, "max_iter": 5000}


def assert_same(first, second):
    assert first.converged and second.converged
    assert first.objective == pytest.approx(second.objective, rel=1e-7)
    torch.testing.assert_close(first.variables, second.variables, rtol=1e-4, atol=1e-5)


def count_calls(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a: calls.append(a) or original(*a))
    return calls


@pytest.mark.parametrize("name", oracle.NAMES)
def test_linearized_proxes(ltgl, name, monkeypatch, device):
    problem = ltgl(WIDE, name, name, tau=1.0)
    exact = ADMM(linearize=False, **TIGHT).solve(problem)
    decompositions = count_calls(monkeypatch, _linearized, "spectral_map")
    low_rank = count_calls(monkeypatch, _linearized, "_low_rank")
    result = ADMM(**TIGHT).solve(problem)
    assert_same(result, exact)
    assert len(decompositions) < result.n_iter / 2
    assert bool(low_rank) == (device == "cpu")


@pytest.mark.parametrize("psi", ["l2", Frobenius()], ids=str)
def test_mixed_precision(ltgl, psi):
    problem = ltgl(WIDE, psi, tau=1.0)
    assert ADMM().init(problem)._x.dtype == torch.float32
    assert_same(*(ADMM(mixed_precision=flag, **TIGHT).solve(problem) for flag in (True, False)))


def test_folded_quadratic_terms(ltgl, monkeypatch):
    folded = ADMM(**TIGHT).solve(ltgl(eta=[0.1, 30.0]))
    monkeypatch.setattr(Laplacian, "curvature", None)
    split = ADMM(**TIGHT).solve(ltgl(eta=[0.1, 30.0]))
    assert set(split.residuals) - set(folded.residuals) == {"latent_drift"}
    assert_same(folded, split)


def test_a_stiff_quadratic_term_is_split_and_converges(ltgl):
    result = ADMM(tol=1e-6).solve(ltgl(eta=1e4))
    assert result.converged and "latent_drift" in result.residuals
    optimum = oracle.solve(oracle.covariances(), 0.1, 0.15, 0.2, 1e4, "l2", "laplacian")
    assert result.objective == pytest.approx(optimum[0], rel=1e-6)


def test_whole_series_prox(ltgl):
    problem = ltgl(WIDE, "l1", tau=1.0)
    split = ADMM(**TIGHT).solve(problem)
    problem.sparsity = Term(FusedLasso(0.1, 0.2), Variable("theta")).to(problem.fit.weight.device)
    del problem.drift
    assert_same(ADMM(**TIGHT).solve(problem), split)


def test_banded_x_step(ltgl, monkeypatch):
    problem = ltgl(oracle.covariances(70, 3))
    assert ADMM().init(problem)._target.equations.layout is not None
    banded = ADMM(**TIGHT).solve(problem)
    monkeypatch.setattr(_x_step, "_MAX_DENSE", 1000)
    assert_same(banded, ADMM(**TIGHT).solve(problem))


@pytest.mark.parametrize("regime", ["loss alone", "all terms", "long series"])
@pytest.mark.parametrize("psi", [*oracle.NAMES, Frobenius()], ids=str)
def test_rescaling(ltgl, psi, regime, monkeypatch):
    scales = np.geomspace(0.4, 2.5, 4)
    problem = ltgl(oracle.covariances() * np.outer(scales, scales), psi)
    if regime == "all terms":
        monkeypatch.setattr(_metric, "_WIDE_SPREAD", 1)
    if regime == "long series":
        monkeypatch.setattr(_plan, "MAX_MIXED", 0)
    used = sum(metric is not None for metric in ADMM().init(problem)._target.metrics)
    expected = {"loss alone": (1, 1), "all terms": (2, 1), "long series": (2, 0)}
    assert used == expected[regime][isinstance(psi, Frobenius)]
    rescaled = ADMM(**TIGHT).solve(problem)
    monkeypatch.setattr(_metric, "_MIN_SPREAD", np.inf)
    assert_same(rescaled, ADMM(**TIGHT).solve(problem))


@pytest.mark.parametrize("has_team", [True, False])
def test_eigh_over_threads(has_team, monkeypatch):
    x, before = torch.tensor(oracle.covariances(7, 40, 60)), torch.get_num_threads()
    with monkeypatch.context() as patch:
        patch.setattr(torch, "get_num_threads", lambda: 3)
        if not has_team:
            patch.setattr(_threads, "run_on_team", lambda *_: False)
        parts = count_calls(patch, torch.linalg, "eigh")
        values, vectors = _threads.eigh(x)
        with pytest.raises(ZeroDivisionError):
            _threads.map_in_threads(lambda n: 1 / n, [1, 0, 2])
    assert len(parts) == 3 and torch.get_num_threads() == before
    np.testing.assert_allclose(values, np.linalg.eigvalsh(x), atol=1e-12)
    torch.testing.assert_close((vectors * values[:, None]) @ vectors.mT, x)
