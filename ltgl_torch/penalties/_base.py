"""What every penalty is."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# What a class knows about its own formula, and a subclass with another formula must not inherit.
_SHORTCUTS = ("entrywise_steps", "curvature", "_is_norm", "_track", "_conjugate", "_dual_scale")


def as_float_tensor(values: Any, name: str) -> Tensor:
    """Copy numbers into a tensor of their own: float64, unless they are a floating tensor."""
    if isinstance(values, Tensor):
        return values.detach().clone() if values.is_floating_point() else values.double()
    try:
        return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a number or an array of numbers, not {values!r}."
        ) from None


class Penalty(nn.Module):
    """A function ``f`` of a square matrix, with its proximal operator.

    A subclass defines `forward` and `prox`. Both are batched over the leading axis, leave their
    input unchanged, and know nothing of weights: the `Term` applies those. Register any tensor
    the penalty holds as a buffer, so that it moves with ``.to()``.

    Attributes
    ----------
    convex : bool, default True
        If False, a solve may stop at a local optimum, and its duality gap is ``inf``.
    separable : bool, default True
        If False, ``f`` couples the matrices of the stack. Its value is then the sum of what
        `forward` returns, and its weight and step are the same for all of them.
    entrywise_steps : bool, default False
        If True, `prox` also accepts a step of shape ``(k, d, d)`` and then minimises
        ``f(x) + Σ_ij (x_ij - v_ij)² / (2 step_ij)``. This speeds up badly scaled problems.
    curvature : float or None, default None
        ``c``, if ``f(x) = c ‖x‖²``. The engine can then minimise it in the x step.
    """

    convex: bool = True
    separable: bool = True
    entrywise_steps: bool = False
    curvature: float | None = None
    # A norm's conjugate is zero at its subgradients, which saves the certificate a costly value.
    _is_norm: bool = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if {"forward", "prox", "project"} & vars(cls).keys():
            for name in set(_SHORTCUTS) - vars(cls).keys():
                setattr(cls, name, vars(Penalty)[name])

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate ``f``.

        Parameters
        ----------
        x : Tensor of shape (k, d, d)

        Returns
        -------
        Tensor of shape (k,)
        """
        raise NotImplementedError(f"{type(self).__name__} lacks forward(x), its value.")

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """Return ``argmin_x step f(x) + ‖x - v‖² / 2``.

        Parameters
        ----------
        v : Tensor of shape (k, d, d)
        step : Tensor that broadcasts as (k, 1, 1)

        Returns
        -------
        Tensor of shape (k, d, d)
        """
        raise NotImplementedError(f"{type(self).__name__} lacks prox(v, step).")

    def guess(self) -> Tensor | None:
        """Return a rough minimiser with a positive diagonal, if this penalty holds the data.

        It tells the engine the problem's shape, its units and where to start. Adding a multiple
        of it to any matrix must eventually make ``f`` finite.

        Returns
        -------
        Tensor of shape (k, d, d), or None
        """
        return None

    def _track(self, v: Tensor, step: Tensor, memo: Any) -> tuple[Tensor, Any]:
        """Return the prox, approximately if given the memo of a nearby call, and a new memo."""
        return self.prox(v, step), None

    def _prune(self, x: Tensor, roots: Tensor, error: float) -> Tensor:
        """Drop the edges of a prox's output that are below ``error * roots_i * roots_j``."""
        is_noise = x.abs() < error * roots.unsqueeze(-1) * roots.unsqueeze(-2)
        is_noise.diagonal(dim1=-2, dim2=-1).fill_(False)
        return x.masked_fill(is_noise, 0)

    def _conjugate(self, y: Tensor, weight: Tensor) -> Tensor | None:
        """Return the conjugate of ``Σ weight f`` at ``y``, if it has a closed form."""
        return None

    def _dual_scale(self, y: Tensor, weight: Tensor) -> float:
        """Return the largest ``s ≤ 1`` that brings ``s y`` into the conjugate's domain."""
        return 1.0


class HardConstraint(Penalty):
    """The indicator of a set: zero inside it, infinite outside.

    A subclass defines `project` only. Set ``convex = False`` if the set is not convex. The
    term's weight has no effect.
    """

    def project(self, v: Tensor) -> Tensor:
        """Return the nearest point of the set, in the Frobenius norm.

        Parameters
        ----------
        v : Tensor of shape (k, d, d)

        Returns
        -------
        Tensor of shape (k, d, d)
        """
        raise NotImplementedError(f"{type(self).__name__} lacks project(v).")

    def forward(self, x: Tensor) -> Tensor:
        """Return 0 where ``x`` is in the set, up to round-off, and ``inf`` elsewhere."""
        distance = torch.linalg.matrix_norm(self.project(x) - x)
        inside = distance <= torch.finfo(x.dtype).eps ** 0.5 * torch.linalg.matrix_norm(x)
        return torch.zeros_like(distance).where(inside, torch.inf)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """Project, whatever the step."""
        return self.project(v)
