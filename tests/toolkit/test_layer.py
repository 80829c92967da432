"""LTGLLayer against CVXPY and finite differences."""

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

from ltgl_torch import ADMM, LTGLLayer, Problem, Term, Variable
from ltgl_torch.data import make_scene
from ltgl_torch.penalties import GaussianLoss, Huber
from tests import oracle
from tests.custom import Frobenius

X = torch.stack(
    [torch.from_numpy(make_scene("network", 5, 3, 60, 1, random_state=k).X) for k in range(2)]
)
X = X / X.std((1, 2), keepdim=True)
S = X.mT @ X / 60


def test_each_series_has_its_own_weights_and_its_own_optimum(device):
    alphas = torch.tensor([0.05, 0.2])
    layer = LTGLLayer(tau=0.2, beta=0.3, eta=1.0, psi="l1", tol=1e-7).to(device)
    theta, latent = (x.detach().cpu().numpy() for x in layer(S.to(device), alphas))
    for k, alpha in enumerate(alphas.tolist()):
        _, *expected = oracle.solve(S[k].numpy(), alpha, 0.2, 0.3, 1.0, "l1", "laplacian")
        np.testing.assert_allclose([theta[k], latent[k]], expected, atol=1e-3)
    assert latent.any() and layer(S[0].to(device), 0.05)[0].shape == (3, 5, 5)


def test_gradients_against_finite_differences():
    psi = Huber(torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64)))
    layer, rows = LTGLLayer(0.1, 0.2, 0.5, 1.0, psi, tol=1e-10), X.clone().requires_grad_()
    generator = torch.Generator().manual_seed(0)
    probes = torch.randn((2, *S.shape), generator=generator, dtype=torch.float64)

    def loss():
        return (torch.stack(layer(rows.mT @ rows / 60)) * probes).sum()

    loss().backward()
    assert len([*layer.parameters()]) == 5
    for tensor in (rows, *layer.parameters()):
        move, values = 1e-5 * torch.randn(tensor.shape, generator=generator).double(), []
        with torch.no_grad():
            for sign in (1, -2, 1):
                tensor += sign * move
                values.append(float(loss()))
        expected = (values[0] - values[1]) / 2
        assert expected and float((tensor.grad * move).sum()) == pytest.approx(expected, rel=1e-3)


def test_weights_stay_positive_and_follow_the_module():
    layer = LTGLLayer(0.05, beta=1.0).to(torch.float32)
    theta, latent = layer(S.float())
    assert theta.dtype == layer.alpha.dtype == torch.float32 and not latent.any()
    GaussianLoss(S.float().flatten(0, 1))(theta.flatten(0, 1)).sum().backward()
    torch.optim.SGD(layer.parameters(), lr=3).step()
    assert 0 < layer.alpha < 0.025 and layer.tau is None
    copy = LTGLLayer(1.0, beta=2.0)
    copy.load_state_dict(layer.state_dict())
    assert repr(copy) == repr(layer)


def test_refusals():
    layer = LTGLLayer(0.1, beta=1.0)

    def solved(S):
        return ADMM(differentiable=True).solve(Problem(fit=Term(GaussianLoss(S), Variable("x"))))[
            "x"
        ]

    for function in (lambda S: layer(S)[0].sum(), lambda S: solved(S).sum()):
        for transform in (torch.func.grad, torch.func.jacrev):
            with pytest.raises(NotImplementedError, match=r"torch\.autograd\.grad"):
                transform(function)(S[0])
    for call, message in [
        (lambda: layer(S[0, 0]), "shape"),
        (lambda: layer(S, torch.ones(3)), "each of the 2 series"),
        (lambda: layer(S, eta=1.0), "without tau"),
        (lambda: layer(S, -1.0), "weight must be"),
        (lambda: LTGLLayer(-1), "alpha must be"),
        (lambda: LTGLLayer(0.1, 0), "tau must be positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match="did not converge"):
        LTGLLayer(0.1, max_iter=1)(S)


def gradient_of(solve, covariances, factor=1.0):
    covariances = covariances.clone().requires_grad_()
    return torch.autograd.grad(solve(covariances).square().sum() * factor, covariances)[0]


@pytest.mark.parametrize("psi", ["laplacian", "l2", Frobenius()], ids=str)
def test_a_batch_has_the_gradients_of_its_series(psi):
    layer, batch = LTGLLayer(0.1, 0.2, 0.5, 1.0, psi, tol=1e-8), torch.stack([*S, 30 * S[0]])
    alone = torch.stack([gradient_of(lambda x: layer(x)[0], own) for own in batch])
    torch.testing.assert_close(
        gradient_of(lambda x: layer(x)[0], batch), alone, atol=1e-5, rtol=1e-4
    )


@pytest.mark.parametrize("is_reentrant", [False, True])
def test_a_checkpointed_block_is_solved_twice(is_reentrant):
    layer, calls, covariances = LTGLLayer(0.1, 0.2, 0.5, 1.0), [], S.clone().requires_grad_()

    def block(x):
        calls.append(None)
        return layer(x)[0]

    checkpoint(block, covariances, use_reentrant=is_reentrant).square().sum().backward()
    assert len(calls) == 2
    torch.testing.assert_close(covariances.grad, gradient_of(block, S))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_changes_neither_the_solve_nor_its_gradient(dtype, device):
    layer, narrow = LTGLLayer(0.1, 0.2, 0.5, 1.0), S.to(device, dtype)
    expected = layer(narrow.float())[0], gradient_of(lambda x: layer(x)[0], narrow.float())
    with torch.autocast(device, dtype):
        found = layer(narrow)[0], gradient_of(lambda x: layer(x)[0], narrow.float())
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_gradient_scales_with_the_loss_and_shows_an_overflow(dtype):
    layer, batch = LTGLLayer(0.05, 0.2, 1.0, 1.0, "l1"), S.to(dtype)
    plain = gradient_of(lambda x: layer(x)[0], batch)
    for power in (-0.7, 0.7):
        factor = torch.finfo(dtype).max ** power
        scaled = gradient_of(lambda x: layer(x)[0], batch, factor) / factor
        torch.testing.assert_close(scaled, plain, atol=1e-3, rtol=1e-3)
    for bad in (torch.nan, torch.inf):
        factors = torch.tensor([1, bad]).view(2, 1, 1, 1)
        found = gradient_of(lambda x, factors=factors: layer(x)[0] * factors, batch)
        assert not found[1].isfinite().any()
        torch.testing.assert_close(found[0], plain[0], atol=1e-3, rtol=1e-3)


def test_a_variable_without_variance_is_named_unless_other_times_bound_it():
    batch = S.clone()
    batch[1, 2, 3] = batch[1, 2, :, 3] = 0
    assert LTGLLayer(0.1, beta=1.0)(batch)[0].max() < 100
    for layer, beta in ((LTGLLayer(0.1), None), (LTGLLayer(0.1), torch.tensor([1.0, 0.0]))):
        with pytest.raises(ValueError, match="Variable 3 of series 1 has no variance at time 2"):
            layer(batch, beta=beta)
    batch[1, :, 3] = batch[1, :, :, 3] = 0
    with pytest.raises(ValueError, match="Variable 3 of series 1 has no variance at any time"):
        LTGLLayer(0.1, 0.2, 1.0, 1.0)(batch)
    with pytest.raises(ValueError, match="must be symmetric"):
        LTGLLayer(0.1)(S.triu())
