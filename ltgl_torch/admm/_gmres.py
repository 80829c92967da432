"""Restarted GMRES (Saad and Schultz, 1986), for a batch of systems at once."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm

# This many iterates are kept, however many steps it takes.
_RESTART = 20
# A cycle may end after every so many steps. Each look makes the host wait for a GPU.
_LOOK_EVERY = 4

Map = Callable[[Tensor], Tensor]


def gmres(
    exact: Map, rough: Map, dtype: torch.dtype, right: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, float]:
    """Solve ``exact(x) = right`` row by row, and return the worst relative residual too.

    Where many solutions exist, any will do. The cycles use ``rough``, the same map in another
    dtype, for as long as they halve the residual. This is iterative refinement.
    """
    x, residual, length = torch.zeros_like(right), right, vector_norm(right, dim=1, keepdim=True)
    length, worst = length.clamp_min(torch.finfo(right.dtype).tiny), torch.inf
    for left in reversed(range(-(-max_iter // _RESTART) + 1)):
        errors = vector_norm(residual, dim=1, keepdim=True) / length
        before, worst = worst, float(errors.max())
        if not (worst > tol and left):
            break
        if worst > before / 2:
            rough, dtype = exact, right.dtype
        # A row that is done takes no part.
        start = (residual / (errors * length)).where(errors > tol, 0).to(dtype)
        x += _cycle(rough, start, (tol / errors).to(dtype)) * (errors * length)
        residual = right - exact(x)
    return x, worst


def _cycle(apply: Map, start: Tensor, goal: Tensor) -> Tensor:
    """Return the best point of a Krylov space, for right sides of length 1."""
    count, eps = len(start), torch.finfo(start.dtype).eps
    basis, columns = (
        start.new_empty(count, _RESTART + 1, start.shape[1]),
        start.new_zeros(count, _RESTART, _RESTART + 1),
    )
    # The Hessenberg matrix's left null vector that starts with 1. The residual is 1 over its norm.
    null = start.new_ones(count, _RESTART + 1)
    basis[:, 0] = start
    for k in range(1, _RESTART + 1):
        image, known = apply(basis[:, k - 1])[:, None], basis[:, :k]
        column = image @ known.mT
        image = image.baddbmm_(column, known, alpha=-1)[:, 0]
        size = vector_norm(image, dim=1)
        columns[:, k - 1, :k], columns[:, k - 1, k] = column[:, 0], size
        torch.div(image, size.clamp_min_(eps)[:, None], out=basis[:, k])
        null[:, k] = (null[:, :k] * column[:, 0]).sum(1).div_(-size).clamp_(-1 / eps, 1 / eps)
        if k % _LOOK_EVERY == 0 and (vector_norm(null[:, : k + 1], dim=1) * goal[:, 0] >= 1).all():
            break
    return (torch.linalg.pinv(columns[:, :k, : k + 1])[:, :1] @ basis[:, :k])[:, 0]
