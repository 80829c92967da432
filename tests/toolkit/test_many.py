"""Problems that are solved together, against CVXPY and each other's failures."""

import numpy as np
import pytest
import torch

from ltgl_torch import ADMM, Problem, Status, Term, Variable
from ltgl_torch.admm import _engine, _run
from ltgl_torch.penalties import FusedLasso, GaussianLoss, GroupLasso, Huber, OffDiagonalL1
from tests import oracle
from tests.custom import Box, Distance, Frobenius, interrupting

TIGHT = ADMM(tol=1e-7, max_iter=5000)
SCALES = np.outer(*[np.geomspace(0.3, 3, 4)] * 2)


@pytest.mark.parametrize("scales", [1, SCALES], ids=["even", "uneven"])
@pytest.mark.parametrize("name", [*oracle.NAMES, "l2_offdiag"])
def test_each_reaches_its_own_optimum(ltgl, name, scales, monkeypatch):
    cases = [
        (oracle.covariances(seed=seed) * scales * 2**seed, 0.05 + 0.1 * seed, 0.15, 0.1 + seed, 0.4)
        for seed in range(3)
    ]
    sizes = []
    monkeypatch.setattr(_engine, "begin", lambda *a: sizes.append(len(a[0])) or _run.begin(*a))
    results = TIGHT.solve_many(ltgl(S, name, "l1", *weights) for S, *weights in cases)
    assert max(sizes) > 1 and len({result.history[-1].rho["fit"] for result in results}) == 3
    for case, result in zip(cases, results, strict=True):
        value, theta, _ = oracle.solve(*case, name, "l1")
        assert result.converged and result.objective == pytest.approx(value, rel=1e-6)
        assert result.objective - result.duality_gap <= value + 1e-7
        np.testing.assert_allclose(result["theta"].cpu(), theta, atol=1e-3 * np.abs(theta).max())


def test_any_mix_of_structures_weights_and_penalties_keeps_its_order(ltgl, device):
    theta, S = Variable("theta"), oracle.covariances()
    others = [FusedLasso(0.1, 0.2), FusedLasso(0.2, 0.1), OffDiagonalL1(0.3)]
    problems = [
        *(Problem(a=Term(GaussianLoss(S), theta), b=Term(x, theta)).to(device) for x in others),
        *(ltgl(oracle.covariances(130, 3, seed=k), eta=k + 1) for k in range(2)),
        *(ltgl(S, psi) for psi in (Frobenius(), "l1")),
        *(
            Problem(c=Term(GaussianLoss(S), theta), d=Term(OffDiagonalL1(w), theta)).to(device)
            for w in (0.1, np.full((4, 4), 0.2), np.full((3, 4, 4), 0.3))
        ),
    ]
    for problem, result in zip(problems, TIGHT.solve_many(problems), strict=True):
        assert result.converged
        torch.testing.assert_close(
            result.variables, TIGHT.solve(problem).variables, atol=1e-4, rtol=0
        )


@pytest.mark.parametrize("fault", ["NaN", "raises", "weights"])
def test_one_that_fails_spoils_no_other(ltgl, fault):
    calls = []

    class Faulty(Frobenius):
        def prox(self, v, step):
            calls.append(None)
            if len(calls) > 5 and fault == "raises":
                raise RuntimeError("raises")
            return v * torch.nan if len(calls) > 5 else v

    bad = ltgl(beta=[1, 2, 3]) if fault == "weights" else ltgl(psi=Faulty())
    first, failed, last = TIGHT.solve_many([ltgl(), bad, ltgl(alpha=0.2)])
    assert failed.status is Status.FAILED and fault in str(failed.error)
    for result, alpha in ((first, 0.1), (last, 0.2)):
        value = oracle.solve(oracle.covariances(), alpha, 0.15, 0.2, 0.4, "l2", "laplacian")[0]
        assert result.converged and result.objective == pytest.approx(value, rel=1e-6)


def test_each_has_its_own_stop_and_warm_start(ltgl, device):
    problems = [ltgl(), ltgl(alpha=0.2)]
    warm, cold = ADMM(max_iter=8).solve_many(problems, [TIGHT.solve(problems[0]), None])
    assert (warm.status, cold.status) == (Status.CONVERGED, Status.MAX_ITER)
    assert cold.n_iter == 8 and ADMM().solve(problems[1], cold).converged
    assert warm.n_iter <= 4 or device != "cpu"  # On a GPU, it waits for the other's certificate.
    assert ADMM().solve_many([]) == [] and not warm["theta"].is_inference()
    with pytest.raises(ValueError, match="1 warm starts for 2"):
        ADMM().solve_many(problems, [None])


def test_ctrl_c_keeps_every_iterate(ltgl):
    psi = interrupting(20)
    results = TIGHT.solve_many([ltgl(psi=psi), ltgl(oracle.covariances(4)), ltgl(psi=psi, tau=1)])
    assert all(result.status is Status.INTERRUPTED and result.variables for result in results)


def test_a_researcher_s_loss_gets_a_certificate_from_public_hooks(device):
    target = torch.tensor(oracle.covariances(), device=device)

    class Certified(Distance):
        def guess(self):
            return torch.eye(4).to(target).expand_as(target)

        def conjugate_value(self, y):
            return (y * (target + y / 2)).sum((-2, -1))

    x = Variable("x")
    problem = Problem(fit=Term(Certified(target), x, 2.0), edges=Term(OffDiagonalL1(), x, 0.6)).to(
        device
    )
    best = OffDiagonalL1().to(device).prox(target, target.new_full((3, 1, 1), 0.3))
    for max_iter, gap in ((2, 10), (2000, 1e-5)):
        result = ADMM(tol=1e-6, max_iter=max_iter).solve(problem)
        assert 0 <= float(problem({"x": best})) - (result.objective - result.duality_gap) < gap


class AcrossTimes(Frobenius):
    """It mixes the matrices of a stack, and its author has not said so."""

    def forward(self, x):
        return (x.norm() / len(x)).expand(len(x))

    def prox(self, v, step):
        return v * (1 - step / v.norm().clamp_min(1e-30)).clamp_min(0)


class Branching(Frobenius):
    def prox(self, v, step):
        return super().prox(v, step) if v.any() else v


FAMILIES = {
    "no tensors": (lambda k: Frobenius(), 1),
    "undeclared coupling": (lambda k: AcrossTimes(), 1),
    "own buffers": (lambda k: Distance(k * torch.eye(4).double()), 1),
    "own attributes": (lambda k: Box(0.1 * (1 + k)), 3),
    "a branch on values": (lambda k: Branching(), 3),
    "own parameters": (lambda k: Huber(torch.nn.Parameter(torch.tensor(0.02 + 0.1 * k))), 1),
    "fused": (lambda k: FusedLasso(np.full((4, 4), 0.1 * k), [0.1, 0.3 * k]), 1),
    "groups": (lambda k: GroupLasso(), 1),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_penalties_share_a_call_where_that_is_safe(family, monkeypatch, device):
    make, expected = FAMILIES[family]
    theta, solver, calls = Variable("theta"), ADMM(tol=1e-7, linearize=False), []
    image = theta.diff() if family == "own attributes" else theta
    problems = [
        Problem(
            fit=Term(GaussianLoss(oracle.covariances(seed=k)), theta),
            own=Term(make(k), image, 0.2 + 0.1 * k),
        ).to(device)
        for k in range(3)
    ]
    for problem, result in zip(problems, solver.solve_many(problems), strict=True):
        alone = solver.solve(problem)
        assert result.converged and result.objective == pytest.approx(alone.objective, rel=1e-6)
        torch.testing.assert_close(result.variables, alone.variables, atol=1e-4, rtol=0)

    def count(max_iter):
        calls.clear()
        ADMM(max_iter=max_iter, linearize=False).solve_many(problems)
        return len(calls)

    kind = type(make(0))
    monkeypatch.setattr(kind, "prox", lambda *a, f=kind.prox, **k: calls.append(1) or f(*a, **k))
    assert count(3) - count(2) == expected
