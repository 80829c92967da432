"""Local workers. Each process is a pool of its own, so that its death costs only its own job."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from typing import Any

import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor
from joblib.externals.loky.process_executor import TerminatedWorkerError

Call = Callable[[], Any]
Lost = Callable[[int], Any]  # from a job's position to what stands in for its result

_IDLE_SECONDS = 300  # as in joblib
# Starting a worker takes seconds, so the next call takes over those that are idle.
_idle: list["Process"] = []
_idle_lock = threading.Lock()


class Process:
    """One worker, which is started again if it has died."""

    def __init__(self, env: dict[str, str]) -> None:
        self.env, self.parent = env, os.getpid()
        self._pool: ProcessPoolExecutor | None = None

    def submit(self, call: Call) -> Future[Any]:
        if self._pool is not None:
            with suppress(BrokenProcessPool):
                return self._pool.submit(call)
        self.stop()
        self._pool = ProcessPoolExecutor(
            1, timeout=_IDLE_SECONDS, initializer=_end_with, initargs=(self.parent,), env=self.env
        )
        return self._pool.submit(call)

    def stop(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


@contextmanager
def hired(envs: Sequence[dict[str, str]], may_linger: bool) -> Iterator[list[Process]]:
    """Yield a worker for each environment."""
    processes = [_take_idle(env) if may_linger else Process(env) for env in envs]
    is_done = False
    try:
        yield processes
        is_done = True
    finally:
        if is_done and may_linger:
            with _idle_lock:
                processes, _idle[:] = [x for x in _idle if x.parent == os.getpid()], processes
        for process in processes:
            process.stop()


def _take_idle(env: dict[str, str]) -> Process:
    with _idle_lock:
        for process in _idle:
            if process.env == env and process.parent == os.getpid():
                _idle.remove(process)
                return process
    return Process(env)


def share_out(
    processes: Sequence[Process], count: int, call: Callable[[int, int], Call], lost: Lost
) -> Iterator[Any]:
    """Give each job to the next free worker. ``call`` takes the positions of both."""
    waiting = iter(range(count))
    running: dict[Future[Any], tuple[int, int]] = {}

    def start(worker: int) -> None:
        if (job := next(waiting, None)) is not None:
            running[processes[worker].submit(call(job, worker))] = job, worker

    for worker in range(len(processes)):
        start(worker)
    while running:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            job, worker = running.pop(future)
            has_died = isinstance(future.exception(), TerminatedWorkerError | SystemExit)
            result = lost(job) if has_died else future.result()
            start(worker)
            yield result


def _end_with(parent: int) -> None:
    """Make this worker end when its parent does, which may have had no time to stop it."""

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
