"""Gradients of a solution, by implicit differentiation at the fixed point.

With each prox replaced by its derivative the iteration is linear. Adding a gradient ``g`` to the
right side of its x step gives the adjoint fixed point ``(x̃, ṽ, z̃)``. To first order, ``⟨g, x⟩``
then moves by ``Σ_i ρ_i ⟨ṽ_i, dz_i⟩ - ρ_i ⟨ṽ_i - z̃_i, db_i⟩``, where ``dz_i`` is the prox's own
change at a fixed ``v_i`` and ``b_i`` is the offset, and by ``-⟨A x̃, dy⟩`` for a quadratic term
whose gradient is ``y``.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._runtime._devices import on_device
from .._runtime._warnings import warn
from ..prox._tensors import symmetrize
from ._checks.precision import plain_arithmetic
from ._iteration import Point, iterate
from ._result import Result
from ._settings import Settings
from ._setup.batch import Batch, Mixing
from ._setup.operator import Operator
from ._setup.plan import Block, Plan

# GMRES keeps this many iterates, however many steps it takes.
_RESTART = 20
# The adjoint's error is its residual times the number of steps that its slowest part takes.
_RESIDUAL_PER_TOL, _LEAST_RESIDUAL = 0.1, 1e3


def refuse_transforms() -> None:
    """A solve branches on its numbers, which the tensors of ``torch.func`` do not expose."""
    if torch._C._are_functorch_transforms_active():
        raise NotImplementedError(
            "A solve cannot run inside torch.func's grad, jacrev, vmap or other transforms. Use "
            "backward, torch.autograd.grad or torch.autograd.functional.jacobian; for a batch, use "
            "LTGLLayer or ADMM.solve_many."
        )


def with_gradients(plan: Plan, result: Result, settings: Settings) -> Result:
    """Return the result, with variables that depend on the problem's tensors."""
    if result.iterate is None:
        return result
    plan = replace(plan, problem=on_device(plan.problem, plan.like.device))
    kept = [result.iterate.terms[block.name] for block in plan.split]
    vs = [(z + u).to(plan.like).requires_grad_() for z, u, _, _ in kept]
    rho = [value for _, _, value, _ in kept]
    zeros = {name: torch.zeros_like(x) for name, x in result.variables.items()}
    zs = [_prox(plan, *each) for each in zip(plan.split, vs, rho, strict=True)]
    offsets = [plan.problem[block.name].constraint(zeros) for block in plan.split]
    forces = [_force(plan, block, result.variables) for block in plan.folded]

    def adjoint(gradient: Tensor) -> list[Tensor]:
        with plain_arithmetic():
            return _adjoint(plan, Point(vs, zs), rho, symmetrize(gradient), settings)

    change = _Zero.apply(adjoint, sum(plan.variables.values()), *zs, *offsets, *forces)
    changes = plan.shown(plan.unstack(change))
    return replace(result, variables={k: x + changes[k] for k, x in result.variables.items()})


class _Zero(torch.autograd.Function):
    """A stack of zeros that has the solution's derivative."""

    @staticmethod
    def forward(ctx: Any, adjoint: Any, count: int, *inputs: Tensor) -> Tensor:
        ctx.adjoint = adjoint
        return inputs[0].new_zeros(count, *inputs[0].shape[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError("A solution has first derivatives only.")
        return None, None, *ctx.adjoint(gradients[0])


def _prox(plan: Plan, block: Block, v: Tensor, rho: float) -> Tensor:
    term = plan.problem[block.name]
    weight = term._weights().to(v).view(-1, 1, 1)
    change = (weight - weight.detach()) / (rho if block.metric is None else rho * block.metric)
    advice = "differentiable=True needs a prox that is written in torch's operations."
    try:
        z = term.penalty.prox(v.clone(), block.step(rho, plan.unit, v) + change)
    except RuntimeError as error:
        raise ValueError(f"Term {block.name!r}: {advice} It raised: {error}") from error
    if not z.requires_grad and z.any():
        raise ValueError(f"Term {block.name!r}: {advice} No gradient flows through this one.")
    return z.to(v) if z.requires_grad else 0 * v


def _force(plan: Plan, block: Block, variables: dict[str, Tensor]) -> Tensor:
    """Return a quadratic term's gradient, as a function of its weight and parameters."""
    term = plan.problem[block.name]
    image = term.constraint(variables).detach().requires_grad_()
    value = (term._weights().to(image) * term.penalty(image)).sum()
    return torch.autograd.grad(value, image, create_graph=True)[0]


def _adjoint(
    plan: Plan, fixed: Point, rho: list[float], gradient: Tensor, settings: Settings
) -> list[Tensor]:
    """Return the gradients of the proxes' outputs, the offsets and the quadratic terms' forces."""
    linear = replace(plan, split=tuple(replace(block, offset=None) for block in plan.split))
    mixing = Mixing(Batch([linear], plan.like.dtype), [rho])
    # In these units every prox's derivative is symmetric, and the step expands nothing.
    roots = [
        (value if block.metric is None else value * block.metric) ** 0.5
        for block, value in zip(plan.split, rho, strict=True)
    ]

    def derivative(term: int, v: Tensor) -> Tensor:
        weights = roots[term] ** 2
        pulled = torch.autograd.grad(fixed.z[term], fixed.v[term], v[0] * weights, True)
        return pulled[0][None] / weights

    def point_at(flat: Tensor) -> Point:
        parts = zip(flat.split([v.numel() for v in fixed.v]), fixed.v, roots, strict=True)
        vs = [part.view(1, *like.shape) / root for part, like, root in parts]
        return Point(vs, [derivative(term, v) for term, v in enumerate(vs)])

    def move(point: Point, x: Tensor | None = None) -> Tensor:
        after = iterate(point, [lambda v: v] * len(roots), mixing, 1.0, x).v
        parts = zip(after, point.v, roots, strict=True)
        return torch.cat([((new - old) * root).flatten() for new, old, root in parts])

    pushed = mixing.solve((gradient[None] * (plan.unit**2 / plan.energy)).contiguous())
    right = move(Point(*[[torch.zeros_like(v)[None] for v in fixed.v]] * 2), pushed)
    tol = max(_RESIDUAL_PER_TOL * settings.tol, _LEAST_RESIDUAL * torch.finfo(right.dtype).eps)
    point = point_at(_gmres(lambda flat: -move(point_at(flat)), right, tol, settings.max_iter))
    x = mixing.x_step(*point) + pushed
    return [
        *(v[0] * root**2 for v, root in zip(point.v, roots, strict=True)),
        *((z - v)[0] * root**2 for v, z, root in zip(*point, roots, strict=True)),
        *(-Operator(block.matrix, x).apply(x)[0] for block in plan.folded),
    ]


def _gmres(apply: Callable[[Tensor], Tensor], right: Tensor, tol: float, max_iter: int) -> Tensor:
    """Solve ``apply(x) = right``. Where many solutions exist, any will do."""
    x, residual = torch.zeros_like(right), right
    basis = right.new_empty(_RESTART + 1, len(right))
    for _ in range(-(-max_iter // _RESTART)):
        if not residual.norm() > tol * right.norm():
            return x
        hessenberg, basis[0] = right.new_zeros(_RESTART + 1, _RESTART), residual / residual.norm()
        for k in range(_RESTART):
            image = apply(basis[k])
            hessenberg[: k + 1, k] = basis[: k + 1] @ image
            image -= hessenberg[: k + 1, k] @ basis[: k + 1]
            hessenberg[k + 1, k] = image.norm()
            basis[k + 1] = image / image.norm().clamp_min(torch.finfo(x.dtype).eps)
        x += torch.linalg.pinv(hessenberg)[:, 0] * residual.norm() @ basis[:-1]
        residual = right - apply(x)
    if (error := float(residual.norm() / right.norm())) > 100 * tol:
        warn(
            f"The gradient is rough: its equations hold only to {error:.1g}. The solution may not "
            "be unique, or may be at a kink. Lower tol, or raise max_iter."
        )
    return x
