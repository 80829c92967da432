"""Errors that name the term at fault, without a transfer to the host at every step."""

from typing import Any

import torch
from torch import Tensor

from ._plan import Block, Plan


def guarded_prox(block: Block, v: Tensor, step: Tensor, memo: Any) -> tuple[Tensor, Any]:
    """Call a term's prox; a custom one gets its own copy of ``v``, and its output is checked."""
    if not block.is_custom:
        return block.penalty._track(v, step, memo)
    z, memo = block.penalty._track(v.clone(), step, memo)
    if not isinstance(z, Tensor) or z.shape != v.shape:
        found = f"shape {tuple(z.shape)}" if isinstance(z, Tensor) else type(z).__name__
        raise ValueError(_blame(block, f"{found}, not shape {tuple(v.shape)}"))
    return z.to(v).contiguous(), memo


def note_fault(fault: Tensor, plan: Plan, v: Tensor, z: Tensor, term: int) -> Tensor:
    """Remember the first custom term that turned finite input into NaN or inf."""
    if not plan.split[term].is_custom:
        return fault
    return torch.where((fault < 0) & v.sum().isfinite() & ~z.sum().isfinite(), term, fault)


def divergence(fault: Tensor, plan: Plan) -> ValueError:
    """Return the error for iterates that are no longer finite."""
    if (term := int(fault)) >= 0:
        return ValueError(_blame(plan.split[term], "NaN or inf"))
    return ValueError(
        "The iterates overflowed. Check that the problem has a minimiser, and that its numbers "
        f"fit {plan.like.dtype}."
    )


def _blame(block: Block, output: str) -> str:
    return (
        f"Term {block.name!r}: {type(block.penalty).__name__}.prox returned {output}. "
        "Run check_penalty on it."
    )
