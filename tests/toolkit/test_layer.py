"""LTGLLayer against CVXPY and finite differences."""

import numpy as np
import pytest
import torch

from ltgl_torch import ADMM, LTGLLayer, Problem, Term, Variable
from ltgl_torch.data import make_scene
from ltgl_torch.penalties import GaussianLoss, Huber
from tests import oracle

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
