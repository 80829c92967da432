"""Many fits of one model, to different moments, sharing the solver's steps."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from ..admm import Result, Status
from ..covariance._moments import Moments
from ..objective._solving import run_together
from ._base import NetworkEstimator
from ._reading import check_size

# One result for each stage of a fit, two if it is adaptive, with only what a warm start needs.
Stages = Sequence[Result]
# Fits share at most this part of the free memory.
_MEMORY_SHARE = 0.25
# A CPU gains from a batch only while its stacks, of this many numbers, stay in the cache.
_CPU_ENTRIES = 400_000


class Fit(NamedTuple):
    """A model, fitted unless there is an error."""

    model: NetworkEstimator
    stages: Stages
    error: Exception | None


def stages_of(model: NetworkEstimator) -> Stages:
    """Return a warm start. A loaded model has none."""
    return [replace(x, variables={}, history=()) for x in getattr(model, "_stages", ())]


def fits_at_once(model: NetworkEstimator, length: int, size: int) -> int:
    """Return how many fits to run together. Refuse if even one is too large."""
    count = int(_MEMORY_SHARE * check_size(model, length, size))
    cached = _CPU_ENTRIES // (length * size**2) if str(model.device) == "cpu" else count
    return max(min(count, cached), 1)


def fit_many(
    kind: type[NetworkEstimator], params: dict[str, Any], jobs: Iterable[tuple[Moments, Stages]]
) -> Iterator[Fit]:
    """Yield a fit to each of some moments of one shape, from its own warm start."""
    waiting, count = iter(jobs), 0
    for first in waiting:
        count = count or fits_at_once(kind(**params), *first[0].location.shape)
        batch = [first, *islice(waiting, count - 1)]
        models = [kind(**params) for _ in batch]
        errors = run_together([m._fitting(*job) for m, job in zip(models, batch, strict=True)])
        for model, error in zip(models, errors, strict=True):
            if error is None and model.result_.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            yield Fit(model, stages_of(model), error)
