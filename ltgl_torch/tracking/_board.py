"""A search's TensorBoard runs. They are a view of the journal, and are rebuilt from it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..models._base import NetworkEstimator
from ._logger import TensorBoardLogger, open_writer
from ._record import METRICS, STATUSES, Trial

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# Each combination of the choices, with the two ends of each weight's range under it.
Ranges = list[dict[str, Any]]


class Board:
    """Writes the runs ``trial_NNNN``, ``progress`` and ``refit`` of a folder."""

    def __init__(
        self, folder: Path, ranges: Ranges, choices: dict[str, list[Any]], finished: Sequence[Trial]
    ) -> None:
        from tensorboard.plugins.hparams import summary_v2 as hparams

        self._folder = folder
        self._best = {"objective": -math.inf, "score": -math.inf}
        self._count = 0
        self._progress = open_writer(self._emptied("progress"))
        # Declared apart from the trials, so that a failed first trial hides no column.
        columns = [
            hparams.HParam(name, hparams.RealInterval(*_extent(ranges, name, finished)))
            for name in ranges[0]
            if name not in choices
        ]
        for name, labels in (choices | {"status": list(STATUSES)}).items():
            columns.append(hparams.HParam(name, hparams.Discrete(labels)))
        metrics = [hparams.Metric(name) for name in METRICS]
        _add_summary(self._progress, hparams.hparams_config_pb(columns, metrics))
        for trial in finished:
            self.add(trial)

    def add(self, trial: Trial) -> None:
        """Write a trial's own run, and extend the progress curves."""
        from tensorboard.plugins.hparams import summary_v2 as hparams

        name = f"trial_{trial.trial:04d}"
        with open_writer(self._emptied(name)) as writer:
            _add_summary(writer, hparams.hparams_pb(trial.params | {"status": trial.status}, name))
            for metric in METRICS:
                if math.isfinite(value := getattr(trial, metric)):
                    writer.add_scalar(metric, value, trial.trial)
            if trial.error:
                writer.add_text("error", "    " + " ".join(trial.error.split()), trial.trial)
        for metric in self._best:
            if math.isfinite(value := getattr(trial, metric)):
                self._best[metric] = max(self._best[metric], value)
                self._progress.add_scalar(f"search/{metric}", value, self._count)
            if math.isfinite(self._best[metric]):
                self._progress.add_scalar(f"search/best_{metric}", self._best[metric], self._count)
        self._count += 1
        self._progress.flush()

    def refit_logger(self) -> TensorBoardLogger:
        """Return the callback for the final fit."""
        return TensorBoardLogger(self._emptied("refit"), images=False)

    def draw(self, model: NetworkEstimator) -> None:
        """Add pictures of the final fit."""
        from ._pictures import deviation_plot, heat_maps

        with open_writer(self._folder / "refit") as writer:
            writer.add_image("best/precision", heat_maps(model.precision_, "Θ", model.times_))
            if "latent" in model.result_.variables:
                writer.add_image("best/latent", heat_maps(model.latent_, "L", model.times_))
            if len(model.times_) > 1:
                writer.add_image("best/deviation", deviation_plot(model.temporal_deviation()))

    def close(self) -> None:
        """Close the progress run."""
        self._progress.close()

    def _emptied(self, run: str) -> Path:
        for events in (self._folder / run).glob("events.out.tfevents.*"):
            events.unlink()
        return self._folder / run


def _extent(ranges: Ranges, weight: str, finished: Sequence[Trial]) -> tuple[float, float]:
    """Return an interval for a weight. Without one, TensorBoard draws its values as categories."""
    values = [end for own in ranges for end in own[weight]]
    values += [trial.params[weight] for trial in finished]
    return 0.0, float(f"{1.1 * max(values):.2g}")


def _add_summary(writer: "SummaryWriter", summary: Any) -> None:
    writer._get_file_writer().add_summary(summary)
