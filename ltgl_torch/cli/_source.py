"""The samples of a run: a file's, or generated ones."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import data
from ..data._interface import as_labels, order_times
from ._options import GENERATORS, Settings


@dataclass(frozen=True)
class Source:
    """Samples, their distinct times in the estimator's order, and the truth if it is known."""

    samples: data.Samples
    times: np.ndarray
    truth: data.SyntheticData | None = None


def load_source(settings: Settings) -> Source:
    truth = None
    if "generate" in settings:
        samples, truth = _generate(dict(settings["generate"]), settings["run"]["seed"])
    else:
        options = dict(settings["data"])
        options.pop("blocks", None)
        samples = data.read_samples(options.pop("file"), **options)
    return Source(samples, order_times(as_labels(samples.y))[0], truth)


def _generate(options: dict[str, Any], seed: int) -> tuple[data.Samples, data.SyntheticData]:
    kind = options.pop("kind")
    generator = getattr(data, GENERATORS[kind])
    for key in options.keys() - inspect.signature(generator).parameters.keys():
        raise ValueError(f"{key} in [generate] does not apply to kind = {kind!r}. Remove it.")
    truth = generator(**options, random_state=seed)
    length, rows, size = truth.X.shape
    table = pd.DataFrame(truth.X.reshape(-1, size), columns=[f"x{k + 1}" for k in range(size)])
    times = pd.Series(np.repeat(np.arange(length), rows), name="time")
    origin = {"path": f"the {kind} generator with seed {seed}", "format": "generated"}
    return data.Samples(table, times, source=origin), truth
