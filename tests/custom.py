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


class RowSums(HardConstraint):
    """Symmetric matrices whose rows all sum to one value."""

    def __init__(self, total):
        super().__init__()
        self.total = total

    def project(self, v):
        v, size = (v + v.mT) / 2, v.shape[-1]
        excess = v.sum(-1, keepdim=True) - self.total
        shift = (excess - excess.sum(-2, keepdim=True) / (2 * size)) / size
        return v - shift - shift.mT


class MCP(Penalty):
    """|x| - x² / (2 width) up to width, and constant beyond."""

    convex = False

    def __init__(self, width, spare_diagonal=False):
        super().__init__()
        self.width, self.spare_diagonal = width, spare_diagonal

    def entries(self, x):
        size = x.abs().clamp_max(self.width)
        return (size - size.square() / (2 * self.width)) * self.counted(x)

    def counted(self, x):
        return 1 - self.spare_diagonal * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)

    def forward(self, x):
        return self.entries(x).sum((-2, -1))

    def prox(self, v, step):
        firm = (v.abs() - step).clamp_min(0) / (1 - step / self.width).clamp_min(1e-30)
        candidates = torch.stack([v.sign() * firm.clamp_max(self.width), 0 * v, v])
        costs = step * self.entries(candidates) + (candidates - v).square() / 2
        return candidates.gather(0, costs.argmin(0, keepdim=True))[0]


def interrupting(after):
    """Return `Frobenius`, with Ctrl-C in one call of its prox."""
    calls = []

    class Interrupting(Frobenius):
        def prox(self, v, step):
            calls.append(None)
            if len(calls) == after:
                raise KeyboardInterrupt
            return super().prox(v, step)

    return Interrupting()


class Distance(Penalty):
    """Half the squared distance from a target."""

    def __init__(self, target):
        super().__init__()
        self.register_buffer("target", target)

    def forward(self, x):
        return (x - self.target).square().sum((-2, -1)) / 2

    def prox(self, v, step):
        return (v + step * self.target) / (1 + step)


class DTrace(Penalty):
    """The loss of Zhang and Zou (2014), tr(x S x) / 2 - tr x."""

    def __init__(self, covariances):
        super().__init__()
        self.register_buffer("S", covariances)

    def forward(self, x):
        return (x @ self.S @ x / 2 - x).diagonal(0, 1, 2).sum(-1)

    def solve(self, x, shift, step):
        values, vectors = torch.linalg.eigh(self.S)
        divisors = shift + step * (values[:, None] + values[:, :, None]) / 2
        x = x + step * torch.eye(x.shape[-1]).to(x)
        return vectors @ (vectors.mT @ x @ vectors / divisors) @ vectors.mT

    def prox(self, v, step):
        return self.solve(v, 1, step)

    def guess(self):
        return torch.diag_embed(1 / self.S.diagonal(0, 1, 2))

    def conjugate_value(self, y):
        x = self.solve(y, 0, 1)
        return (x * y).sum((1, 2)) - self(x)
