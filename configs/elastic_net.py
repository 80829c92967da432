"""The custom penalty of custom_penalty.toml."""

import torch
from torch import Tensor

from ltgl_torch import Penalty


class ElasticNet(Penalty):
    """``f(x) = ratio Σ_ij |x_ij| + (1 - ratio) Σ_ij x_ij²``: few changes, and no huge ones."""

    def __init__(self, ratio: float = 0.5) -> None:
        super().__init__()
        if not 0 <= ratio <= 1:
            raise ValueError(f"ratio must lie between 0 and 1, not {ratio}.")
        self.ratio = ratio

    def forward(self, x: Tensor) -> Tensor:
        return (self.ratio * x.abs() + (1 - self.ratio) * x.square()).sum((1, 2))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        shrunk = torch.sign(v) * (v.abs() - step * self.ratio).clamp_min(0)
        return shrunk / (1 + 2 * step * (1 - self.ratio))

    def extra_repr(self) -> str:
        return f"ratio={self.ratio}"
