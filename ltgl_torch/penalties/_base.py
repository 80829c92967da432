"""What every penalty is."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..prox._interface import LocalProx

# What a class knows about its own formula, and a subclass with another formula must not inherit.
_SHORTCUTS = {"entrywise_steps", "curvature", "is_norm", "keeps_symmetry", "stackable"}
_SHORTCUTS |= {"local_prox", "conjugate_value", "dual_scale"}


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
    is_norm : bool, default False
        If True, the certificate knows the conjugate at a subgradient without evaluating ``f``.
    keeps_symmetry : bool, default False
        If True, the prox of a symmetric matrix is symmetric, which saves the engine a pass.
    stackable : bool, default False
        If True, `ADMM.solve_many` may serve several problems with one call. The penalty must then
        take any number of matrices, and each floating buffer must broadcast against them.
    """

    convex: bool = True
    separable: bool = True
    entrywise_steps: bool = False
    curvature: float | None = None
    is_norm: bool = False
    keeps_symmetry: bool = False
    stackable: bool = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if {"forward", "prox", "project"} & vars(cls).keys():
            for name in _SHORTCUTS - vars(cls).keys():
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

    def local_prox(
        self, v: Tensor, step: Tensor, hint: Tensor | None, accuracy: float
    ) -> LocalProx:
        """Return the prox, and a cheaper map for the steps until the next convergence check.

        Define it if `prox` is costly or waits for the device. By default both are `prox`.

        Parameters
        ----------
        v, step
            As in `prox`.
        hint : Tensor or None
            That of the previous call, perhaps in another dtype.
        accuracy : float
            The relative error that will do. 0 asks for the exact prox.

        Returns
        -------
        LocalProx
        """
        return LocalProx(self.prox(v, step), partial(self.prox, step=step))

    def drop_noise(self, x: Tensor, roots: Tensor, error: float) -> Tensor:
        """Return a solution without what only the solve's error put into it.

        By default these are the entries with ``|x_ij| < error roots_i roots_j``, for ``i ≠ j``.

        Parameters
        ----------
        x : Tensor of shape (k, d, d)
            An output of `prox`.
        roots : Tensor of shape (k, d)
            Of the diagonal of the loss's first variable.
        error : float

        Returns
        -------
        Tensor of shape (k, d, d)
        """
        is_noise = (x.abs() / roots.unsqueeze(-1)).div_(roots.unsqueeze(-2)) < error
        is_noise.diagonal(dim1=-2, dim2=-1).fill_(False)
        return x.masked_fill(is_noise, 0)

    def conjugate_value(self, y: Tensor) -> Tensor:
        """Return ``f*(y) = sup_x ⟨y, x⟩ - f(x)``, over symmetric ``x``.

        A loss needs this, and `guess`, for its solves to have a duality gap.

        Parameters
        ----------
        y : Tensor of shape (k, d, d)
            Symmetric, and in float64. Unless this is the loss, it has been scaled by `dual_scale`.

        Returns
        -------
        Tensor of shape (k,)
            ``inf`` outside the conjugate's domain.
        """
        raise NotImplementedError(f"{type(self).__name__} lacks conjugate_value(y).")

    def dual_scale(self, y: Tensor) -> float:
        """Return the largest ``s ≤ 1`` that brings ``s y`` into the conjugate's domain.

        Parameters
        ----------
        y : Tensor of shape (k, d, d)

        Returns
        -------
        float
            By default 1.
        """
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
