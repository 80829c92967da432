"""A search's final fit on its cluster, for which the launcher needs neither GPU nor much memory."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from ..admm import Result
from ..models._interface import Request, solve
from ._logger import Recording, TensorBoardLogger
from ._workers import Workers


def solve_on_cluster(workers: Workers, request: Request, watchers: Sequence[Any]) -> Result:
    """Run one of a fit's solves. Of the watchers, only loggers can follow from afar."""
    loggers = [watcher for watcher in watchers if isinstance(watcher, TensorBoardLogger)]
    result, recordings = workers.call(partial(_solve, request, [*map(Recording, loggers)]))
    for logger, recording in zip(loggers, recordings, strict=True):
        recording.replay(logger)
    return result


def _solve(request: Request, recordings: list[Recording]) -> tuple[Result, list[Recording]]:
    return solve(request, recordings), recordings
