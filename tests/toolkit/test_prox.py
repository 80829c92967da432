import cvxpy as cp
import numpy as np
import pytest
import torch

from ltgl_torch import prox
from ltgl_torch.prox._chain import fuse, fuse_in_torch
from tests import oracle


def symmetric(*shape, seed=0):
    x = np.random.default_rng(seed).normal(size=shape)
    return x + x.swapaxes(-1, -2)


def steps(kind, size):
    units = np.geomspace(0.2, 5, size)
    per_item = np.array([0.3, 2.0, 9.0])[:, None, None]
    return per_item * np.outer(units, units) if kind == "entrywise" else per_item


def distance(x, v, step):
    return cp.sum_squares(cp.multiply(np.broadcast_to(step**-0.5, v.shape), x - v)) / 2


@pytest.mark.parametrize("kind", ["per item", "entrywise"])
@pytest.mark.parametrize("name", [*oracle.NAMES, "off_diagonal_l1", "psd_trace", "gaussian_loss"])
def test_prox_matches_cvxpy(name, kind, device):
    v, step, S = symmetric(3, 4, 4), steps(kind, 4), oracle.covariances()
    arguments = [v, step, S] if name == "gaussian_loss" else [v, step]
    z = getattr(prox, f"prox_{name}")(*(torch.tensor(a, device=device) for a in arguments))
    for k in range(3):
        if name in ("psd_trace", "gaussian_loss"):
            x = cp.Variable((4, 4), PSD=True)
            value = cp.trace(x) if name == "psd_trace" else cp.trace(S[k] @ x) - cp.log_det(x)
        else:
            x = cp.Variable((4, 4), symmetric=name == "node")
            value = oracle.penalty("l1_offdiag" if name == "off_diagonal_l1" else name, x)
        oracle.minimize(value + distance(x, v[k], step[k]))
        np.testing.assert_allclose(z[k].cpu(), x.value, atol=2e-4)


@pytest.mark.parametrize("noise", [0, 1e-6])
@pytest.mark.parametrize("density", [0, 0.1, 0.3, 1])
def test_node_norm_matches_cvxpy(density, noise, device):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(4, 7, 7)) * (rng.random((4, 7, 7)) < density)
    x = x + x.swapaxes(1, 2) + noise * symmetric(4, 7, 7)
    expected = [oracle.minimize(oracle.penalty("node", cp.Constant(item))) for item in x]
    np.testing.assert_allclose(
        prox.node_norm(torch.tensor(x, device=device)).cpu(), expected, atol=1e-7
    )


def test_node_prox_with_a_fixed_number_of_rounds_agrees(monkeypatch):
    v = torch.tensor(symmetric(6, 12, 12) * (symmetric(6, 12, 12, seed=1) > 0.5))
    expected = prox.prox_node(v, 0.7)
    monkeypatch.setattr(prox._node, "is_free_to_read", lambda _: False)
    torch.testing.assert_close(prox.prox_node(v, 0.7), expected, rtol=0, atol=1e-9)


def test_total_variation_matches_cvxpy(device):
    v, weights = symmetric(6, 3, 3), np.array([1, 0, 2, 0.5, 30])
    x = [cp.Variable((3, 3)) for _ in v]
    oracle.minimize(oracle.chain("l1", weights, x) + sum(map(distance, x, v, [np.array(0.8)] * 6)))
    z = prox.prox_total_variation(
        torch.tensor(v, device=device), 0.8, torch.tensor(weights, device=device)
    )
    np.testing.assert_allclose(z.cpu(), [item.value for item in x], atol=1e-5)


@pytest.mark.parametrize("strength", [0, 0.05, 1, 100])
@pytest.mark.parametrize("length", [1, 2, 40])
def test_compiled_kernel_and_torch_path_agree(length, strength):
    v = torch.tensor(symmetric(length, 6, 6))
    step, thresholds = (torch.tensor(symmetric(6, 6, seed=seed)).abs() for seed in (1, 2))
    thresholds[0, 1] = thresholds[1, 0] = torch.inf
    weights = torch.tensor(np.random.default_rng(3).integers(0, 3, length - 1)).double()
    arguments = v, strength * step, weights, 0.3 * thresholds
    torch.testing.assert_close(fuse(*arguments), fuse_in_torch(*arguments), rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", oracle.NAMES)
def test_step_zero_is_the_identity(name, device):
    v = torch.tensor(symmetric(2, 4, 4), device=device)
    v[1] = 0
    torch.testing.assert_close(getattr(prox, f"prox_{name}")(v, 0.0), v)


def test_gaussian_prox_keeps_tiny_eigenvalues_accurate(device):
    S = torch.diag(torch.tensor([1e9, 1.0], dtype=torch.float64, device=device))[None]
    z = prox.prox_gaussian_loss(torch.zeros_like(S), 1.0, S)
    torch.testing.assert_close(z + S, z.inverse(), rtol=1e-12, atol=0)
