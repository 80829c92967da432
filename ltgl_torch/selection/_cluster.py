"""A search's final fit on its cluster, for which the launcher needs neither GPU nor much memory."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._runtime._workers import Workers
from ..admm import Result
from ..objective._solving import Solve, solve
from ..tracking._logger import Recording, TensorBoardLogger


def solve_on_cluster(workers: Workers, request: Solve, watchers: Sequence[Any]) -> Result:
    """Run one of a fit's solves. Of the watchers, only loggers can follow from afar."""
    loggers = [watcher for watcher in watchers if isinstance(watcher, TensorBoardLogger)]
    result, recordings = workers.call(partial(_solve, request, [*map(Recording, loggers)]))
    for logger, recording in zip(loggers, recordings, strict=True):
        recording.replay(logger)
    return result


def _solve(request: Solve, recordings: list[Recording]) -> tuple[Result, list[Recording]]:
    return solve(request, recordings), recordings
