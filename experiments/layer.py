"""How long does LTGLLayer take beside cvxpylayers, for one solve and one gradient?

Both solve the LTGL problem with laplacian penalties, and differentiate a held-out likelihood with
respect to the covariances and the four weights. cvxpylayers is not among the project's
dependencies: pip install cvxpylayers. Its time leaves out compiling the problem.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import pandas as pd
import torch
from torch import Tensor

from experiments._config import make_parser, read_config, write_table
from ltgl_torch import LTGLLayer
from ltgl_torch.data import make_scene
from ltgl_torch.penalties import GaussianLoss

Layer = Callable[[Tensor, Tensor], Tensor]
WEIGHTS = 0.1, 0.3, 2.0, 2.0


def ours(tol: float) -> Layer:
    layer = LTGLLayer(tol=tol)
    return lambda S, weights: torch.sub(*layer(S, *weights))


def theirs(length: int, size: int, tol: float) -> Layer:
    from cvxpylayers.torch import CvxpyLayer

    S = [cp.Parameter((size, size)) for _ in range(length)]
    alpha, tau, beta, eta = weights = [cp.Parameter(nonneg=True) for _ in WEIGHTS]
    theta, latent = ([cp.Variable((size, size)) for _ in S] for _ in range(2))
    total: Any = 0
    for t, (x, z) in enumerate(zip(theta, latent, strict=True)):
        total += cp.sum(cp.multiply(S[t], x - z)) - cp.log_det(x - z) + tau * cp.trace(z)
        total += alpha * cp.sum(cp.abs(cp.multiply(1 - torch.eye(size).numpy(), x)))
        if t:
            total += beta * cp.sum_squares(x - theta[t - 1]) + eta * cp.sum_squares(
                z - latent[t - 1]
            )
    limits = [x == x.T for x in theta + latent] + [z >> 0 for z in latent]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(total), limits), S + weights, theta + latent)

    def solve(S: Tensor, weights: Tensor) -> Tensor:
        found = torch.stack(layer(*S, *weights, solver_args={"eps": tol}))
        return found[:length] - found[length:]

    return solve


def timed(layer: Layer, X: Tensor) -> tuple[float, Tensor, Tensor]:
    """Return the seconds, the solution, and the gradient with respect to the weights."""
    S, held_out = (x.mT @ x / x.shape[1] for x in X.chunk(2, 1))
    weights = torch.tensor(WEIGHTS, dtype=torch.float64, requires_grad=True)
    began = time.perf_counter()
    observed = layer(S.requires_grad_(), weights)
    GaussianLoss(held_out)((observed + observed.mT) / 2).sum().backward()
    assert weights.grad is not None
    return time.perf_counter() - began, observed.detach(), weights.grad


def main(argv: Sequence[str] | None = None) -> None:
    """Write one table, with the best of some rounds in which the two take turns."""
    parser = make_parser("layer", __doc__)
    args = parser.parse_args(argv)
    config, rows = read_config(parser, args), []
    for length, size in config["sizes"]:
        X = torch.from_numpy(make_scene("network", size, length, 200, 1, random_state=1000).X)
        X, tol = X / X.std((0, 1)), config["tol"]
        layers = {"LTGLLayer": ours(tol), "cvxpylayers": theirs(length, size, tol)}
        rounds = [{k: timed(x, X) for k, x in layers.items()} for _ in range(config["rounds"])]
        exact, row = timed(ours(1e-9), X), {"T": length, "d": size}
        for name, (_, solution, gradient) in rounds[0].items():
            row[f"{name}: seconds"] = min(own[name][0] for own in rounds)
            row[f"{name}: error"] = float((solution - exact[1]).norm() / exact[1].norm())
            row[f"{name}: gradient's error"] = float((gradient - exact[2]).norm() / exact[2].norm())
        rows.append(row | {"ratio": row["cvxpylayers: seconds"] / row["LTGLLayer: seconds"]})
    print(write_table(pd.DataFrame(rows), args.out / "layer"))


if __name__ == "__main__":
    main()
