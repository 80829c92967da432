"""A new temporal penalty, from its formula to a comparison."""

from functools import partial

import torch
from torch import Tensor

import ltgl_torch
from ltgl_torch.data import make_scene
from ltgl_torch.report import plot_comparison


class Tolerant(ltgl_torch.Penalty):
    """``max(‖x‖_F - margin, 0)``: a change is free up to a margin, and costs its size beyond."""

    def __init__(self, margin: float = 0.1) -> None:
        super().__init__()
        self.margin = margin  # Under the argument's own name, so that a search can set it.

    def forward(self, x: Tensor) -> Tensor:
        return (torch.linalg.matrix_norm(x) - self.margin).clamp_min(0)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        size = torch.linalg.matrix_norm(v, keepdim=True).clamp_min(self.margin)
        return v * (size - step).clamp_min(self.margin) / size


# 1. Check the proximal operator against the value. A mistake raises a PenaltyError.
ltgl_torch.check_penalty(Tolerant())

# 2. Use it in the convex model. The duality gap bounds the distance from the optimum.
draw = partial(make_scene, n_variables=12, n_times=6, n_samples=60, n_latent=1)
data = draw("drift", random_state=0)
convex = ltgl_torch.LatentTimeGraphicalLasso(psi=Tolerant(), standardize=True).fit(data.X)
print(f"The objective is {convex.objective_:.3f}, with a gap of {convex.duality_gap_:.1g}.")

# 3. Compare it with a built-in penalty, and with its use in AutoLTGL.
models = {
    "tolerant": convex,
    "l1": ltgl_torch.LatentTimeGraphicalLasso(psi="l1", standardize=True),
    "AutoLTGL, tolerant": ltgl_torch.AutoLTGL(psi=Tolerant()),
}
scenes = {name: partial(draw, name) for name in ("drift", "network")}
comparison = ltgl_torch.compare(models, scenes, seeds=3)
print(comparison.to_markdown(["f1", "kl_divergence"]))
plot_comparison(comparison).savefig("new_penalty.png", dpi=90)
