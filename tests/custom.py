"""Extensions as a user would write them."""

import torch

from ltgl_torch import Constraint, HardConstraint, Penalty


class Frobenius(Penalty):
    def forward(self, x):
        return torch.linalg.matrix_norm(x)

    def prox(self, v, step):
        return v * (1 - step / self(v)[:, None, None].clamp_min(1e-30)).clamp_min(0)


class Box(HardConstraint):
    def __init__(self, limit):
        super().__init__()
        self.limit = limit

    def project(self, v):
        return v.clamp(-self.limit, self.limit)


class Count(Penalty):
    convex = False

    def forward(self, x):
        return (x != 0).sum((-2, -1)).to(x.dtype)

    def prox(self, v, step):
        return v * (v.square() > 2 * step)


class Capped(Penalty):
    """min(|x|, 0.3), entry by entry."""

    convex = False

    def forward(self, x):
        return x.abs().clamp_max(0.3).sum((-2, -1))

    def prox(self, v, step):
        small = (v.sign() * (v.abs() - step).clamp_min(0)).clamp(-0.3, 0.3)
        return small.where(step * small.abs() + (small - v).square() / 2 < step * 0.3, v)


class FromBaseline(Constraint):
    def forward(self, x):
        return x[1:] - x[:1]


class AroundMean(Constraint):
    def forward(self, x):
        return x - x.mean(0)
