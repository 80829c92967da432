"""A search's TensorBoard runs. They are a view of the journal, and are rebuilt from it."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..models._base import NetworkEstimator
from ._logger import TensorBoardLogger, open_writer
from ._record import METRICS, STATUSES, Setting, Trial

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# Each combination of the choices, with the two ends of each weight's range under it.
Ranges = list[dict[str, Any]]


class Board:
    """Writes the runs ``trial_NNNN``, ``progress`` and ``refit`` of a folder."""

    def __init__(
        self,
        folder: Path,
        ranges: Ranges,
        choices: dict[str, list[Any]],
        finished: Sequence[Trial],
        shown: Callable[[Setting], Setting],
        metrics: Sequence[str],
    ) -> None:
        from tensorboard.plugins.hparams import summary_v2 as hparams

        self._folder, self._shown = folder, shown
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
        figures = [hparams.Metric(name) for name in (*METRICS, *(f"score_{x}" for x in metrics))]
        _add_summary(self._progress, hparams.hparams_config_pb(columns, figures))
        for trial in finished:
            self.add(trial)

    def add(self, trial: Trial) -> None:
        """Write a trial's own run, and extend the progress curves."""
        params = {k: x for k, x in self._shown(trial.params).items() if x is not None}
        figures = {name: getattr(trial, name) for name in METRICS}
        figures |= {f"score_{name}": x for name, x in trial.metrics.items() if x is not None}
        run = self._emptied(f"trial_{trial.trial:04d}")
        write_run(run, params | {"status": trial.status}, figures, trial.trial, trial.error)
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


def write_run(
    folder: Path, params: dict[str, Any], figures: dict[str, Any], step: int, error: str = ""
) -> None:
    """Write one row of TensorBoard's table of hyperparameters."""
    from tensorboard.plugins.hparams import summary_v2 as hparams

    with open_writer(folder) as writer:
        _add_summary(writer, hparams.hparams_pb(params, folder.name))
        for name, value in figures.items():
            if math.isfinite(value):
                writer.add_scalar(name, value, step)
        if error:
            writer.add_text("error", "    " + " ".join(error.split()), step)


def _extent(ranges: Ranges, weight: str, finished: Sequence[Trial]) -> tuple[float, float]:
    """Return an interval for a weight. Without one, TensorBoard draws its values as categories."""
    values = [end for own in ranges for end in own[weight]]
    values += [trial.params[weight] for trial in finished]
    return 0.0, float(f"{1.1 * max(values):.2g}")


def _add_summary(writer: "SummaryWriter", summary: Any) -> None:
    writer._get_file_writer().add_summary(summary)
