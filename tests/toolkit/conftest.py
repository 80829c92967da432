import pytest

from ltgl_torch import Problem, Term, Variable
from ltgl_torch.penalties import GaussianLoss, OffDiagonalL1, PSDTrace, get_penalty
from tests import oracle


@pytest.fixture
def ltgl(device):
    """Build the LTGL problem from the toolkit."""

    def build(S=None, psi="l2", phi="laplacian", alpha=0.1, tau=0.15, beta=0.2, eta=0.4, **extra):
        theta, latent = Variable("theta"), Variable("latent")
        return Problem(
            fit=Term(GaussianLoss(oracle.covariances() if S is None else S), theta - latent),
            sparsity=Term(OffDiagonalL1(), theta, weight=alpha),
            rank=Term(PSDTrace(), latent, weight=tau),
            drift=Term(get_penalty(psi), theta.diff(), weight=beta),
            latent_drift=Term(get_penalty(phi), latent.diff(), weight=eta),
            **extra,
        ).to(device)

    return build
