"""What a solve needs of memory, and the errors when there is not that much."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch

from .._warnings import warn
from ..penalties import Node, Penalty
from ._free_memory import free_memory

# Fitted to measured peaks. All are in float64 matrices: for each time, for each time and variable,
# and for each matrix that a term sees.
_PER_TIME, _PER_VARIABLE, _PER_TERM = 2.6, 2.4, 3.2
# A prox's working space, which only one term needs at a time.
_SCRATCH, _QUADRATIC_SCRATCH, _NODE_SCRATCH = 1.2, 1.5, 11.0
# Little is saved: a float64 solve takes most steps in float32 too.
_FLOAT32_SHARE = 0.9
# A second stage keeps the first one's state, and has a weight for every entry.
_SECOND_STAGE_SHARE, _SECOND_STAGE_PER_TIME = 1.25, 3.5
# A hard solve takes many steps in float64, or has a step size for every entry.
_WORST_CASE = 1.8

_ADVICE = "Use fewer variables, longer windows or float32."
_FAILED_ALLOCATION = re.compile(
    r"^\w*MemoryError:|out of memory|(can't|cannot) allocate memory|not enough memory|bad_alloc"
    r"|_ALLOC_FAILED",
    re.IGNORECASE,
)


class NotEnoughMemoryError(MemoryError, ValueError):
    """A problem is too large, which was either foreseen or found out."""


def peak_bytes(
    length: int,
    size: int,
    n_variables: int,
    terms: Sequence[tuple[Penalty | None, int]],
    dtype: torch.dtype,
    two_stages: bool = False,
) -> int:
    """Estimate the usual peak of a solve for ``n_variables`` stacks of shape (length, size, size).

    Each term is its penalty, or None for an ordinary one, and how many matrices it applies to.
    """
    matrices, scratch = length * (_PER_TIME + _PER_VARIABLE * n_variables), 0.0
    for penalty, count in terms:
        if penalty is not None and penalty.curvature is not None:
            scratch = max(scratch, _QUADRATIC_SCRATCH * count)  # It has no state of its own.
            continue
        is_node = penalty is not None and any(isinstance(m, Node) for m in penalty.modules())
        matrices += _PER_TERM * count
        scratch = max(scratch, (_NODE_SCRATCH if is_node else _SCRATCH) * count)
    if two_stages:
        matrices = _SECOND_STAGE_SHARE * matrices + _SECOND_STAGE_PER_TIME * length
    share = _FLOAT32_SHARE if dtype == torch.float32 else 1.0
    return int((matrices + scratch) * share * 8 * size**2)


def check_memory(length: int, size: int, needed: int, device: torch.device) -> float:
    """Return how many such solves fit. Refuse if none does, and warn if a hard one would not."""
    free = _require(length, size, needed, device)
    if device.type != "cpu":
        check_moments(length, size)
    if _WORST_CASE * needed > free:
        warn(
            f"Memory may run out: {_amount(free)} is free, and this fit needs about "
            f"{_amount(needed)}, but nearly twice that with a small tol or with variables on "
            "different scales."
        )
    return free / needed


def check_moments(length: int, size: int, copies: int = 4) -> None:
    """Refuse covariances of which the host cannot hold that many copies."""
    _require(length, size, copies * length * size**2 * 8, torch.device("cpu"))


def _require(length: int, size: int, needed: int, device: torch.device) -> int:
    free, where = free_memory(device)
    if needed > free:
        raise NotEnoughMemoryError(
            f"{length} times of {size} variables need about {_amount(needed)} of memory, and "
            f"{_amount(free)} is free {where}. {_ADVICE}"
        )
    return free


def _amount(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def says_out_of_memory(text: str) -> bool:
    """Tell whether "ErrorType: message" is that of a failed allocation."""
    return _FAILED_ALLOCATION.search(text) is not None


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an allocation failed. Torch reports most with a plain RuntimeError."""
    is_vague = isinstance(error, RuntimeError | OSError)
    return isinstance(error, MemoryError) or (is_vague and says_out_of_memory(str(error)))


@contextmanager
def explaining_memory(length: int, size: int) -> Iterator[None]:
    """Turn any failed allocation into one error that says what to do."""
    try:
        yield
    except Exception as error:
        if isinstance(error, NotEnoughMemoryError) or not is_out_of_memory(error):
            raise
        message = f"Out of memory with {length} times of {size} variables. {_ADVICE}"
        raise NotEnoughMemoryError(message) from error
