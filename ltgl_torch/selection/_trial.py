"""One setting, fitted to every split and scored."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..admm import Status
from ..data._moments import Moments
from ..models._base import NetworkEstimator
from ..models._likelihood import mean_log_likelihood
from ..models._memory import says_out_of_memory
from ._criteria import ebic
from ._folds import Fold
from ._quiet import quietly
from ._space import Setting
from ._warm_starts import Stages, portable

METRICS = ("objective", "score", "score_std", "edges", "rank", "steps", "seconds")
STATUSES = ("converged", "max_iter", "failed")


@dataclass(frozen=True)
class Trial:
    """What is recorded of a finished trial."""

    trial: int
    params: Setting
    status: str
    objective: float = math.nan
    split_scores: list[float] = field(default_factory=list)
    ebic: float = math.nan
    edges: float = math.nan
    rank: float = math.nan
    steps: int = 0
    seconds: float = 0.0
    error: str = ""

    @property
    def failed(self) -> bool:
        return self.status == "failed"

    @property
    def lacked_memory(self) -> bool:
        """Tell whether the fault was the machine's, so that another attempt may succeed."""
        return says_out_of_memory(self.error)

    @property
    def score(self) -> float:
        return float(np.mean(self.split_scores)) if self.split_scores else math.nan

    @property
    def score_std(self) -> float:
        return float(np.std(self.split_scores, ddof=1)) if len(self.split_scores) > 1 else math.nan


@dataclass(frozen=True)
class Evaluator:
    """All that a worker needs to run trials."""

    kind: type[NetworkEstimator]
    params: dict[str, Any]
    folds: list[Fold]
    whole: Moments | None  # all rows, if the criterion is EBIC
    gamma: float
    trial_tol: float

    def __call__(
        self,
        number: int,
        setting: Setting,
        values: dict[str, Any],
        starts: Sequence[Stages],
        to_beat: float,
        device: Any,
    ) -> tuple[Trial, list[Stages]]:
        """Return the record, and a warm start for each fit. ``to_beat`` is the best objective."""
        began = time.perf_counter()
        params = self.params | values | ({} if device is None else {"device": device})
        try:
            with quietly():
                figures, stages = self._measure(params, starts, to_beat)
        except Exception as error:  # A user's penalty may raise anything.
            text = " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
            figures, stages = {"status": "failed", "error": text}, []
        return Trial(number, setting, seconds=time.perf_counter() - began, **figures), stages

    def _measure(
        self, params: dict[str, Any], starts: Sequence[Stages], to_beat: float
    ) -> tuple[dict[str, Any], list[Stages]]:
        loose = params | {"tol": max(params["tol"], self.trial_tol)}
        stages: list[Stages] = []
        outcomes = []

        def fit(params: dict[str, Any], moments: Moments, start: Stages) -> NetworkEstimator:
            model = self.kind(**params)
            fit_or_interrupt(model, moments, start)
            outcomes.append((model.n_iter_, model.converged_))
            return model

        scores, shapes = [], []
        for index, (learning, held_out, split) in enumerate(self.folds):
            try:
                model = fit(loose, learning, starts[index] if starts else ())
            except Exception as error:
                error.add_note(f"(in split {split})")
                raise
            scores.append(mean_log_likelihood(model.observed_precision_, held_out))
            shapes.append((edges_per_time(model), model.rank_.mean()))
            stages.append(portable(model._stages))
        if self.whole is None:
            figures = {"objective": float(np.mean(scores))}
        else:
            model = fit(loose, self.whole, starts[-1] if starts else ())
            value = ebic(model, self.whole, self.gamma)
            # EBIC counts non-zeros, which settle long after the likelihood does. So a trial
            # takes the lead only at the tolerance of the final fit.
            if -value > to_beat and loose["tol"] > params["tol"]:
                model = fit(params, self.whole, model._stages)
                value = ebic(model, self.whole, self.gamma)
            figures = {"objective": -value, "ebic": value}
            shapes = [(edges_per_time(model), model.rank_.mean())]
            stages.append(portable(model._stages))
        if not np.isfinite([figures["objective"], *scores]).all():
            raise FloatingPointError("the score is not finite")
        steps, converged = zip(*outcomes, strict=True)
        status = Status.CONVERGED if all(converged) else Status.MAX_ITER
        edges, rank = np.mean(shapes, 0).tolist()
        record = {"status": str(status), "split_scores": scores, "steps": sum(steps)}
        return record | figures | {"edges": edges, "rank": rank}, stages


def fit_or_interrupt(model: NetworkEstimator, moments: Moments, start: Stages) -> None:
    """Fit if this worker has the memory, passing on the Ctrl-C that a solve absorbs."""
    model._check_size(*moments.location.shape)
    model._fit_moments(moments, starts=start)
    if model.result_.status is Status.INTERRUPTED:
        raise KeyboardInterrupt


def edges_per_time(model: NetworkEstimator) -> float:
    """Return the mean number of edges."""
    return np.count_nonzero(np.triu(model.precision_, 1)) / len(model.precision_)


def as_table(trials: Sequence[Trial], names: list[str], n_splits: int, ebic: bool) -> pd.DataFrame:
    """Return one row for each trial."""
    figures = [*METRICS, *(["ebic"] if ebic else []), "status", "error"]
    splits = [f"split{index}_score" for index in range(n_splits)]
    records = [
        {"trial": trial.trial, **trial.params}
        | {name: getattr(trial, name) for name in figures}
        | dict(zip(splits, trial.split_scores, strict=False))
        for trial in trials
    ]
    return pd.DataFrame(records, columns=["trial", *names, *figures, *splits])
