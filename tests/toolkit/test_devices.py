"""Placement and precision, which need no GPU to show."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from ltgl_torch import ADMM, GraphicalLasso, LatentTimeGraphicalLasso, Term, Variable, penalties
from ltgl_torch.constraints import Difference, Pairs
from tests import oracle
from tests.custom import AroundMean, Box, Frobenius, FromBaseline

THETA, LENGTH = Variable("theta"), 16
SCALES = np.geomspace(1, 100, 4)
PLAIN = oracle.covariances(LENGTH)
TERMS = {
    **{name: Term(penalties.get_penalty(name), THETA.diff(), 0.1) for name in oracle.NAMES},
    "offdiag": Term(penalties.get_penalty("linf_offdiag"), THETA.diff(), 0.1),
    "custom": Term(Frobenius(), THETA.diff(), 0.1),
    "huber": Term(penalties.Huber(), THETA.diff(), 0.1),
    "sum": Term(penalties.L1() + 0.5 * penalties.ElasticNet(), THETA.diff(), 0.1),
    "scad": Term(penalties.SCAD(), THETA.diff(), 0.1),
    "offset": Term(penalties.L1(), THETA - np.eye(4), 0.1),
    "box": Term(Box(0.1), THETA.diff()),
    "groups": Term(penalties.VariableGroups("aabb"), THETA.diff(), 0.1),
    "group lasso": Term(penalties.GroupLasso(), THETA, 0.1),
    "fused": Term(penalties.FusedLasso(0.1, 0.1), THETA),
    "sign": Term(penalties.EdgeSign(), THETA),
    "edge weights": Term(penalties.OffDiagonalL1(np.ones((4, 4))), THETA, 0.1),
    **{
        repr(mapping): Term(penalties.L1(), mapping(THETA), 0.1)
        for mapping in (
            Difference(2, lag=2, periodic=True),
            Difference(times=np.arange(LENGTH) ** 1.2),
            Pairs.kernel(range(LENGTH), 1.0),
            FromBaseline(),
            AroundMean(),
        )
    },
}
CASES = {
    **{name: (PLAIN, term) for name, term in TERMS.items()},
    **{
        f"{name}, rescaled": (PLAIN * np.outer(SCALES, SCALES), TERMS[name])
        for name in ("l2", "linf", "node", "groups", "custom")
    },
    "banded": (oracle.covariances(130), TERMS["l1"]),
}


@pytest.mark.parametrize("case", CASES)
def test_nothing_is_created_on_the_default_device(ltgl, case):
    problem = ltgl(CASES[case][0], extra=CASES[case][1])
    expected = ADMM(max_iter=8).solve(problem)
    with torch.device("meta"):
        result = ADMM(max_iter=8).solve(problem)
    assert (result.objective, result.duality_gap) == (expected.objective, expected.duality_gap)


def test_the_estimator_ignores_the_default_device_and_dtype(device):
    X = np.random.default_rng(0).normal(size=(3, 20, 4))
    model = LatentTimeGraphicalLasso(psi="l1", phi="node", adaptive=True, device=device)
    expected = model.fit(X).score(X), model.rank_.tolist()
    with torch.device("meta"):
        assert (model.fit(X).score(X), model.rank_.tolist()) == expected


def test_torch_compile_captures_a_step_of_the_default_model_whole(ltgl):
    problem, solver, graphs = ltgl(PLAIN, "laplacian"), ADMM(), []
    state = solver.init(problem)
    for _ in range(8):
        state = solver.step(problem, state)

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    compiled = torch.compile(solver.step, fullgraph=True, backend=backend)(problem, state)
    # The iterates, since they are in the float32 that the step is taken in.
    torch.testing.assert_close(
        compiled._run.state.point, solver.step(problem, state)._run.state.point
    )
    assert len(graphs) == 1 and compiled.n_iter == 9


@pytest.mark.parametrize("setting", ["autocast", "medium", "one backend"])
def test_lowered_precision_neither_reaches_a_solve_nor_is_changed(ltgl, setting):
    def read():
        backends = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
        level = None if setting == "one backend" else torch.get_float32_matmul_precision()
        modes = [getattr(backend, "fp32_precision", None) for backend in backends]
        return level, *modes, torch.is_autocast_enabled("cpu")

    class Watching(Frobenius):
        def prox(self, v, step):
            seen.update(read())
            return super().prox(v, step)

    seen, problem = set(), ltgl(oracle.covariances(3, 30, 60), Watching(), tau=1.0)
    expected, plain = ADMM().solve(problem), read()
    if setting == "one backend" and plain[1] is None:
        pytest.skip("torch has no setting for each backend")
    try:
        if setting == "medium":
            torch.set_float32_matmul_precision("medium")
        if setting == "one backend":
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        with torch.autocast("cpu", enabled=setting == "autocast"):
            before, result = read(), ADMM().solve(problem)
            assert read() == before != plain
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (result.n_iter, result.objective) == (expected.n_iter, expected.objective)
    assert not {"medium", "tf32", "bf16", True} & seen


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_a_solve_leaves_the_backends_following_the_global_precision():
    script = """
import torch, ltgl_torch as lt
torch.backends.fp32_precision = "tf32"
loss = lt.penalties.GaussianLoss(torch.eye(3).double()[None])
lt.ADMM().solve(lt.Problem(fit=lt.Term(loss, lt.Variable("theta"))))
assert torch.backends.cuda.matmul.fp32_precision == "tf32"
torch.backends.fp32_precision = "ieee"
assert torch.backends.cuda.matmul.fp32_precision == "ieee"
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_an_apple_gpu_is_refused_with_the_reason():
    with pytest.raises(ValueError, match="needs float64"):
        GraphicalLasso(device="mps").fit(torch.eye(5)[:, :3])
