"""Spread batch work that torch would run serially over the CPU's cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from ._openmp import run_on_team

Item = TypeVar("Item")
Output = TypeVar("Output")

# Below about a millisecond of work, handing over to threads costs more than it saves.
_MIN_ENTRIES = 10_000


def _hold_to_one_thread() -> None:
    # torch sets a new thread's OpenMP limit on first use, which would undo ours.
    torch.get_num_threads()
    # The OpenMP limit belongs to the calling thread, so the user's own setting is untouched.
    threadpool_limits(1, user_api="openmp")


@cache
def _pool(workers: int, process_id: int) -> ThreadPoolExecutor:
    # Keyed by process because threads do not survive a fork.
    return ThreadPoolExecutor(workers, "ltgl", initializer=_hold_to_one_thread)


def worker_count(x: Tensor) -> int:
    """Return how many threads should share the work on a stack."""
    if x.device.type != "cpu" or x.numel() < _MIN_ENTRIES or x.requires_grad:
        return 1
    return torch.get_num_threads()


def map_in_threads(function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """Apply a function that releases the GIL to each item."""
    if len(items) == 1:
        return [function(items[0])]
    threads, tasks = torch.get_num_threads(), iter(list(enumerate(items)))
    outputs: dict[int, Output] = {}
    errors: list[BaseException] = []

    def work() -> None:
        try:
            while (task := next(tasks, None)) is not None:
                outputs[task[0]] = function(task[1])
        except BaseException as error:
            errors.append(error)

    if not run_on_team(work, threads):
        return list(_pool(threads, os.getpid()).map(function, items))
    if errors:
        raise errors[0]
    return [outputs[index] for index in range(len(items))]


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return `torch.linalg.eigh` of a symmetric stack."""
    try:
        parts = map_in_threads(torch.linalg.eigh, x.chunk(worker_count(x)))
    except torch.linalg.LinAlgError:
        if x.dtype == torch.float64:
            raise
        # float32 solvers can fail on many repeated eigenvalues.
        values, vectors = eigh(x.double())
        return values.to(x.dtype), vectors.to(x.dtype)
    if len(parts) == 1:
        return parts[0]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1].mT for part in parts]).mT


def eigvalsh(x: Tensor) -> Tensor:
    """Return `torch.linalg.eigvalsh` of a symmetric stack."""
    return torch.cat(map_in_threads(torch.linalg.eigvalsh, x.chunk(worker_count(x))))
