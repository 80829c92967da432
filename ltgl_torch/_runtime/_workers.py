"""Where jobs run: in this process, in local workers, one to a device, or on a Dask cluster."""

import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures as local
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from numbers import Integral
from typing import Any

import joblib
import torch
from joblib.externals.loky import ProcessPoolExecutor

from ._devices import resolve_device

Call = Callable[[], Any]
_CONNECT_SECONDS = 30
_THREAD_LIMITS = (
    *(f"{library}_NUM_THREADS" for library in ("OMP", "MKL", "OPENBLAS", "BLIS", "NUMBA")),
    "VECLIB_MAXIMUM_THREADS",
)


@dataclass(frozen=True)
class Workers:
    """Runs batches of jobs. A job takes its device, or None for the estimator's own."""

    execute: Callable[[list[Call]], Iterator[Any]]
    count: Callable[[], int]  # a cluster may grow or shrink
    devices: Sequence[Any] = (None,)

    def run(self, jobs: Sequence[Callable[[Any], Any]]) -> Iterator[Any]:
        """Yield each job's result as soon as it is ready."""
        return self.execute([partial(job, at) for job, at in zip(jobs, cycle(self.devices))])

    def call(self, function: Call) -> Any:
        """Return the result of one function, run by any of the workers."""
        (result,) = self.execute([function])
        return result


@contextmanager
def open_workers(n_jobs: int | None, devices: Any, scheduler: Any) -> Iterator[Workers]:
    """Start or connect to the workers."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    if devices is not None and scheduler is not None:
        raise ValueError(
            "Give devices or scheduler, not both. On a cluster, start one worker for each GPU "
            "and set device='cuda' on the estimator."
        )
    with ExitStack() as stack:
        if scheduler is not None:
            yield _on_cluster(stack, scheduler)
            return
        places = (None,) if devices is None else _checked(devices)
        count = _local_count(n_jobs or 1) if devices is None else len(places)
        if count == 1:
            yield Workers(lambda calls: (call() for call in calls), lambda: 1, places)
            return
        share = max(torch.get_num_threads() // count, 1)
        if devices is not None:
            yield _on_devices(stack, places, share)
            return
        with joblib.parallel_config("loky", inner_max_num_threads=share):
            parallel = joblib.Parallel(
                count, return_as="generator_unordered", batch_size=1, max_nbytes=None
            )
        yield Workers(lambda calls: parallel((call, (), {}) for call in calls), lambda: count)


def address_of(scheduler: Any) -> Any:
    """Return the address of a Dask client or cluster, or None for a client that is closed."""
    if hasattr(scheduler, "scheduler_address"):
        return scheduler.scheduler_address
    if hasattr(scheduler, "scheduler"):
        return getattr(scheduler.scheduler, "address", None)
    return scheduler


def _local_count(n_jobs: int) -> int:
    return int(n_jobs) if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)


def _checked(devices: Any) -> list[str]:
    if not isinstance(devices, list | tuple) or not devices:
        raise ValueError(f"devices must be a list such as ['cuda:0', 'cuda:1'], not {devices!r}.")
    return [str(resolve_device(device)) for device in devices]


def _on_devices(stack: ExitStack, places: Sequence[Any], threads: int) -> Workers:
    """Start a process for each device. It sees no GPU but its own, which it calls "cuda"."""
    pools, kinds = [], []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    for device in map(torch.device, places):
        env = dict.fromkeys(_THREAD_LIMITS, str(threads))
        if device.type == "cuda":
            index = device.index or 0
            env["CUDA_VISIBLE_DEVICES"] = (
                visible.split(",")[index].strip() if visible else str(index)
            )
        pools.append(ProcessPoolExecutor(1, env=env))
        stack.callback(pools[-1].shutdown, kill_workers=True)
        kinds.append(device.type)

    def execute(calls: list[Call]) -> Iterator[Any]:
        futures = [pool.submit(call) for call, pool in zip(calls, cycle(pools))]
        return (future.result() for future in local.as_completed(futures))

    return Workers(execute, lambda: len(pools), kinds)


def _on_cluster(stack: ExitStack, scheduler: Any) -> Workers:
    try:
        import cloudpickle
        import dask
        from distributed import Client, as_completed
    except ImportError:
        raise ValueError("scheduler needs Dask: pip install 'dask[distributed]'.") from None
    client = scheduler
    try:
        if not isinstance(scheduler, Client):
            client = stack.enter_context(Client(scheduler, set_as_default=False))
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(
            f"No Dask worker answers at {scheduler!r}: {error} Check the address, and that the "
            "scheduler and its workers are running."
        ) from error
    stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))

    # Jobs travel as bytes, because a task that Dask itself cannot load takes its worker down.
    def load_and_call(job: bytes) -> Any:
        return pickle.loads(job)()

    # Not joblib's Dask backend, which never hears of a task that Dask has given up on.
    def execute(calls: list[Call]) -> Iterator[Any]:
        futures = [client.submit(load_and_call, cloudpickle.dumps(c), pure=False) for c in calls]
        try:
            for future in as_completed(futures, loop=client.loop):
                yield future.result()
        finally:
            for future in futures:
                future.release()

    return Workers(execute, lambda: max(sum(client.nthreads().values()), 1))
