"""A search's final fit on its cluster, for which the launcher needs neither GPU nor much memory."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..admm import Result
from ..models._base import NetworkEstimator
from ..models._preset import Objective
from ._logger import Recording, TensorBoardLogger
from ._workers import Workers


def solve_on_cluster(
    workers: Workers,
    model: NetworkEstimator,
    covariances: np.ndarray,
    objective: Objective,
    start: Result | None,
    watchers: Sequence[Any],
) -> Result:
    """Stand in for ``model._solve``. Of the watchers, only loggers can follow from afar."""
    loggers = [watcher for watcher in watchers if isinstance(watcher, TensorBoardLogger)]
    recordings = [Recording(logger) for logger in loggers]
    result, recordings = workers.call(
        partial(_solve, model, covariances, objective, start, recordings)
    )
    for logger, recording in zip(loggers, recordings, strict=True):
        recording.replay(logger)
    return result


def _solve(
    model: NetworkEstimator,
    covariances: np.ndarray,
    objective: Objective,
    start: Result | None,
    recordings: list[Recording],
) -> tuple[Result, list[Recording]]:
    return model._solve(covariances, objective, start, recordings), recordings
