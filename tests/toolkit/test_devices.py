"""What can be shown about CUDA without a GPU: placement, and no hidden synchronisation."""

import re
import subprocess
import sys
from functools import partial
from types import MethodType

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode, unset_fake_temporarily
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ltgl_torch import ADMM, GraphicalLasso, LatentTimeGraphicalLasso, Term, Variable, penalties
from ltgl_torch.admm._run import advance, is_check_due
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


class HostReads(TorchDispatchMode):
    """Records the operations that make the host wait for a CUDA device."""

    BLOCKING = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "equal", "masked_select")

    def __init__(self):
        super().__init__()
        self.reads, self.names = [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        self.names += [name] * (not func.is_view and func.namespace == "aten")
        if name in self.BLOCKING:
            self.reads.append(name)
        output = func(*args, **(kwargs or {}))
        if name in ("_to_copy", "copy_"):
            tensors = [t for t in tree_leaves((args, output)) if isinstance(t, torch.Tensor)]
            if len({tensor.device.type for tensor in tensors}) > 1:
                self.reads.append(name)
        return output


class Unguarded(TorchFunctionMode):
    """A CPU build lacks the CUDA device guard that a few methods take; call their operators."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        aten, name = torch.ops.aten, getattr(func, "__name__", "")
        if name == "__getitem__":
            return self.index(*args)
        if name == "__setitem__":
            return aten.copy_(self.index(*args[:2]), args[2])
        operators = {
            "contiguous": aten.contiguous,
            "copy_": aten.copy_,
            "__invert__": aten.bitwise_not,
        }
        return operators.get(name, func)(*args, **(kwargs or {}))

    @staticmethod
    def index(x, key):
        with unset_fake_temporarily():
            view = torch.empty_strided(x.shape, x.stride(), device="meta")[key]
        assert view._is_view()
        return x.as_strided(view.shape, view.stride(), x.storage_offset() + view.storage_offset())


def on_fake_cuda(value, seen):
    """Rebuild a state with a fake CUDA tensor in place of each real one."""
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, torch.Tensor):
        moved = torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device="cuda")
    elif isinstance(value, list | tuple):
        items = [on_fake_cuda(item, seen) for item in value]
        moved = type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    elif isinstance(value, dict):
        moved = {key: on_fake_cuda(item, seen) for key, item in value.items()}
    elif isinstance(value, partial):
        function, arguments, options = on_fake_cuda([value.func, value.args, value.keywords], {})
        moved = partial(function, *arguments, **options)
    elif isinstance(value, MethodType):
        moved = MethodType(value.__func__, on_fake_cuda(value.__self__, seen))
    elif type(value).__module__.startswith(("ltgl_torch", "tests")) and not isinstance(value, type):
        moved = object.__new__(type(value))
        vars(moved).update(on_fake_cuda(dict(vars(value)), {**seen}))
    else:
        moved = value
    seen[id(value)] = moved
    return moved


@pytest.mark.parametrize("case", CASES)
def test_steps_between_checks_never_wait_for_the_device(ltgl, case):
    problem, solver = ltgl(CASES[case][0], extra=CASES[case][1]), ADMM()
    state = solver.init(problem)
    for _ in range(8):
        state = solver.step(problem, state)
    with FakeTensorMode(), Unguarded():
        run = on_fake_cuda(state._run, {})
        with HostReads() as counter:
            # Step 8 renewed the proxes, and the next check is at step 11 or later.
            for _ in range(2):
                assert not is_check_due(run := advance(run, solver), solver)
    assert {tensor.device.type for part in run.point for tensor in part} == {"cuda"}
    assert counter.reads == []
    assert not [name for name in counter.names if re.search("eigh|chol|_qr|solve|sort", name)]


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
    torch.testing.assert_close(compiled._run.point, solver.step(problem, state)._run.point)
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


def test_the_counter_notices_a_read():
    with HostReads() as counter:
        bool(torch.ones(2).sum() > 0)
    assert counter.reads == ["_local_scalar_dense"]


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
