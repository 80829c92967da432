"""Dense linear algebra of the model ``Θ⁻¹ + B Bᵀ``, on tensors of the model's device."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .._runtime._devices import identity

# From this many variables on, searches are less exhaustive and some steps are iterative.
MANY_VARIABLES = 128
# A Krylov space has so many blocks, each with so many vectors beyond the wanted ones.
_BLOCKS, _SPARE = 6, 3


def factored(matrices: Tensor) -> Tensor | None:
    """Return the Cholesky factors, if all the matrices are positive definite."""
    roots, failed = torch.linalg.cholesky_ex(matrices)
    return None if failed.any() else roots


def inverse(matrices: Tensor) -> Tensor:
    """Invert positive definite matrices."""
    roots = factored(matrices)
    # The transpose is the same matrix, with its rows contiguous.
    return torch.linalg.inv(matrices) if roots is None else torch.cholesky_inverse(roots).mT


def whitened(matrices: Tensor, root: Tensor) -> Tensor:
    """Return ``R⁻¹ M R⁻ᵀ``."""
    half = solve_triangular(root, matrices, upper=False)
    return solve_triangular(root, half.mT, upper=False)


def leading_pairs(
    matrix: Tensor, root: Tensor, count: int, start: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the largest eigenvalues of ``R⁻¹ M R⁻ᵀ`` and their vectors, and a few spare ones.

    Given the vectors of a nearby problem, a large one takes block Lanczos steps from those.
    """
    width, basis = count + _SPARE, None
    if start is None or len(matrix) < max(MANY_VARIABLES, 2 * _BLOCKS * width):
        small = whitened(matrix, root)
    else:
        basis, images = start, []
        for block in range(_BLOCKS):
            latest = solve_triangular(root.T, basis[:, -width:], upper=True)
            images.append(rest := solve_triangular(root, matrix @ latest, upper=False))
            if block + 1 < _BLOCKS:
                for _ in range(2):  # Once is not enough where the vectors have converged.
                    rest = torch.linalg.qr(rest - basis @ (basis.T @ rest))[0]
                basis = torch.cat([basis, rest], 1)
        small = basis.T @ torch.cat(images, 1)
    values, vectors = torch.linalg.eigh((small + small.T) / 2)
    vectors = vectors[:, -width:].flip(1)
    return values[-width:].flip(0), vectors if basis is None else basis @ vectors


def latent_of(theta: Tensor, loadings: Tensor) -> Tensor:
    """Return the L for which ``Θ - L`` is the inverse of ``Θ⁻¹ + B Bᵀ``."""
    pulled = theta @ loadings
    latent = pulled @ torch.linalg.solve(identity(pulled) + loadings.mT @ pulled, pulled.mT)
    return (latent + latent.mT) / 2


def savings(S: Tensor, theta: Tensor, loadings: Tensor) -> Tensor:
    """Return the deviance per row that the factors save, under each network."""
    pulled = theta @ loadings
    inner = identity(pulled) + loadings.mT @ pulled
    explained = torch.linalg.solve(inner, pulled.mT @ (S @ pulled))
    return explained.diagonal(0, 1, 2).sum(1) - inner.logdet()


def dual_loadings(theta: Tensor, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``Θ B`` and ``Θ B (Bᵀ Θ B)⁻¹``. ``B`` may lack full rank."""
    pulled = theta @ loadings
    return pulled, pulled @ torch.linalg.pinv(loadings.mT @ pulled, rtol=1e-12, hermitian=True)


def without_factors(theta: Tensor, loadings: Tensor) -> Tensor:
    """Return ``Θ - Θ B (Bᵀ Θ B)⁻¹ Bᵀ Θ``, which maps the factors to zero."""
    pulled, dual = dual_loadings(theta, loadings)
    return theta - dual @ pulled.mT


def entry_information(
    metric: Tensor, first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]
) -> Tensor:
    """Return a row's Fisher information between entries. Diagonal ones count twice."""
    (i, j), a, b = first, metric.index_select(1, second[0]), metric.index_select(1, second[1])
    direct = a.index_select(0, i).mul_(b.index_select(0, j))
    return direct.addcmul_(b.index_select(0, i), a.index_select(0, j))
